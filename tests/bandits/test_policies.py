"""A policy's two steps, against its formulas."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, stats
from scipy.special import expit

import ekf_jax as ej
from ekf_jax import bandits
from tests.support import Descent, OwnEKF, close, data, literal

X, y = data(24)
REWARDS = (y + 1) / 2
_, THETA, P = literal(X, y, np.zeros(3), np.eye(3))
OFFERS = data(24, trials=(13,), seed=1)[0][:, :6]
ARMS, SOME = OFFERS[0], np.array([True, False, True, True, False, True])
extra = pytest.mark.exhaustive


def trained(policy):
    state = policy.init(3)
    for x, reward in zip(X, REWARDS, strict=True):
        state = policy.update(state, x, reward)
    return state


def deviations(arms, P):
    return np.sqrt(np.einsum("ai,ij,aj->a", arms, P, arms))


def plays_the_largest(policy, state, scores):
    for arms in [*OFFERS, *(OFFERS * np.geomspace(0.3, 1, 6)[None, :, None])]:
        for available in np.ones(6, bool), SOME:
            choice = policy.choose(state, arms, 0, available)
            assert choice == (np.where(available, scores(arms), -np.inf).argmax(), 1, True)


def many_choices(policy, state, count=20_000):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(lambda key: policy.choose(state, ARMS, key, SOME)))(keys)


def follows(arms, chances):
    counts = np.bincount(arms, minlength=6)
    assert not counts[~SOME].any()
    assert stats.chisquare(counts[SOME], len(arms) * chances[SOME]).pvalue > 1e-3


def test_greedy_and_ucb():
    policy = bandits.greedy(ej.ekf())
    plays_the_largest(policy, state := trained(policy), lambda arms: arms @ THETA)
    policy = bandits.ucb(ej.ekf(), 3.0)
    plays_the_largest(policy, state, lambda arms: arms @ THETA + 3 * deviations(arms, P))


def test_inverse_gap_plays_by_the_chances_that_it_reports():
    policy = bandits.inverse_gap(ej.ekf(), 4.0)
    f = np.where(SOME, expit(ARMS @ THETA), -np.inf)
    chances = 1 / (4 + 4 * 25**0.5 * (f.max() - f))
    chances[f.argmax()] += 1 - chances.sum()
    choices = many_choices(policy, trained(policy))
    close(choices.probability, chances[choices.arm])
    follows(choices.arm, chances)


class Posterior(NamedTuple):
    theta: jax.Array
    covariance: jax.Array


class OwnFilter:
    def init(self, dim):
        return Posterior(*OwnEKF(1.0).init(dim))

    def predict(self, state, x):
        return state.theta @ x

    def update(self, state, x, y):
        own = OwnEKF(1.0)
        return Posterior(*own.update(type(own.init(3))(*state), x, y))


@pytest.mark.parametrize(
    "learner",
    [pytest.param(ej.ekf(), id="covariance")]
    + [
        pytest.param(learner, id=name, marks=extra)
        for name, learner in {
            "square_root": ej.ekf(form="square_root"),
            "low_rank": ej.ekf(form="low_rank", rank=3),
            "mixture": ej.mixture([ej.ekf(), ej.ekf()]),
            "own": OwnFilter(),
        }.items()
    ],
)
def test_thompson_plays_each_arm_as_often_as_it_is_the_best(learner):
    policy = bandits.thompson(learner)
    draws = np.random.default_rng(0).multivariate_normal(THETA, P, 10**6)
    best = np.where(SOME, draws @ ARMS.T, -np.inf).argmax(1)
    choices = many_choices(policy, trained(policy))
    follows(choices.arm, np.bincount(best, minlength=6) / 10**6)
    assert choices.probability is None


def test_a_users_state_with_a_covariance_has_uncertainty():
    high = ej.uncertainty.theta_interval(Posterior(THETA, P))[1]
    close(high, THETA + stats.norm.ppf(0.975) * np.sqrt(np.diag(P)))
    with pytest.raises(ValueError, match=r"must have shape \(3, 3\)"):
        ej.uncertainty.theta_interval(Posterior(THETA, np.diag(P)))


def in_the_ball(function, radius):
    inside = {"type": "ineq", "fun": lambda theta: radius**2 - theta @ theta}
    return optimize.minimize(function, np.zeros(3), jac="3-point", constraints=inside, tol=1e-14).x


def curvature(z):
    return expit(z) * expit(-z)


def test_glb_omd():
    S, lam, theta, H = 1.0, 0.5, np.zeros(3), 0.5 * np.eye(3)
    for x, reward in zip(X, REWARDS, strict=True):
        A = H + (1 + S) * curvature(x @ theta) * np.outer(x, x)
        free = theta - (1 + S) * (expit(x @ theta) - reward) * np.linalg.solve(A, x)
        theta = in_the_ball(lambda w, A=A, free=free: (w - free) @ A @ (w - free), S)
        H = H + curvature(x @ theta) * np.outer(x, x)
    policy = bandits.glb_omd(S, lam)
    state, P = trained(policy), np.linalg.inv(H)
    close((state.theta, state.covariance), (theta, P), 1e-6)
    beta = np.sqrt(4 * lam * S**2 + 4 * np.log(20) + 3 * 26 * np.log(1 + 25 / (4 * lam)))
    plays_the_largest(policy, state, lambda arms: arms @ theta + beta * deviations(arms, P))
    close(bandits.glb_omd(10.0).init(2).covariance, np.eye(2) / 308)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("S", "tolerance"), [(10.0, 1e-5), (0.7, 1e-3)], ids=["free", "held"])
def test_ecolog(S, tolerance):
    lam, theta, H, total = 2.0, np.zeros(3), 2 * np.eye(3), 0.0

    def loss(x, reward, theta):
        return np.logaddexp(0, x @ theta) - reward * x @ theta

    def solved(start, H, x, *rewards):
        def objective(w):
            return (w - start) @ H @ (w - start) / 2 + sum(loss(x, r, w) for r in rewards)

        return in_the_ball(objective, S)

    for x, reward in zip(X, REWARDS, strict=True):
        theta = solved(theta, H, x, reward)
        bar = solved(theta, H, x, 0, 1)
        total += 2 * (1 + S) * (loss(x, reward, bar) - loss(x, reward, theta))
        total -= np.sqrt((theta - bar) @ H @ (theta - bar)) / 2
        H = H + curvature(x @ theta) * np.outer(x, x)
    policy = bandits.ecolog(S, lam)
    state, P = trained(policy), np.linalg.inv(H)
    close((state.theta, state.covariance, state.slack), (theta, P, total), tolerance)
    nu = 2 * np.log(2 * np.sqrt(1 + 25 / (4 * lam)) / 0.05)
    beta = np.sqrt(2 * lam * S**2 + (1 + S) ** 2 * (lam**0.5 / 2 + nu / lam**0.5) + total)
    plays_the_largest(policy, state, lambda a: expit(a @ theta) + beta * deviations(a, P))
    inside = bandits.ecolog(S, lam, bonus="inside")
    plays_the_largest(inside, state, lambda a: a @ theta + beta * deviations(a, P))


def test_a_policy_is_saved_with_its_state(tmp_path):
    makers = bandits.greedy, bandits.thompson, bandits.ucb, bandits.inverse_gap
    policies = [make(ej.ekf()) for make in makers] + [bandits.glb_omd(1.0), bandits.ecolog(1.0)]
    state = trained(policies[0])
    ej.save(tmp_path / "service", (policies, state))
    loaded, kept = ej.load(tmp_path / "service")
    assert repr(loaded) == repr(policies)
    close(loaded[2].choose(kept, ARMS, 0), policies[2].choose(state, ARMS, 0), 0)


def test_logged_rounds_time_and_sparse_arms():
    policy = bandits.ucb(ej.ekf(process_noise=0.01), 3.0)
    state = ej.run(policy, X, REWARDS, times=np.zeros(24), fast=False).state
    for time in 0, 100:
        later = P + 0.01 * time * np.eye(3)
        for arms in OFFERS:
            arm = policy.choose(state, scipy.sparse.csr_array(arms), 0, time=time).arm
            assert arm == (arms @ THETA + 3 * deviations(arms, later)).argmax()


def test_bad_input_raises_and_under_jit_clears_ok():
    policy = bandits.greedy(ej.ekf())
    state, spoilt = trained(policy), np.where(SOME[:, None], ARMS, np.nan)
    for arguments, message in [
        ((ARMS, 0, np.zeros(6, bool)), "no arm is available"),
        ((ARMS[:0], 0), "at least one"),
        ((ARMS[0], 0), r"shape \(count, dim\)"),
        ((ARMS[:, :2], 0), "must have 3 features"),
        ((ARMS, 0, [0, 1, 2, 3, 4, 5]), "booleans"),
        ((ARMS, 0, SOME[:5]), "a flag for each of the 6 arms"),
        ((spoilt, 0), "must be finite, but row 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            policy.choose(state, *arguments)
    assert policy.choose(state, spoilt, 0, SOME) == policy.choose(state, ARMS, 0, SOME)
    for reward in -1, 1.5:
        with pytest.raises(ValueError, match=r"rewards in \[0, 1\]"):
            policy.update(state, X[0], reward)

    @jax.jit
    def one_round(reward, available):
        return policy.choose(policy.update(state, X[0], reward), ARMS, 0, available)

    assert one_round(1.0, SOME).ok
    for choice in one_round(-1.0, SOME), one_round(1.0, ~np.ones(6, bool)):
        assert (choice.arm, choice.ok, jnp.isnan(choice.probability)) == (-1, False, True)


def test_a_learner_that_does_not_suit_is_refused():
    with pytest.raises(ValueError, match="logistic family, not the poisson"):
        bandits.greedy(ej.ekf(family="poisson"))
    policy = bandits.thompson(Descent(0.1))
    with pytest.raises(TypeError, match="no covariance"):
        policy.choose(policy.init(3), ARMS, 0)
