import jax
import mpmath
import numpy as np
import pytest
from scipy.special import expit

import ekf_jax as ej
from tests.support import close, data


def with_timestamps(steps):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(steps), 1.7e9 + 60 * np.arange(steps), rng.normal(size=steps)])
    return X, np.where(rng.random(steps) < expit(X[:, 2]), 1, -1)


def test_square_root_on_timestamps_equals_fifty_digits():
    X, y = with_timestamps(300)
    with mpmath.workdps(50):
        theta, P, total = mpmath.zeros(3, 1), mpmath.eye(3), 0
        for x, label in zip(map(mpmath.matrix, X.tolist()), y.tolist(), strict=True):
            p, u = 1 / (1 + mpmath.exp(label * (theta.T * x)[0])), P * x
            P -= u * u.T * (p * (1 - p) / (1 + p * (1 - p) * (x.T * u)[0]))
            theta, total = theta + P * x * label * p, total - mpmath.log(1 - p)
    close(ej.run(ej.ekf(form="square_root"), X, y).losses.sum(), float(total), 1e-6)


def test_breakdown_clears_ok_and_warns_with_step_and_remedy():
    X, y = with_timestamps(300)
    with pytest.warns(ej.BreakdownWarning, match=r"by step 1.*square_root"):
        assert not ej.run(ej.ekf(), X, y).ok
    with pytest.warns(ej.BreakdownWarning, match="square_root"):
        ej.ekf().update(ej.ekf().init(3), X[0], y[0])
    both = jax.jit(lambda X: ej.run(ej.ekf(), X, np.stack([y, y])))(np.stack([X, data(300)[0]]))
    assert both.ok.tolist() == [False, True]


@pytest.mark.parametrize("duplicate", [False, True])
def test_square_root_in_float32_on_years_and_incomes(duplicate):
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [
            np.ones(5000),
            rng.integers(1990, 2025, 5000),
            rng.lognormal(10.5, 0.5, 5000),
            rng.normal(size=5000),
        ]
    )
    y = rng.random(5000) < expit(X[:, 3])
    X = X[:, [0, 1, 2, 3, 1]] if duplicate else X
    exact, single = (ej.run(ej.ekf(form="square_root"), X.astype(t), y).losses.sum() for t in "df")
    close(single, exact, 1e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "make", [ej.ekf, ej.sos, lambda p: ej.moment_matching(p, form="square_root")]
)
def test_a_change_of_units_with_its_prior_changes_nothing(make):
    (X, y), units = data(), np.array([1e-9, 1, 1e9])
    close(ej.run(make(units**-2), X * units, y).logits, ej.run(make(np.ones(3)), X, y).logits)


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["covariance", "square_root"])
def test_compensated_float32_over_ten_million_steps(form):
    ones = np.ones((10**7, 1), "float32")
    losses = ej.run(ej.ekf(form=form, compensated=True), ones, ones[:, 0]).losses
    assert np.sum(np.asarray(losses), dtype=float) == pytest.approx(3233.27, rel=0.01)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "learner",
    [
        ej.ekf(),
        ej.ekf(form="square_root"),
        ej.ekf(form="diagonal"),
        ej.ekf(form="low_rank", rank=2),
        ej.sos(),
        ej.sos(tolerance=0.1),
        ej.moment_matching(),
        ej.iterated_ekf(),
        ej.truncated_ekf(),
        ej.ons(1.0),
        ej.aioli(),
        ej.auto(),
    ],
)
def test_float32_covariance_with_correlated_features(learner):
    X, y = data(10_000, 5)
    X = (0.999**0.5 * X[:, :1] + 0.001**0.5 * X[:, 1:]).astype("float32")
    state = ej.run(learner, X, y).state
    P = np.asarray(state.covariance)
    np.testing.assert_array_equal(P, P.T)
    assert np.linalg.eigvalsh(P).min() > 0
    assert np.isfinite(jax.jit(ej.uncertainty.sample)(state, jax.random.key(0))).all()
