import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import ekf_jax as ej
from ekf_jax import streams
from ekf_jax.streams.protocol import as_source
from tests.released.cases import all_streams
from tests.support import close, data, study


def rows(stream, steps=20_000, seed=0):
    """Features, labels and comparators."""
    source, key = jax.device_put(as_source(stream)), jax.random.key(seed)

    def step(state, inputs):
        state, row = source.draw(state, streams.Noise(*inputs, jnp.uint32([0, 1])))
        return state, (row.x, row.y, source.comparator(state, float))

    noise = np.random.default_rng(seed).random((steps, source.draws)), jnp.arange(steps)
    return jax.device_get(jax.lax.scan(step, source.init(key, float), noise)[1])


@pytest.mark.parametrize(
    ("features", "law"),
    [("uniform", stats.uniform()), ("gaussian", stats.norm()), ("spherical", stats.uniform(-1, 2))],
)
@pytest.mark.parametrize("correlation", [None, 0.7])
def test_logistic(features, law, correlation):
    theta = np.array([0.5, -1, 1, 0])
    X, y, _ = rows(streams.logistic(theta, features, correlation=correlation))
    assert (X[:, 0] == 1).all()
    assert stats.kstest(X[::10, 1], law.cdf).pvalue > 0.001
    close(np.corrcoef(X[1:, 1], X[:-1, 1])[0, 1], correlation or 0, 0.05)
    close(X.T @ ((y > 0) - expit(X @ theta)) / len(y), np.zeros(4), 0.012)


def test_misspecified_has_the_published_risk_minimiser():
    stream = streams.misspecified()
    close(
        stream.theta,
        np.array([0.221, 0, 0.220, -0.660, 0.293, -0.660, 1.096, 0, -0.513, 0.073, 0]),
        1e-3,
    )
    X, y, _ = rows(stream)
    close((y > 0).mean(), (expit(X @ streams.WS2) + expit(X @ streams.WS2 + 2.4)).mean() / 2, 0.01)


def test_moving_parameters():
    close(np.diff(rows(streams.drifting([0, 0], 0.04))[2], axis=0).std(), 0.2, 0.005)
    assert rows(streams.switching([[1], [2], [3]], 2), 8)[2].ravel().tolist() == [
        1,
        1,
        2,
        2,
        3,
        3,
        1,
        1,
    ]


def test_replay_is_a_new_permutation_for_each_key():
    X, y = data(30)
    (first, labels, _), (second, _, _) = (rows(streams.replay(X, y), 30, seed) for seed in (0, 1))
    X = X.astype(first.dtype)
    assert sorted(zip(first[:, 0], labels, strict=True)) == sorted(zip(X[:, 0], y, strict=True))
    assert (first != second).any()


def test_adversaries():
    assert rows(streams.alternating(period=2), 6)[1].tolist() == [1, 1, -1, -1, 1, 1]
    X, y, _ = rows(streams.separable([3, 4], 0.2))
    assert (y * (X @ [0.6, 0.8])).min() == pytest.approx(0.2, abs=1e-3)
    (X, y, _), B = rows(streams.hazan_koren_levy(100), 200_000), np.log(100)
    close(np.unique(X * y[:, None]), np.array([-0.1 / B, 1 - 0.05 / B]))
    assert (y > 0).mean() == pytest.approx(0.06 / B, rel=0.06)


@pytest.mark.default_jax
def test_regret_on_the_constant_and_adaptive_streams():
    result = ej.study(
        {"ekf": ej.ekf()}, streams.constant(), key=0, trials=1, steps=10**4, checkpoints=[100]
    )
    np.testing.assert_allclose(result.regret["ekf"][0], [11.3, 105.0], atol=0.05)
    # With x = 1 the adversary alternates, and the best fixed logit loses ln 2 a step.
    result = ej.study(
        {"ekf": ej.ekf()}, streams.adaptive(1, intercept=True), key=0, trials=2, steps=50
    )
    losses = ej.run(ej.ekf(), np.ones((50, 1)), np.resize([1, -1], 50)).losses
    close(result.regret["ekf"][1, -1], losses.sum() - 50 * np.log(2), 1e-4)


@pytest.mark.slow
@pytest.mark.default_jax
@pytest.mark.parametrize("name", ["replay", "correlated", "poisson"])
def test_jaxs_way_of_drawing_changes_no_row(name):
    stream = all_streams()[name]
    learner = ej.ogd(0.1, family=getattr(stream, "family", "logistic"))

    def sums_of_the_rows():  # A learner's state would differ by rounding between two programs.
        sums = {"x": lambda step: step.features[-1], "y": lambda step: step.label}
        return study(stream, learner, trials=13, steps=12, metrics=sums).metrics

    expected = sums_of_the_rows()
    with jax.threefry_partitionable(False):
        close(sums_of_the_rows(), expected)
