"""Policies and arms in a study."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import ekf_jax as ej
from ekf_jax import bandits
from tests.support import SIZE, STREAM, close, interrupted_after, literal, study, with_path

THETA = np.array([9.0, 9.0]) / 2**0.5
FEATURES = np.random.default_rng(0).normal(size=(4, 2)) / 4
FIXED = bandits.arms(THETA, features=FEATURES)


class InTurn(NamedTuple):
    """A user's policy. Its state counts the rounds and adds up the rewards."""

    first: float

    def init(self, dim):
        return jnp.zeros(2)

    def choose(self, state, arms, key):
        return (self.first + state[0] % len(arms)).astype(int)

    def update(self, state, x, reward):
        return state + jnp.stack([1, reward])


def test_regret_is_the_expected_reward_lost_by_a_policy_on_a_delayed_learner():
    policy = bandits.ucb(ej.delayed(ej.ekf(), 3), 1.0)
    result = study(FIXED, policy, record=lambda state: state.theta)
    X, rewards = map(np.asarray, ej.rows(FIXED, key=0, trial=4, steps=60, learner=policy))
    for t in range(60):
        known = max(t - 3, 0)
        _, theta, P = literal(X[:known], 2 * rewards[:known] - 1, np.zeros(2), np.eye(2))
        bounds = FEATURES @ theta + np.sqrt((FEATURES @ P * FEATURES).sum(1))
        close(X[t], FEATURES[bounds.argmax()])
    lost = (expit(FEATURES @ THETA).max() - expit(X @ THETA)).cumsum()[result.steps - 1]
    close((result.regret["it"][4], result.expected_regret["it"][4]), (lost, lost))
    theta = literal(X[:57], 2 * rewards[:57] - 1, np.zeros(2), np.eye(2))[1]
    close(result.recorded["it"][4, -1], theta)
    close(result.squared_error["it"][4, -1], ((theta - THETA) ** 2).sum())
    assert "against the best arm" in result.title
    assert len(ej.plots.regret(result).axes[0].get_lines()) == 1


