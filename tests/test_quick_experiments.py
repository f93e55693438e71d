"""Each experiment runs at its small size, and its tables hold values that are known otherwise."""

import re
import runpy
import sys

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import ekf_jax as ej
from ekf_jax.sklearn import KalmanClassifier
from ekf_jax.streams import WS1, WS2
from tests.support import finish, literal, start_python

pytestmark = [pytest.mark.default_jax, pytest.mark.slow]


@pytest.fixture
def quick(tmp_path, monkeypatch):
    """Runs an experiment, and gives a function from a table, a row and a column to that cell."""

    def run(name):
        module, options = f"experiments.{name}", ["--quick", "--out", str(tmp_path)]
        if name == "benchmarks":  # It sets the number of devices, which takes a new process.
            finish(start_python("-m", module, *options))
        else:
            monkeypatch.setattr(sys, "argv", [module, *options])
            monkeypatch.delitem(sys.modules, module, raising=False)  # Other tests import some.
            runpy.run_module(module, run_name="__main__")
        tables = {path.stem: path.read_text("utf-8") for path in tmp_path.glob("*.md")}
        assert tables
        assert not any(re.search(r"\b(nan|inf)\b", table) for table in tables.values())

        def cell(table, row, column):
            heading, *lines = tables[table].splitlines()
            line = next(line for line in lines if line.startswith(f"| {row}"))
            return line[2:-2].split(" | ")[heading[2:-2].split(" | ").index(column)]

        return cell

    return run


def reads(text, value, error=0.0):
    """Whether the first number of a cell is this one, to the digits that it shows."""
    shown = text.split()[0]
    return abs(float(shown) - value) <= 0.51 * 10.0 ** -len(shown.partition(".")[2]) + error


def trials(theta, steps):
    """The rows of the two trials of the key 0."""
    rows = ej.rows(ej.streams.logistic(theta), key=0, trial=[0, 1], steps=steps)
    return [*zip(*(np.asarray(a, float) for a in rows), strict=True)]


def by_the_paper(X, y, **options):
    return literal(X, y, np.zeros(X.shape[1]), np.eye(X.shape[1]), **options)


def total_loss(logits, y):
    return np.logaddexp(0, -y * logits).sum(-1)


def test_regret(quick):
    cell = quick("regret")

    def expected_regret(X, y, sos, variance=1.0):
        truth, z = X @ WS2, literal(X, y, np.zeros(11), variance * np.eye(11), sos=sos)[0]
        return stats.entropy([expit(truth), expit(-truth)], [expit(z), expit(-z)]).sum()

    with jax.enable_x64(True):
        rows = trials(WS2, 20)
    for name in "EKF", "SOS":
        mean = np.mean([expected_regret(X, y, name == "SOS") for X, y in rows])
        assert reads(cell("rivals", name, "as it comes"), mean)
    variance = float(cell("rivals", "EKF", "tuned settings").split()[-1])
    mean = np.mean([expected_regret(X, y, False, variance) for X, y in rows])
    assert reads(cell("rivals", "EKF", "tuned"), mean)


def test_late(quick):
    cell = quick("late")

    def regret(X, y):
        logits = np.append(np.zeros(10), X[10:] @ by_the_paper(X[:10], y[:10])[1])
        return total_loss(logits, y) - total_loss(X @ WS2, y)

    mean = np.mean([regret(*rows) for rows in trials(WS2, 20)])
    assert reads(cell("late", "labels in batches", "k = 10"), mean)


def test_bandits(quick):
    cell, theta = quick("bandits"), np.array([9, 9]) / 2**0.5
    policy = ej.bandits.greedy(ej.moment_matching(50.0))
    result = ej.study({"it": policy}, ej.bandits.arms(theta), key=0, trials=2, steps=20, fast=False)
    assert reads(cell("bandits", "greedy", "20"), result.mean("it")[-1])


def test_bayes(quick):
    cell, rows = quick("bayes"), trials(WS1, 10)
    prior = np.random.default_rng(0).normal(size=(200_000, 11))
    truth = np.mean([total_loss(X @ WS1, y) for X, y in rows])
    ekf = np.mean([total_loss(by_the_paper(X, y)[0], y) for X, y in rows])
    mixture = np.mean([-logsumexp(-total_loss(prior @ X.T, y), b=1 / len(prior)) for X, y in rows])
    assert reads(cell("bayes", "WS1 | EKF", "regret"), ekf - truth)
    assert reads(cell("bayes", "WS1 | Bayes, p₁ = 1", "regret"), mixture - truth, 0.03)


