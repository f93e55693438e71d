"""Speed against the textbook and against peers. Each pair must also agree on its numbers."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ekf_jax as ej
from ekf_jax.checkup import cases, textbook
from ekf_jax.checkup.cases import stored
from ekf_jax.checkup.timing import Timing, race
from experiments.benchmarks.timing import publish
from experiments.report import Report


def _same(ours: Any, theirs: Any) -> None:
    np.testing.assert_allclose(ours, theirs, atol=5e-3)


def same_mean(ours: Any, theirs: Any) -> None:
    """The trials differ, so the means may differ by five standard errors."""
    error = ((np.var(ours) + np.var(theirs)) / len(ours)) ** 0.5
    np.testing.assert_allclose(np.mean(ours), np.mean(theirs), atol=5 * error)


def against_textbook(
    learner: ej.Learner, baseline: Callable[..., Array], X: Array, y: Array, rounds: int
) -> list[Timing]:
    printed = jax.jit(baseline) if X.ndim == 2 else textbook.over_trials(baseline, len(X))
    pair = race([lambda: ej.run(learner, X, y).logits, lambda: printed(X, y)], rounds)
    _same(pair[0].value, pair[1].value)
    return pair


def study_contenders(dim: int, trials: int, steps: int) -> list[Callable[[], Any]]:
    ours, printed = cases.study(trials, steps, dim)
    return [lambda: ours(True), printed]


def against_peers(report: Report) -> None:
    """How many times as fast as other implementations the EKF and SOS are."""
    (trials, steps, long), rounds = (
        report.size((1024, 4096, 10**6), (16, 32, 100)),
        report.size(4, 1),
    )
    leads = {}

    def add(work: str, baseline: str, ours: Timing, theirs: Timing) -> None:
        leads[f"{work}, against {baseline}"] = theirs.best / ours.best

    if not report.quick:
        from experiments.benchmarks import peers

        numba = functools.partial(peers.numba_study, ej.streams.WS2.astype("f4"), trials, steps)
        pair = race([study_contenders(11, trials, steps)[0], numba], rounds)
        same_mean(pair[0].value, pair[1].value)
        add(f"EKF study, {trials} × {steps} × 11", "Numba", *pair)
        X, y = stored(trials, steps, 10)
        dynamax = textbook.over_trials(peers.dynamax_logistic, trials)
        pair = race([lambda: ej.run(ej.ekf(), X, y).state.theta, lambda: dynamax(X, y)], 2)
        _same(pair[0].value, pair[1].value)
        add(f"EKF run, {trials} × {steps} × 10", "dynamax", *pair)
        labels = np.arange(200) % 4
        _same(
            ej.run(ej.ekf(family=ej.families.multinomial(4)), X[0, :200], labels).state.theta,
            peers.dynamax_multinomial(X[0, :200], jnp.asarray(labels), 4),
        )
    for sizes in ((min(steps, 4000), 10), (16, min(steps, 4000), 10)):
        X, y = stored(*sizes)
        work = f"SOS run, {y.size // y.shape[-1]} × {y.shape[-1]} × 10"
        add(work, "the textbook", *against_textbook(ej.sos(), textbook.sos, X, y, 2))
    stream = ej.streams.logistic(ej.streams.WS2)
    pair = race(
        [
            functools.partial(ej.study, {"it": it}, stream, key=0, trials=1, steps=long)
            for it in (ej.sos(tolerance=0.1), ej.ekf())
        ],
        1,
    )
    # Two algorithms, so their last errors are only of the same size.
    anchored, filtered = (t.value.squared_error["it"][0, -1] for t in pair)
    np.testing.assert_allclose(anchored, filtered, rtol=0.5)
    add(f"SOS with a tolerance of 0.1, 1 × {long:,} × 11", "our EKF", *pair)
    publish(report, "against_peers", "work", leads)


def grid(report: Report) -> None:
    """The ratio to the textbook, over dimensions, trials and dtypes."""

    def steps(trials: int, dim: int) -> int:
        return report.size(int(np.clip(2e8 / (trials * (dim**2 + 200)), 128, 200_000)), 20)

    leads: dict[str, dict[str, float]] = {}
    for dim in report.size((2, 5, 16, 64, 1024), (2,)):
        for bits, trials in itertools.product((32, 64), report.size((1, 4, 128), (2,))):
            if trials * dim**2 < 2**24:
                with jax.enable_x64(bits == 64):
                    X, y = stored(trials, steps(trials, dim), dim, dtype=f"float{bits}")
                    ours, theirs = against_textbook(ej.ekf(), textbook.ekf, X, y, 3)
                row = leads.setdefault(f"d = {dim}, float{bits}", {})
                row[f"{trials} trial{'s' * (trials > 1)}"] = theirs.best / ours.best
    publish(report, "grid", "run", leads)
