"""Tables of counts, against statsmodels and against their expanded rows."""

import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import ekf_jax as ej
from ekf_jax.learners.auto import several_classes, softmax
from ekf_jax.numerics import laplace
from ekf_jax.sklearn import KalmanClassifier
from tests.support import close

pytestmark = pytest.mark.default_jax
# Dawson (1995), "The 'Unusual Episode' Data Revisited", by survival, age, sex and class.
TITANIC = [0, 0, 35, 0, 0, 0, 17, 0, 118, 154, 387, 670, 4, 13, 89, 3]
TITANIC += [5, 11, 13, 0, 1, 13, 14, 0, 57, 14, 75, 192, 140, 80, 76, 20]


def counted(totals, seed=0):
    """Cells of three columns, each with a row for either label, sorted by the label."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(50, 9, (len(totals), 2)), np.arange(len(totals)) % 2])
    ones = rng.binomial(totals, expit(X @ [0.1, -0.05, 1] - 4))
    return np.r_[X, X], np.repeat([0, 1], len(X)), np.r_[totals - ones, ones]


def peer(X, y, counts):
    X, family = np.column_stack([np.ones(len(X)), X]), sm.families.Binomial()
    found = sm.GLM(y, X, family, freq_weights=counts).fit()
    return np.asarray(found.params), np.asarray(found.bse)


def agrees(estimates, deviations, expected):
    assert (abs(estimates - expected[0]) < expected[1]).all()
    assert (abs(deviations / expected[1] - 1) < 0.15).all()


def of_report(report):
    rows = [row for row in report["coefficients"] if row.get("reference") != row["feature"]]
    return np.array([[row["estimate"], row["sd"]] for row in rows]).T


TOTALS = {
    "small": np.arange(300) % 9,
    "huge": np.full(6, 10**7),
    "every size": np.geomspace(1, 1e7, 40).astype(int),
    "a few huge": np.where(np.arange(500) % 250 == 7, 10**7, 1 + np.arange(500) % 2),
}


@pytest.mark.parametrize("totals", TOTALS)
def test_the_model_is_that_of_the_expanded_rows_in_any_order(totals, fit):
    X, y, counts = counted(TOTALS[totals])
    expected = peer(X, y, counts)
    for rows in np.arange(len(y)), np.argsort(-counts):
        table = pd.DataFrame(X).add_prefix("x").assign(bought=y, n=counts).iloc[rows]
        agrees(*of_report(fit(table, "--weight", "n", "--no-shuffle")), expected)
        model = KalmanClassifier().fit(X[rows], y[rows], sample_weight=counts[rows])
        assert (abs(np.r_[model.intercept_, model.coef_[0]] - expected[0]) < expected[1]).all()


@pytest.fixture
def titanic():
    levels = [["no", "yes"], ["child", "adult"], ["male", "female"], ["1st", "2nd", "3rd", "crew"]]
    cells = pd.MultiIndex.from_product(levels, names=["bought", "age", "sex", "class"])
    return cells.to_frame(index=False).assign(n=TITANIC)


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 10**4])
def test_the_titanic(titanic, fit, cli, times):
    report = fit(titanic.assign(n=titanic.n * times), "--weight", "n")
    rows = {row["feature"]: row for row in report["coefficients"]}
    women, men = rows["sex = female"], rows["sex = male"]
    deviation = 0.1404 / times**0.5  # With the estimate and the deviance, as R's glm gives it.
    assert abs(women["estimate"] - men["estimate"] - 2.42006) < deviation
    assert women["sd"] + men["sd"] == pytest.approx(deviation, rel=0.15)
    assert 0 < report["log_loss"] - 2210.061 / 2 / 2201 < 0.005 / times**0.5
    assert "Leave-one-out log loss" in cli("fit", "table", "--target", "bought", "--weight", "n")


def test_counts_resume_from_rows_and_rows_from_counts(fit):
    X, y, counts = counted(np.r_[np.full(4, 10**5), np.ones(300, int)])
    table = (
        pd.DataFrame(X).add_prefix("x").assign(bought=y, n=counts).sample(frac=1, random_state=0)
    )
    heavy, light = table[table.n > 1], table[table.n == 1]
    for first, second in (heavy, light), (light, heavy):
        fit(first, "--weight", "n", "--model", "model")
        report = fit(second, "--model", "model", "--resume")
        agrees(*of_report(report), peer(X, y, counts))
        assert report["scores"] == "leave-one-out"


def test_the_rounds_grow_with_the_logarithm_of_the_counts(monkeypatch):
    rounds, advance = [], laplace.Search.advance
    monkeypatch.setattr(laplace.Search, "advance", lambda own: rounds.append(advance(own)))
    X = np.eye(3)[[0, 0, 1, 2]]
    model = KalmanClassifier().fit(X, [0, 1, 0, 1], sample_weight=[1e12, 1e12, 1e12, 5])
    assert len(rounds) < 8 * 2 * np.log(1e12)
    close(model.predict_proba(X)[:3, 1], np.array([0.5, 0.5, 0]), 1e-4)


def test_left_out_logits_against_fits_without_each_row():
    X, y, counts = counted(np.full(10, 9))
    X, basis = np.column_stack([np.ones(20), (X - 50) / 9]), np.array([[0.0], [1.0]])
    search = laplace.Search(laplace.Belief(np.zeros((4, 1)), np.eye(4)), np.zeros((4, 1)), basis)
    while not search.is_done:
        search.add(X, y, counts)
        search.advance()
    ridge, own = LogisticRegression(fit_intercept=False, tol=1e-10), np.minimum(counts, 1)
    exact = [ridge.fit(X, y, counts - less).decision_function(X) for less in np.diag(own)]
    whole = ridge.fit(X, y, counts).decision_function(X)
    close(X @ search.posterior.mean[:, 0], whole, 1e-4)
    assert (
        abs(search.left_out(X, y, own)[:, 1] - np.diag(exact)).max()
        < 0.1 * abs(whole - np.diag(exact)).max()
    )


@pytest.mark.slow
def test_the_loss_of_noise_under_survey_weights_does_not_flatter(fit):
    rng, losses = np.random.default_rng(0), []
    for _ in range(8):
        table = pd.DataFrame(rng.normal(size=(120, 5))).add_prefix("x")
        table = table.assign(bought=rng.integers(2, size=120), n=rng.lognormal(0, 1, 120))
        report = fit(table, "--weight", "n", "--rescale-weights")
        assert report["scores"] == "leave-one-out"
        losses.append(report["log_loss"])
    assert np.mean(losses) > np.log(2)


def test_a_wild_row_does_no_more_harm_for_the_others_having_counts():
    X, y, counts = counted(TOTALS["small"])
    wild = np.r_[X, [[1e9, 50, 0], [50, 1e9, 0]]], np.r_[y, 0, 0], np.r_[counts, 1, 1]
    with warnings.catch_warnings(action="ignore"):
        slopes = KalmanClassifier().fit(*wild).coef_[0]
    assert abs(slopes / peer(X, y, counts)[0][1:] - 1).max() < 0.2


SEVERAL = {
    "auto": {},
    "unstacked": {(softmax, "_STACKED_COEFFICIENTS"): 0, (several_classes, "_ENTRIES"): 0},
    "apart": {(several_classes, "_MOST_CLASSES"): 0},
}


@pytest.mark.parametrize(
    "kind", ["ekf", *(pytest.param(kind, marks=pytest.mark.slow) for kind in SEVERAL)]
)
def test_counts_of_several_classes(kind, monkeypatch):
    for (module, name), value in SEVERAL.get(kind, {}).items():
        monkeypatch.setattr(module, name, value)
    shares = np.array([[0.1, 0.2, 0.7], [0.5, 0.3, 0.2]])
    X, y = np.repeat([[0.0], [1.0]], 3, 0), np.tile(range(3), 2)
    learner = ej.ekf(9.0, family=ej.families.multinomial(3)) if kind == "ekf" else None
    # Another horizon is another program, so none is left from other limits.
    model = KalmanClassifier(learner, horizon=len(kind)).fit(X, y, 1e7 * shares.ravel())
    close(model.predict_proba([[0], [1]]), shares, 1e-4)
    close(model.partial_fit(X, y).predict_proba([[0], [1]]), shares, 1e-4)


def test_a_filter_keeps_its_prior_and_a_known_coefficient():
    X, y, counts = counted(TOTALS["small"])
    learner = ej.ekf(np.array([0, 1e-3, 1e-3, 1e-3]), form="square_root")
    model = KalmanClassifier(learner).fit(X, y, counts)
    ridge = LogisticRegression(C=1e-3, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    close((model.intercept_[0], model.coef_), (0, ridge.fit(X, y, counts).coef_), 1e-5)


def test_balanced_classes_have_the_same_weight():
    X, y, counts = counted(TOTALS["small"])
    model = KalmanClassifier(class_weight="balanced").fit(X, y, counts)
    balanced = counts / np.bincount(y, counts)[y]
    assert np.average(model.predict_proba(X)[:, 1], weights=balanced) == pytest.approx(
        0.5, abs=0.01
    )
    assert log_loss(y, model.predict_proba(X), sample_weight=balanced) < np.log(2)


def test_where_rows_come_once_a_large_weight_gets_a_warning(titanic, cli, monkeypatch):
    X, y, counts = counted(TOTALS["huge"])
    for call in (
        lambda weights: KalmanClassifier().partial_fit(X, y, sample_weight=weights),
        lambda weights: KalmanClassifier(ej.ekf(forgetting=0.9), shuffle=False).fit(X, y, weights),
        lambda weights: ej.run(ej.ekf(), X / 50, y, weights=weights),
    ):
        with pytest.warns(UserWarning, match="too large for one update"):
            call(counts / 1e4)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "a weight")
            call(np.linspace(9, 14, 12))
    with warnings.catch_warnings(action="error"):
        ej.run(ej.ekf(family="gaussian"), X / 50, y, weights=counts / 1e4)
        ej.run(ej.ekf(), X / 50, y, weights=np.r_[1e6, np.ones(11)], mask=np.arange(12) > 0)
    stream = io.BufferedReader(io.BytesIO(titanic.to_csv(index=False).encode()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    cli("fit", "-", "--target", "bought", "--weight", "n")
    assert "Warning: a weight of 35 is too large" in cli.said