def test_jmlr(quick):
    cell = quick("jmlr")
    with jax.enable_x64(True):
        rows = trials(WS2, 30)
    for name, floor in {"EKF": lambda t: 0, "truncated EKF": lambda t: t**-0.49}.items():
        errors = [((by_the_paper(X, y, floor=floor)[1] - WS2) ** 2).sum() for X, y in rows]
        assert reads(cell("jmlr", f"WS2 | {name}", "ours"), np.mean(errors))


def test_audit(quick):
    cell = quick("audit")
    # From θ₁ = −θ, the bound has (|θ₁|² + |θ|²)/2 where |θ − θ₁|²/2, twice as much, is due.
    assert 1.9 < float(cell("audit_deterministic", "Theorem 1, θ₁ = −θ", "adversarial")) < 2
    assert 0 < float(cell("audit_deterministic", "Theorem 1, θ₁ = 0", "adversarial")) < 1


def test_open_questions(quick):
    cell, X = quick("open_questions"), np.ones((20, 1))
    ekf, sos = (by_the_paper(X, X[:, 0], sos=flag)[2].item() for flag in (False, True))
    assert reads(cell("matrices", "constant", "at n = 20"), max(ekf / sos, sos / ekf))
    thetas = np.linspace(0, 3, 10_000)
    best = (8 * np.logaddexp(0, -thetas) + thetas**2 / 2).min()
    regret = total_loss(by_the_paper(X[:8], X[:8, 0])[0], 1) - best
    assert reads(cell("worst_case", "1 | 8", "EKF, constant stream"), regret)


def test_turning(quick):
    cell, X, y = quick("turning"), np.ones((80, 1)), np.r_[np.resize([1, -1], 10), np.ones(70)]
    for name in "EKF", "SOS":
        logits = by_the_paper(X, y, sos=name == "SOS")[0]
        regret = total_loss(logits, y) - total_loss(np.log(15), y)
        assert reads(cell("turning", name, "n = 80"), regret)


def test_parameter_free(quick):
    cell, ones = quick("parameter_free"), np.ones((1000, 1))
    constant = total_loss(by_the_paper(ones, ones[:, 0])[0], 1)
    assert reads(cell("auto_streams", "constant", "ej.ekf"), constant)
    X, y = load_iris(return_X_y=True)
    chances = LogisticRegression(C=1e9, tol=1e-9, max_iter=999).fit(X, y == 1).predict_proba(X)
    assert reads(cell("public_data", "iris", "batch fit"), log_loss(y == 1, chances))


def test_classes(quick):
    cell, (X, y) = quick("classes"), load_iris(return_X_y=True)
    train, test = train_test_split(np.arange(150), test_size=1 / 3, random_state=0, stratify=y)
    ours = KalmanClassifier().fit(X[train], y[train]).predict_proba(X[test])
    assert reads(cell("classes", "iris", "ej.auto"), log_loss(y[test], ours))
    assert float(cell("classes", "iris", "against the rest")) > 2 * log_loss(y[test], ours)


def test_robustness(quick):
    cell, theta = quick("robustness"), np.array([-5, 1, -1, 0.5, 0])
    rows = ej.rows(ej.streams.logistic(theta, "gaussian"), key=0, trial=[0, 1], steps=100)
    X, y = map(np.asarray, rows)
    fits = [by_the_paper(*trial)[1:] for trial in zip(X, y, strict=True)]
    inside = np.array([abs(mean - theta) < 1.96 * np.diag(P) ** 0.5 for mean, P in fits])
    assert reads(cell("coverage", "-5", "ej.ekf: intercept"), 100 * inside[:, 0].mean())
    assert reads(cell("coverage", "-5", "ej.ekf: slopes"), 100 * inside[:, 1:].mean())
    assert np.log(2) < float(cell("odd_values", "2", "costliest row")) < 16


def test_forms(quick):
    cell = quick("forms")
    assert float(cell("ranks", "rank 1", "state, MB")) == 3 * 50 * 4 / 1e6
    # The covariance form squares a column's size, and so runs out of digits twice as soon.
    assert cell("scales", "1e+04", "float32 covariance") == "breaks down"
    assert cell("scales", "1e+10", "float64 covariance") == "breaks down"
    assert float(cell("scales", "1e+04", "float32 square_root")) < 1e-3
    assert float(cell("scales", "1e+10", "float64 square_root")) < 1e-6


def test_benchmarks(quick):
    cell, rng = quick("benchmarks"), np.random.default_rng(0)
    X = rng.normal(size=(100, 10)).round(5)
    y = np.where(X.sum(1) > rng.logistic(size=100), 1, -1)
    logits = by_the_paper(np.column_stack([np.ones(100), X]), y)[0]
    assert reads(
        cell("files", "`ekf-jax fit --learner ekf`", f"log loss, JAX {jax.__version__}"),
        total_loss(logits, y) / 100,
    )