@pytest.mark.parametrize("dim", [2, 3, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_arms_are_uniform_in_the_ball_and_rewards_have_their_chances(dim):
    theta = np.arange(1.0, dim + 1)
    X, rewards = ej.rows(bandits.arms(theta, 5), key=0, trial=0, steps=20_000, learner=InTurn(0.0))
    radii = np.linalg.norm(X, axis=1)
    assert stats.kstest(radii**dim, "uniform").pvalue > 1e-3
    # A coordinate of a uniform point in the ball has this law, along any axis.
    law = stats.beta((dim + 1) / 2, (dim + 1) / 2, -1, 2)
    for axis in *np.eye(dim), theta / np.linalg.norm(theta):
        assert stats.kstest(X @ axis, law.cdf).pvalue > 1e-3
    errors = (rewards - expit(X @ theta))[:, None] * np.column_stack([radii * 0 + 1, X])
    assert (stats.ttest_1samp(errors, 0).pvalue > 1e-3).all()


def test_all_policies_meet_the_same_arms_and_the_same_luck():
    """Among arms that are all alike, those that draw more random numbers get the same rows."""
    policies = InTurn(0.0), bandits.inverse_gap(ej.ogd())
    for changing in True, False:
        arms = bandits.arms(THETA, 1, changing=changing)
        one, other = (ej.rows(arms, key=0, trial=[0, 1], steps=60, learner=p) for p in policies)
        close(one, other, 0)
        assert [len(np.unique(a)) for a in (one[0][0], one[0])] == [[2, 4], [120, 240]][changing]


def test_a_users_policy_in_a_sweep_and_one_that_chooses_no_arm():
    with pytest.warns(ej.BreakdownWarning, match="chose no available arm"):
        result = ej.sweep({"own": InTurn}, FIXED, {"first": [0.0, 1.0]}, **SIZE)
    chances = expit(FEATURES @ THETA)
    close(result.regret["own"][0, :, -1], np.full(5, 15 * (chances.max() - chances).sum()))
    assert result.failed["own"].tolist() == [0, 5]


@pytest.mark.slow
def test_parts_are_resumed_and_joined(tmp_path):
    arms, size = bandits.arms(THETA, 4), {"learner": bandits.thompson(ej.ekf()), "steps": 600}
    with interrupted_after(100):
        study(arms, trials=3, resume=tmp_path / "progress", **size)
    with pytest.raises(ValueError, match="differ in: stream"):
        study(bandits.arms(THETA / 2, 4), trials=3, resume=tmp_path / "progress", **size)
    study(arms, trials=3, resume=tmp_path / "progress", **size).save(tmp_path / "first")
    joined = ej.load(tmp_path / "first").join(study(arms, trials=2, first_trial=3, **size))
    close(joined.regret, study(arms, **size).regret)


def test_what_does_not_go_together_is_refused():
    policy = bandits.greedy(ej.ekf())
    for arguments, message in [
        ({"stream": FIXED}, "cannot choose among arms"),
        ({"stream": FIXED, "learner": ej.bayes()}, "cannot choose among arms"),
        ({"stream": STREAM, "learner": InTurn(0.0)}, "needs ej.bandits.arms"),
        ({"stream": FIXED, "learner": policy, "comparator": "hindsight"}, "hindsight.*bandit"),
        ({"stream": FIXED, "learner": policy, "diagnostics": True}, "diagnostics=.*bandit"),
    ]:
        with pytest.raises(ValueError, match=message):
            study(**arguments)
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jax.grad(lambda width: study(FIXED, bandits.ucb(ej.ekf(), width)).regret["it"].sum())(1.0)
    for arguments in {"count": 0}, {"features": np.eye(3)}, {"features": FEATURES, "count": 3}:
        with pytest.raises(ValueError, match="count"):
            bandits.arms(THETA, **arguments)


class Rotating:
    """A user's arms, whose chances follow no θ*."""

    dim, count = 1, 3

    def offer(self, state, noise):
        return state, jnp.ones((3, 1)), jnp.roll(jnp.arange(3.0), noise.step + 1)


@pytest.mark.slow
def test_a_users_arms_and_a_delayed_policy():
    # With its rewards two rounds late, it plays 0, 0, 0, 1, 2, 0, ...
    result = study(Rotating(), ej.delayed(InTurn(0.0), 2))
    logits = (np.maximum(np.arange(60) - 2, 0) - np.arange(60) - 1) % 3
    close(result.regret["it"][:, -1], np.full(5, (expit(2) - expit(logits)).sum()))
    assert not result.squared_error


LATE_FILTER = ej.delayed(ej.moment_matching(50.0), 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        bandits.thompson(LATE_FILTER),
        bandits.ucb(LATE_FILTER),
        bandits.inverse_gap(LATE_FILTER),
        bandits.glb_omd(2.0, 0.5),
        pytest.param(bandits.greedy(LATE_FILTER), marks=pytest.mark.exhaustive),
        pytest.param(bandits.ecolog(2.0, 0.5), marks=pytest.mark.exhaustive),
        pytest.param(bandits.thompson(ej.auto()), marks=pytest.mark.exhaustive),
    ],
)
def test_lanes_equal_the_plain_path(policy, one_core):
    arms = bandits.arms(THETA, 4)
    result, path = with_path(study, arms, policy, trials=40)
    close(result.regret, study(arms, policy, trials=40, fast=False).regret)
    assert path.name == "lanes"


def published(policy, trials):
    size = {"key": 0, "trials": trials, "steps": 4000, "checkpoints": [1000, 2000]}
    return ej.study({"it": policy}, bandits.arms(THETA, count=20, changing=True), **size).mean("it")


@pytest.mark.optimised
@pytest.mark.default_jax
def test_thompson_has_its_known_regret_in_a_fused_loop(one_core):
    regret, path = with_path(published, bandits.thompson(ej.moment_matching(50.0)), 256)
    assert regret[-1] == pytest.approx(3.6, rel=0.07)
    assert (path.name, path.fused) == ("lanes", True)


@pytest.mark.optimised
@pytest.mark.default_jax
def test_ecolog_follows_its_published_curve(one_core):
    assert published(bandits.ecolog(10.0), 64) == pytest.approx([114, 164, 222], rel=0.05)


@pytest.mark.optimised
@pytest.mark.default_jax
@pytest.mark.parametrize(
    ("policy", "regret"),
    [
        (bandits.glb_omd(10.0), 130),
        (bandits.glb_omd(10.0, 2.0), 43),
        pytest.param(bandits.ecolog(10.0, bonus="inside"), 29, marks=pytest.mark.exhaustive),
        pytest.param(bandits.greedy(ej.moment_matching(50.0)), 2.3, marks=pytest.mark.exhaustive),
    ],
)
def test_the_other_known_regrets(policy, regret):
    assert published(policy, 512)[-1] == pytest.approx(regret, rel=0.07)


@pytest.mark.default_jax
def test_the_command(cli, tmp_path):
    size = "--trials", 5, "--steps", 60
    cli("study", "--stream", "fixed-arms", "--learners", "greedy", "--sweep", "delay=5", *size)
    policy = bandits.greedy(ej.delayed(ej.moment_matching(50.0), 5))
    expected = study(bandits.arms(THETA, changing=False), policy).regret["it"]
    close(ej.load(tmp_path / "results" / "result.npz").regret["greedy"][0], expected, 1e-5)
    assert "add --stream arms" in cli("study", "--learners", "thompson", fails=True)
    assert "cannot come late" in cli("study", "--learners", "bayes", "--delay", 1, fails=True)
