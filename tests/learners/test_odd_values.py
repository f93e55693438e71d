"""`ej.auto` under outliers, heavy tails and rare classes. All the cases share one program."""

import numpy as np
import pytest
from scipy.special import expit

import ekf_jax as ej

pytestmark = [pytest.mark.optimised, pytest.mark.default_jax]

THETA = np.array([2, -1, 0.5, 0, 1])
SHAPE = (24, 3000, 5)
RNG = np.random.default_rng(0)
GAUSSIAN, UNIFORM, LUCK = RNG.normal(size=SHAPE), RNG.random(SHAPE), RNG.random(SHAPE[:2])


def learn(X, seen=None, contradict=(), theta=THETA, luck=LUCK):
    """Each regret, and the fit, in float32. Labels follow X, and the learner sees `seen`."""
    logits = X @ theta
    y = expit(logits) > luck
    y[:, contradict] = logits[:, contradict] < 0
    fit = ej.run(ej.auto(), (X if seen is None else seen).astype("float32"), y)
    assert fit.ok.all()
    best = np.logaddexp(0, np.where(expit(logits) > luck, -logits, logits))
    return np.asarray(fit.losses).sum(1) - best.sum(1), fit


def with_cells(X, rows, columns, value):
    X = X.copy()
    X[np.ix_(range(len(X)), rows, columns)] = value
    return X


def coverage(fit, theta=THETA):
    low, high = ej.uncertainty.theta_interval(fit.state)
    return ((low < theta) & (theta < high)).mean(0)


@pytest.fixture(scope="module")
def clean():
    return learn(GAUSSIAN)[0]


@pytest.mark.parametrize("row", [0, 1, 2, 7, 16, 1000])
@pytest.mark.parametrize(("columns", "value"), [([0], 30), ([0], -1e9), ([0, 1, 2, 3, 4], 1e4)])
def test_an_odd_value(clean, row, columns, value):
    X = with_cells(GAUSSIAN, [row], columns, value)
    regret, fit = learn(X)
    assert (regret - clean).max() < 15
    assert coverage(fit).min() > 0.75
    regret, fit = learn(X, contradict=[row])
    assert fit.losses[:, row].max() < 16
    assert (regret - clean).mean() < 10
    assert abs(fit.state.theta - THETA).max() < 0.4


def test_several_odd_values_among_the_first_rows(clean):
    X = with_cells(with_cells(GAUSSIAN, [0, 1, 3], [0], 1e6), [2], [0, 1], -1e9)
    assert (learn(X)[0] - clean).max() < 15


@pytest.mark.parametrize("row", [0, 1, 500])
@pytest.mark.parametrize("kind", ["indicator", "late", "time"])
def test_an_odd_value_in_other_kinds_of_column(kind, row):
    X = GAUSSIAN.copy()
    X[..., 0] = {
        "indicator": UNIFORM[..., 0] < 0.05,
        "late": X[..., 0] * (np.arange(3000) >= 500),
        "time": np.linspace(-1, 1, 3000),
    }[kind]
    assert (learn(with_cells(X, [row], [0], 1e6))[0] - learn(X)[0]).max() < 15


def test_rounding_does_not_make_one_of_two_values_an_outlier():
    X = np.sign(GAUSSIAN)
    assert (learn(X, X * (1 + 1e-7 * np.round(2 * UNIFORM - 1)))[0] - learn(X)[0]).mean() < 2


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_a_code_for_missing_is_read_as_missing(clean, share):
    missing = (share > UNIFORM) & (np.arange(5) == 0)
    regret, fit = learn(np.where(missing, 0, GAUSSIAN), np.where(missing, -9999, GAUSSIAN))
    assert (regret - clean).mean() < 15
    assert abs(fit.state.theta - THETA).max() < 0.4


@pytest.mark.parametrize(
    ("X", "limit"),
    [
        pytest.param(np.exp(3 * GAUSSIAN), 50, id="log-normal"),
        pytest.param(1 / UNIFORM, 40, id="Pareto"),
        pytest.param(np.exp(2 * GAUSSIAN) * (UNIFORM < 0.2), 40, id="zero-inflated"),
        pytest.param(UNIFORM ** (-1 / 3), 22, id="mildly skewed"),
        pytest.param((UNIFORM < 0.01) * 1.0, 12, id="rare indicators"),
        pytest.param(with_cells(GAUSSIAN, range(1500), [0, 1], 0), 24, id="late"),
    ],
)
def test_columns_that_are_not_gaussian(X, limit):
    regret, fit = learn(X)
    assert regret.mean() < limit
    assert abs(fit.logits).max() < 16


def test_the_intervals_cover_for_a_rare_class():
    rng, theta, rates = np.random.default_rng(1), np.array([-5, 1, -1, 0.5, 0]), []
    for _ in range(4):
        X = with_cells(rng.normal(size=SHAPE), range(3000), [0], 1)
        rates.append(coverage(learn(X, theta=theta, luck=rng.random(SHAPE[:2]))[1], theta))
    assert np.mean(rates) >= 0.9
    assert np.mean(rates, 0).min() >= 0.85
