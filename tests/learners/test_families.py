import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import softmax
from sklearn.datasets import load_digits

import ekf_jax as ej
from tests.support import close, data

X, y = data(60)


@pytest.mark.parametrize("make", [ej.ekf, ej.sos, ej.ftl, ej.iterated_ekf])
def test_gaussian_is_ridge_regression(make):
    targets = X.sum(1) + y
    ridge = np.linalg.solve(X.T @ X + 0.5 / 2 * np.eye(3), X.T @ targets)
    close(ej.run(make(2.0, family=ej.families.gaussian(0.5)), X, targets).state.theta, ridge)


def test_poisson_is_close_to_statsmodels_on_doctor_visits():
    table = sm.datasets.randhie.load_pandas()
    order = np.random.default_rng(0).permutation(len(table.endog))
    features, counts = sm.add_constant(table.exog.to_numpy())[order], table.endog.to_numpy()[order]
    batch = sm.GLM(counts, features, family=sm.families.Poisson()).fit()
    close(ej.run(ej.ekf(family="poisson"), features, counts).state.theta, batch.params, 0.02)


@pytest.mark.parametrize("make", [ej.ekf, ej.sos])
def test_poisson_on_large_counts(make):
    features = np.column_stack([np.ones(60), X[:, 0]])
    counts = np.random.default_rng(0).poisson(np.exp(features @ [14, 1]))
    close(ej.run(make(family="poisson"), features, counts).state.theta, np.array([14, 1]), 1e-3)


@pytest.mark.parametrize("make", [ej.ekf, ej.sos])
def test_binomial_and_custom_reduce_to_logistic(make):
    counts = np.arange(60) % 6
    weighted = ej.run(make(), X, counts / 5, weights=np.full(60, 5))
    close(ej.run(make(family=ej.families.binomial(5)), X, counts).losses, weighted.losses)
    own = ej.families.custom(lambda z: 5 * jnp.log1p(jnp.exp(z)))
    close(ej.run(make(family=own), X, counts).losses, weighted.losses)


@pytest.mark.parametrize("name", ["covariance", "square_root", "sos"])
def test_multinomial_equals_the_information_form(name):
    labels, theta, precision = np.arange(60) % 4, np.zeros((4, 3)), np.eye(12)
    for t, x in enumerate(X):
        precision = np.eye(12) if name == "sos" else precision
        for row in X[: t + 1] if name == "sos" else [x]:
            p = softmax(theta @ row)
            precision = precision + np.kron(np.diag(p) - np.outer(p, p), np.outer(row, row))
        theta = theta + np.linalg.solve(precision, np.kron(np.eye(4)[labels[t]] - p, x)).reshape(
            4, 3
        )
    family = ej.families.multinomial(4)
    state = ej.run(
        ej.sos(family=family) if name == "sos" else ej.ekf(family=family, form=name), X, labels
    ).state
    close((state.theta, state.covariance), (theta, np.linalg.inv(precision)))


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(ej.ekf, marks=pytest.mark.optimised),
        pytest.param(ej.auto, marks=pytest.mark.exhaustive),
    ],
)
def test_digits(make):
    features, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))[:800]
    fit = ej.run(make(family=ej.families.multinomial(10)), features[order] / 16, labels[order])
    assert (fit.logits.argmax(1) == labels[order])[400:].mean() > 0.9


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("family", "theta", "free"),
    [
        ("gaussian", [1, -1], 2),
        ("poisson", [1, -0.5], 2),
        (ej.families.binomial(7), [1, -1], 2),
        (ej.families.multinomial(3), np.eye(3, 2), 4),
    ],
)
def test_regret_grows_by_half_the_free_parameters(family, theta, free):
    stream = ej.streams.glm(theta, family, features="gaussian")
    result = ej.study({"ekf": ej.ekf(family=family)}, stream, key=0, trials=128, steps=2000)
    assert result.slope("ekf", "expected_regret") == pytest.approx(free / 2, rel=0.2)


@pytest.mark.parametrize(
    ("family", "label"),
    [("poisson", -1), (ej.families.binomial(3), 4), (ej.families.multinomial(3), 1.5)],
)
def test_bad_labels(family, label):
    with pytest.raises(ValueError, match=f"labels must be .* got {label}"):
        ej.run(ej.ekf(family=family), X[:2], [0, label])
