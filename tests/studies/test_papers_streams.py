"""Streams with a covariance, drawn features or a drawn θ*; a replay in order; users' arms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import ekf_jax as ej
from tests.support import SIZE, close, data, literal, study, with_path

COVARIANCE = np.array([[4.0, -1.8], [-1.8, 1.0]])


def prior(key):
    return jax.random.normal(key, (3,))


def cauchy(key):
    return jax.random.cauchy(key, (2,))


def rows(stream, steps=20_000):
    return [*map(np.asarray, ej.rows(stream, key=0, trial=0, steps=steps))]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("given", "matrix", "correlation"),
    [(COVARIANCE, COVARIANCE, None), ([4, 0.25], np.diag([4, 0.25]), 0.5)],
)
def test_gaussian_features_have_their_covariance(given, matrix, correlation):
    theta = np.array([0.5, -1, 1])
    X, y = rows(ej.streams.logistic(theta, "gaussian", covariance=given, correlation=correlation))
    assert (X[:, 0] == 1).all()
    close(np.cov(X[:, 1:].T), matrix, 0.04)
    assert abs(((y > 0) - expit(X @ theta)) @ X / len(X)).max() < 0.02


@pytest.mark.slow
def test_a_sampler_of_features_is_independent_of_the_labels_own_key():
    def uniform(key):
        return jax.random.uniform(jax.random.split(key)[0], (1,))

    X, y = rows(ej.streams.glm([0.0], "poisson", features=uniform, intercept=False))
    assert stats.kstest(X[:, 0], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(X[:, 0], y)[0, 1]) < 0.03
    assert y.mean() == pytest.approx(1, abs=0.03)


def truths():
    return {f"θ{i}": lambda step, i=i: step.true_theta[i] for i in range(3)}


def test_each_trial_is_scored_against_the_theta_that_was_drawn_for_it():
    stream = ej.streams.logistic(prior, cauchy)
    result, path = with_path(
        study, stream, trials=400, checkpoint_metrics=truths(), checkpoints=[1]
    )
    first, thetas = np.stack([*map(result.metrics["it"].get, truths())], -1).swapaxes(0, 1)
    close(first, thetas, 0)
    assert stats.kstest(thetas.ravel(), "norm").pvalue > 1e-3
    assert path.name == "lanes"
    X, y = rows(stream, 60)
    assert stats.kstest(X[:, 1:].ravel(), "cauchy").pvalue > 1e-3
    logits, theta, _ = literal(X, y, np.zeros(3), np.eye(3))
    regret = np.logaddexp(0, -y * logits) - np.logaddexp(0, -y * (X @ thetas[0]))
    close(result.regret["it"][0, -1], regret.sum(), 1e-8)
    close(result.squared_error["it"][0, -1], ((theta - thetas[0]) ** 2).sum(), 1e-8)


@pytest.mark.slow
def test_a_drawn_theta_drifts_in_blocks_and_its_numbers_are_swept(in_blocks):
    def scaled(scale, key):
        return scale * prior(key)

    def stream(scale):
        return ej.streams.drifting(jax.tree_util.Partial(scaled, scale), 0.01)

    def sweep(**options):
        grid = {"scale": [0.0, 2.0]}
        return ej.sweep({"it": ej.ekf()}, stream, grid, **SIZE, **options)

    result, path = with_path(sweep)
    assert path.name == "blocks"
    close(result.regret, sweep(fast=False).regret)
    close(result.regret["it"][0], study(ej.streams.drifting(np.zeros(3), 0.01)).regret["it"])


def test_a_stream_with_samplers_is_saved_without_their_code(tmp_path):
    streams = [
        ej.streams.logistic(prior, cauchy),
        ej.streams.logistic([1, 2, 3], "gaussian", covariance=COVARIANCE),
        ej.streams.replay(*data(60), shuffle=False),
    ]
    ej.save(tmp_path / "file", streams)
    for loaded, stream in zip(ej.load(tmp_path / "file", like=streams), streams, strict=True):
        close(rows(loaded, 60), rows(stream, 60), 0)
    close(rows(streams[2], 60), data(60), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": COVARIANCE}, 'is for features="gaussian"'),
        ({"features": "gaussian", "covariance": np.eye(3)}, "2 rows, since θ has 3.*intercept"),
        ({"features": "gaussian", "covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"features": prior}, r"must draw shape \(2,\)"),
        ({"features": cauchy, "correlation": 0.5}, "does not work with a function"),
        ({"features": lambda: 0}, "it must take a key"),
        ({"theta": jax.random.normal}, r"theta must have shape \(dim\)"),
    ],
)
def test_bad_laws(options, message):
    with pytest.raises(ValueError, match=message):
        ej.streams.logistic(**{"theta": [1, 2, 3]} | options)


class Arms(NamedTuple):
    dim, count, family = 2, 2, ej.families.logistic()

    def offer(self, state, noise):
        return state, jnp.eye(2), jnp.array([0.0, 1.0])


class First(NamedTuple):
    def init(self, dim):
        return {"won": jnp.zeros(())}

    def choose(self, state, arms, key):
        return jnp.int32(0)

    def update(self, state, x, reward):
        return {"won": state["won"] + reward}


def test_a_bandits_family_is_logistic_or_refused():
    class Linear(Arms):
        family = ej.families.gaussian()

    with pytest.raises(ValueError, match="declare the normal family"):
        study(Linear(), First())
    with pytest.raises(ValueError, match="no logit, since a bandit's policy need not predict"):
        study(Arms(), First(), metrics={"logit": lambda step: step.logit})


@pytest.mark.slow_after_first
@pytest.mark.parametrize("delay", [0, 1])
def test_records_and_metrics_see_a_users_own_policy_state(delay):
    own = {
        "metrics": {"rewards": lambda step: step.label},
        "checkpoint_metrics": {"won": lambda step: step.state["won"]},
        "checkpoints": range(1, 61),
    }
    result = study(Arms(), ej.delayed(First(), delay), record=lambda state: state["won"], **own)
    close(result.mean("it")[-1], 60 * (expit(1) - 0.5))
    close(result.recorded["it"], result.values("it", "won"), 0)
    close(result.recorded["it"][:, delay:], result.values("it", "rewards")[:, : 60 - delay], 0)
    assert result.recorded["it"][:, -1].all()


def test_a_record_that_reads_the_librarys_state_around_a_policys_still_works():
    result = study(Arms(), First(), record=lambda state: state.rewards + 0 * state.inner["won"])
    close(result.recorded["it"][0], result.steps, 0)
