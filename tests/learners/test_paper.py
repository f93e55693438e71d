"""Algorithms 1 and 2, against literal transcriptions and reference values."""

import jax
import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.special import expit

import ekf_jax as ej
from tests.support import close, data, literal

MEAN = np.array([0.3, -0.2, 0.5])
PRIORS = {"scalar": 2.0, "diagonal": np.array([0.5, 1, 3]), "matrix": np.eye(3) + 0.4}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("name", ["covariance", "square_root", "sos"])
def test_equals_the_literal_algorithm(name, prior):
    X, y = data(60)
    P = PRIORS[prior] if prior == "matrix" else np.eye(3) * PRIORS[prior]
    learner = (
        ej.sos(PRIORS[prior], prior_mean=MEAN)
        if name == "sos"
        else ej.ekf(PRIORS[prior], prior_mean=MEAN, form=name)
    )
    fit = ej.run(learner, X, y)
    close(
        (fit.logits, fit.state.theta, fit.state.covariance),
        literal(X, y, MEAN, P, sos=name == "sos"),
    )


@pytest.mark.slow
def test_sos_across_blocks_of_its_history():
    X, y = data(530, 2)
    close(ej.run(ej.sos(), X, y).logits, literal(X, y, np.zeros(2), np.eye(2), sos=True)[0])


@pytest.mark.optimised
def test_losses_on_the_constant_stream():
    ones = np.ones((10**6, 1))
    totals = np.asarray(ej.run(ej.ekf(), ones, ones[:, 0]).losses).cumsum()[[99, 9999, 19_999, -1]]
    np.testing.assert_allclose(totals, [11.3, 105.0, 147.6, 1025.4], atol=0.05)
    assert ej.run(ej.sos(), ones[:20_000], ones[:20_000, 0]).losses.sum() == pytest.approx(
        39.47, abs=0.005
    )


@pytest.mark.optimised
@pytest.mark.default_jax
@pytest.mark.parametrize(
    ("theta", "errors", "regrets"),
    [
        (ej.streams.WS1, [309, 166, 58], [83, 335, 1087]),
        (ej.streams.WS2, [0.73, 0.071, 0.0079], [13.1, 24.2, 36.6]),
    ],
)
def test_reference_curves(theta, errors, regrets):
    stream = ej.streams.logistic(theta)
    result = ej.study(
        {"ekf": ej.ekf()}, stream, key=0, trials=128, steps=10**5, checkpoints=[10**3, 10**4]
    )
    # The reference is a mean of 24 trials: allow three of its standard errors.
    for metric, reference in (("squared_error", errors), ("expected_regret", regrets)):
        allowed = 3 * result.values("ekf", metric).std(0) * (1 / 24 + 1 / 128) ** 0.5
        assert (abs(result.mean("ekf", metric) - reference) < allowed).all()
    assert theta is ej.streams.WS1 or result.slope("ekf") == pytest.approx(5.5, abs=0.3)


def test_running_past_the_horizon_is_reported():
    (X, y), learner = data(6), ej.sos()
    with pytest.raises(ValueError, match="past its horizon of 5"):
        ej.run(learner, X, y, horizon=5)
    assert not jax.jit(lambda: ej.run(learner, X, y, horizon=5).ok)()
    with pytest.raises(ValueError, match="past its horizon"):
        learner.update(ej.run(learner, X[:5], y[:5]).state, X[5], y[5])
    with pytest.raises(ValueError, match="horizon="):
        learner.init(3)


def _belief(state):
    return state.theta, state.covariance, state.anchor


@pytest.mark.parametrize("seed", range(3))
def test_tolerance_keeps_the_hessian_within_its_factor(seed):
    X, y = data(600, seed=seed)
    X = X * (1 + 2 * seed) + seed
    thetas, covariances, anchors = map(
        np.asarray, ej.run(ej.sos(tolerance=0.1), X, y, record=_belief).recorded
    )
    for t in range(1, len(X)):
        p = expit(X[: t + 1] @ thetas[t - 1])
        exact = np.eye(3) + X[: t + 1].T * (p * (1 - p)) @ X[: t + 1]
        assert abs(np.log(eigvalsh(np.linalg.inv(covariances[t]), exact))).max() <= 0.1
    assert 1 < len(np.unique(anchors, axis=0)) < 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_variance": 0}, "positive definite"),
        ({"prior_variance": [[1, 2], [2, 1]]}, "smallest eigenvalue is -1"),
        ({"prior_variance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"prior_variance": [1, 1]}, "3 parameters"),
        ({"prior_mean": [0, 0]}, "prior_mean has shape"),
        ({"prior_mean": np.nan}, "finite"),
        ({"form": "cholesky"}, "form must be one of"),
        ({"rank": 2}, "go together"),
        ({"form": "diagonal", "prior_variance": np.eye(3)}, "scalar or a diagonal"),
        ({"forgetting": 1.5}, r"in \(0, 1\]"),
        ({"process_noise": -1}, "semi-definite"),
        ({"family": "probit"}, "ej.families"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        ej.ekf(**options).init(3)
