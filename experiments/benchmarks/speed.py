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
from experiments.benchmarks.timing import JAX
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


def headline(report: Report) -> None:
    (trials, steps, long), rounds = (
        report.size((1024, 4096, 10**6), (16, 32, 100)),
        report.size(4, 1),
    )
    rows: list[dict[str, Any]] = []

    def add(work: str, baseline: str, updates: int, ours: Timing, theirs: Timing) -> None:
        figures = f"{theirs.best / ours.best:.3g} ({updates / ours.best / 1e6:.3g} M/s)"
        rows.append({"work": f"{work}, against {baseline}", JAX: figures})

    studies, (X, y) = study_contenders(11, trials, steps), stored(trials, steps, 10)
    if not report.quick:
        from experiments.benchmarks import peers

        studies.append(lambda: peers.numba_study(ej.streams.WS2.astype("float32"), trials, steps))
    ours, *others = race(studies, rounds)
    for theirs, name in zip(others, ("the textbook", "Numba"), strict=False):
        same_mean(ours.value, theirs.value)
        add(f"study, {trials} × {steps}, d = 11", name, y.size, ours, theirs)
    add(
        f"stored {X.shape}",
        "the textbook",
        y.size,
        *against_textbook(ej.ekf(), textbook.ekf, X, y, rounds),
    )
    if not report.quick:
        dynamax = textbook.over_trials(peers.dynamax_logistic, trials)
        pair = race([lambda: ej.run(ej.ekf(), X, y).state.theta, lambda: dynamax(X, y)], 2)
        _same(pair[0].value, pair[1].value)
        add(f"stored {X.shape}", "dynamax", y.size, *pair)
        labels = np.arange(200) % 4
        _same(
            ej.run(ej.ekf(family=ej.families.multinomial(4)), X[0, :200], labels).state.theta,
            peers.dynamax_multinomial(X[0, :200], jnp.asarray(labels), 4),
        )
    X, y = stored(long // 10, 10)
    pair = against_textbook(ej.ekf(), textbook.ekf, X, y, rounds)
    add(f"one stream {X.shape}", "the textbook", y.size, *pair)
    for sizes in ((min(steps, 4000), 10), (16, min(steps, 4000), 10)):
        X, y = stored(*sizes)
        add(
            f"exact SOS {sizes}",
            "the printed loop",
            y.size,
            *against_textbook(ej.sos(), textbook.sos, X, y, 2),
        )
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
    add(f"SOS, tolerance 0.1, {long:,} steps", "our EKF", long, *pair)
    report.table("headline", rows, merge=True)


def grid(report: Report) -> None:
    """The ratio to the textbook, over dimensions, trials and dtypes."""

    def steps(trials: int, dim: int) -> int:
        return report.size(int(np.clip(2e8 / (trials * (dim**2 + 200)), 128, 200_000)), 20)

    rows = []
    for dim in report.size((2, 5, 16, 64, 1024), (2,)):
        row: dict[str, Any] = {"d": f"{dim}, {JAX}"}
        for bits, trials in itertools.product((32, 64), report.size((1, 4, 128), (2,))):
            if trials * dim**2 < 2**24:
                with jax.enable_x64(bits == 64):
                    X, y = stored(trials, steps(trials, dim), dim, dtype=f"float{bits}")
                    ours, theirs = against_textbook(ej.ekf(), textbook.ekf, X, y, 3)
                row[f"float{bits}, {trials}"] = theirs.best / ours.best
        rows.append(row)
    report.table("grid", rows, merge=True)
