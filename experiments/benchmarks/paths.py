"""The fast paths over `fast=False` where they gain least, and blocks of rows where they matter."""

import functools
import subprocess
import sys
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, nn

import ekf_jax as ej
from ekf_jax.checkup import textbook
from ekf_jax.checkup.cases import stored, theta_of
from ekf_jax.checkup.timing import race
from experiments.benchmarks.timing import in_new_process, publish
from experiments.report import Report

_BLOCKS = """
import ekf_jax as ej
from ekf_jax.checkup.cases import stored
from ekf_jax.checkup.timing import race
X, y = stored(4096, 338)
print(race([lambda: ej.run(ej.ekf(), X, y)], 20)[0].best)
"""


class OwnFilter(NamedTuple):
    """The EKF as a user would write it."""

    variance: float

    def init(self, dim: int) -> tuple[Array, Array]:
        return jnp.zeros(dim), self.variance * jnp.eye(dim)

    def predict(self, state: tuple[Array, Array], x: Array) -> Array:
        return state[0] @ x

    def update(self, state: tuple[Array, Array], x: Array, y: Array) -> tuple[Array, Array]:
        P = textbook.shrink(state[1], x, state[0])
        return textbook.moved(state[0], P, x, y), P


def _rvga_terms(logit: Array, variance: Array, target: Array) -> tuple[Array, Array]:
    k = 1 / jnp.sqrt(1 + jnp.pi * variance / 8)
    p = nn.sigmoid(k * logit)
    return k * p * (1 - p), target - p


def _over_plain(learner: Any, driver: str, trials: int, steps: int, dim: int) -> float:
    def run(X: Array, y: Array, fast: bool) -> Array:
        return ej.run(learner, X, y, fast=fast).logits

    def study(stream: Any, fast: bool) -> Any:
        return ej.study({"it": learner}, stream, key=0, trials=trials, steps=steps, fast=fast).mean(
            "it"
        )

    if driver == "run":
        call = functools.partial(run, *stored(trials, steps, dim))
    else:
        call = functools.partial(study, ej.streams.logistic(theta_of(dim)))
    calls = [functools.partial(call, flag) for flag in (True, False)]
    fast, plain = race(calls, 2 if dim > 300 else 5)
    np.testing.assert_allclose(fast.value, plain.value, rtol=5e-3, atol=5e-3)
    return plain.best / fast.best


def over_plain(report: Report) -> None:
    sgd, users_filter = ej.from_optax(optax.sgd(0.1)), OwnFilter(1.0)
    scalars = ej.custom_filter(_rvga_terms)
    cases: list[tuple[str, Any, str, int, int, int]] = [
        ("A user's EKF", users_filter, "run", 12, 10_000, 44),
        ("A user's EKF", users_filter, "study", 16, 4000, 40),
        ("A user's EKF", users_filter, "study", 64, 2000, 64),
        ("A user's two scalars", scalars, "study", 512, 2000, 11),
        ("A user's two scalars", scalars, "run", 4, 4000, 256),
        ("optax's SGD", sgd, "run", 1, 200_000, 3),
        ("optax's SGD", sgd, "run", 12, 50_000, 11),
        ("optax's SGD", sgd, "study", 12, 10_000, 200),
        ("optax's SGD", sgd, "study", 128, 5000, 200),
        ("auto", ej.auto(), "run", 1, 2048, 500),
        ("auto", ej.auto(), "run", 1, 512, 1000),
    ]
    rows = {
        f"{name}: {driver}, {trials} × {steps:,} × {dim}": _over_plain(
            learner, driver, trials, steps, dim
        )
        for name, learner, driver, trials, steps, dim in report.size(
            cases, [("own", users_filter, "run", 1, 9, 2)]
        )
    }
    publish(report, "over_plain", "work", rows)


def _estimator_over_cross_validation(rows: int, dim: int) -> float:
    from sklearn.linear_model import LogisticRegressionCV

    from ekf_jax.sklearn import KalmanClassifier

    X, y = (np.asarray(a, float) for a in stored(rows, dim))
    models = KalmanClassifier(), LogisticRegressionCV(scoring="neg_log_loss")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # Of its defaults.
        ours, theirs = race(
            [lambda model=model: model.fit(X * dim**0.5, y).coef_ for model in models], 1
        )
    assert np.corrcoef(ours.value[0], theirs.value[0])[0, 1] > 0.9
    return ours.best / theirs.best


def _beside_a_busy_process() -> float:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            limits: tuple[dict[str, str], ...] = {}, {"OPENBLAS_NUM_THREADS": "1"}
            usual, one = (
                float(in_new_process("-c", _BLOCKS, variables=limit)[2]) for limit in limits
            )
        finally:
            busy.kill()
    return usual / one


def wide(report: Report) -> None:
    """Times over those of others, for many features."""
    if report.quick:
        return
    figures = {
        f"The estimator's `fit`, 4000 rows, d = {dim}: over `LogisticRegressionCV`": (
            _estimator_over_cross_validation(4000, dim)
        )
        for dim in (500, 1000)
    }
    figures["The EKF at d = 338 beside a busy process: over one BLAS thread"] = (
        _beside_a_busy_process()
    )
    publish(report, "wide", "time of", figures)
