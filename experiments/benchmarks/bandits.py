"""What late labels cost a study, and Thompson sampling beside two loops that a reader might write.

Those filter by the EKF, which has far less arithmetic than moment matching.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import ekf_jax as ej
from ekf_jax.checkup import textbook
from ekf_jax.checkup.timing import race
from experiments.bandits import THETA
from experiments.benchmarks.timing import publish
from experiments.report import Report

_ARMS = 20


def _numpy_trial(rounds: int, seed: int = 0) -> float:
    rng, theta, P, regret = np.random.default_rng(seed), np.zeros(2), np.eye(2), 0.0
    for _ in range(rounds):
        arms = rng.normal(size=(_ARMS, 2))
        arms *= (np.sqrt(rng.random(_ARMS) / (arms * arms).sum(1)))[:, None]
        arm = (arms @ (theta + np.linalg.cholesky(P) @ rng.normal(size=2))).argmax()
        x, chances = arms[arm], 1 / (1 + np.exp(-arms @ THETA))
        regret += chances.max() - chances[arm]
        p, u = 1 / (1 + np.exp(-theta @ x)), P @ x
        P = P - np.outer(u, u) * (p * (1 - p) / (1 + p * (1 - p) * (x @ u)))
        theta = theta + P @ x * ((rng.random() < chances[arm]) - p)
    return regret


def _textbook_trial(rounds: int, key: Array) -> Array:
    def one_round(state: Any, key: Array) -> Any:
        (theta, P), (directions, radii, draw, luck) = state, jax.random.split(key, 4)
        arms = jax.random.normal(directions, (_ARMS, 2))
        arms *= jnp.sqrt(jax.random.uniform(radii, (_ARMS,)) / (arms * arms).sum(1))[:, None]
        arm = (arms @ jax.random.multivariate_normal(draw, theta, P)).argmax()
        x, chances = arms[arm], jax.nn.sigmoid(arms @ THETA)
        label, P = 2.0 * jax.random.bernoulli(luck, chances[arm]) - 1, textbook.shrink(P, x, theta)
        return (textbook.moved(theta, P, x, label), P), chances.max() - chances[arm]

    return lax.scan(one_round, (jnp.zeros(2), jnp.eye(2)), jax.random.split(key, rounds))[1].sum()


def _regret(entry: object, stream: object, trials: int, steps: int) -> float:
    return ej.study({"it": entry}, stream, key=0, trials=trials, steps=steps).mean("it")[-1]


def thompson(report: Report) -> None:
    trials, rounds = report.size((1024, 4000), (16, 100))
    arms, keys = ej.bandits.arms(THETA, _ARMS), jax.random.split(jax.random.key(0), trials)
    learners = {"the EKF": ej.ekf()} | report.size({"moment matching": ej.moment_matching(50)}, {})
    mapped = textbook.over_trials(functools.partial(_textbook_trial, rounds), trials)
    loops: list[Any] = [functools.partial(_numpy_trial, rounds), lambda: mapped(keys).mean()]
    ours = [
        functools.partial(_regret, ej.bandits.thompson(learner), arms, trials, rounds)
        for learner in learners.values()
    ]
    numpy, book, *studies = race([*loops, *ours], report.size(5, 1))
    np.testing.assert_allclose(studies[0].value, book.value, rtol=report.size(0.05, 0.5))
    rows = {
        name: {
            "over NumPy": numpy.best * trials / timing.best,
            "over the textbook": book.best / timing.best,
            "million rounds a second": trials * rounds / timing.best / 1e6,
        }
        for name, timing in zip(learners, studies, strict=True)
    }
    publish(report, "thompson", "filter", rows)


def delays(report: Report) -> None:
    rows, ekf = {}, ej.ekf()
    for dim in report.size((2, 11, 32, 128), ()):
        stream, trials = (
            ej.streams.logistic(np.resize(ej.streams.WS2, dim)),
            64 if dim > 99 else 512,
        )
        learners = ekf, ej.delayed(ekf, 1000), ej.delayed(ekf, batch=1000)
        first, *late = race(
            [functools.partial(_regret, learner, stream, trials, 10_000) for learner in learners]
        )
        rows[str(dim)] = {"delay": late[0].best / first.best, "batches": late[1].best / first.best}
    publish(report, "delays", "d", rows)
