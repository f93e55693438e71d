"""The costly entries of a study, first calls, and the command; and exact SOS beside Numba.

If the variable EKF_JAX_BASELINE names a folder with another release's source, such as a git
worktree, that release takes turns with this one, and the table gives the ratios.
"""

import functools
import os
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

import ekf_jax as ej
from ekf_jax.checkup.timing import race
from experiments.benchmarks.timing import in_new_process, publish
from experiments.report import Report

_STUDY = """
import sys, numpy as np, ekf_jax as ej
from ekf_jax.checkup.timing import race
learners = {name: getattr(ej, name)() for name in sys.argv[1].split()}
dim, trials, steps = map(int, sys.argv[2:])
stream = ej.streams.logistic(np.resize(ej.streams.WS2, dim))
(timed,) = race([lambda: ej.study(learners, stream, key=0, trials=trials, steps=steps)], 2)
print(*timed[:2], sum(timed.value.mean(name)[-1] for name in learners))
"""
_LIGHT = "ekf ons aioli ogd moment_matching truncated_ekf"
_WITH_METRICS = (2, 1024, 50_000), (11, 1024, 20_000), (11, 256, 3000), (128, 32, 10_000)
# What is timed: the learners, d, the trials, and whether it is the first call.
_STUDIES = {
    "exact SOS, d = 11": ("sos", 11, 100, False),
    "exact SOS, d = 64, 8 trials": ("sos", 64, 8, False),
    "FTL": ("ftl", 11, 100, False),
    "Bayes": ("bayes", 11, 100, False),
    "FTAL": ("ftal", 11, 100, False),
    "six light learners, first call": (_LIGHT, 11, 100, True),
    "`auto`, first call": ("auto", 11, 100, True),
}
# Given a release's variables of the environment, it gives seconds, peak megabytes and a regret.
Measure = Callable[[dict[str, str]], tuple[float, float, float]]


def _study(
    names: str, dim: int, trials: int, is_first: bool, steps: int, release: dict[str, str]
) -> tuple[float, float, float]:
    sizes = map(str, (dim, trials, steps))
    _, peak, out = in_new_process("-c", _STUDY, names, *sizes, variables=release)
    first, later, regret = map(float, out.split())
    return first if is_first else later, peak, regret


def _command(cache: str | None, release: dict[str, str]) -> tuple[float, float, float]:
    """Run `make study`'s command. Its programs are kept in `cache`, or else are all new."""
    with tempfile.TemporaryDirectory() as out:
        command = "-m", "ekf_jax", "study", "--learners", "ekf,sos,bayes,ogd", "--out", out
        seconds, peak, _ = in_new_process(*command, cache=cache or out, variables=release)
        return seconds, peak, float(ej.load(f"{out}/result.npz").mean("bayes")[-1])


def _row(measure: Measure, rounds: int) -> dict[str, Any]:
    releases: list[dict[str, str]] = [{}]
    if baseline := os.environ.get("EKF_JAX_BASELINE"):
        releases.append({"PYTHONPATH": baseline, "PYTHONSAFEPATH": "1"})
    ours, *others = np.min([[*map(measure, releases)] for _ in range(rounds)], 0)
    row = {"seconds": ours[0], "peak MB": ours[1]}
    for theirs in others:
        np.testing.assert_allclose(ours[2], theirs[2], rtol=3e-4)
        row |= {"speed, ratio": theirs[0] / ours[0], "memory, ratio": ours[1] / theirs[1]}
    return row


def whole_study(report: Report) -> None:
    steps, rounds = report.size((3000, 2), (3, 1))
    rows = {
        work: _row(functools.partial(_study, *sizes, steps), rounds)
        for work, sizes in [*_STUDIES.items()][: report.size(None, 1)]
    }
    if not report.quick:
        rows["`make study`, cold cache"] = _row(functools.partial(_command, None), rounds)
        with tempfile.TemporaryDirectory() as cache:
            # The first round fills the cache, and is never the best.
            warm = functools.partial(_command, cache)
            rows["`make study`, warm cache"] = _row(warm, rounds + 1)
    publish(report, "whole_study", "work", rows)


def own_metrics(report: Report) -> None:
    """The time of an EKF study that counts its mistakes, over that of one that does not."""
    rows, mistakes = {}, {"mistakes": lambda step: (step.logit > 0) != (step.label > 0)}
    for dim, trials, steps in report.size(_WITH_METRICS, ()):
        stream = ej.streams.logistic(np.resize(ej.streams.WS2, dim))
        study = functools.partial(
            ej.study, {"it": ej.ekf()}, stream, key=0, trials=trials, steps=steps
        )
        without, counting = race([study, functools.partial(study, metrics=mistakes)], 15)
        rows[f"{trials} × {steps:,} × {dim}"] = counting.best / without.best
    publish(report, "own_metrics", "study", rows)


def _against_numba(dim: int, trials: int) -> float:
    from experiments.benchmarks.peers import numba_sos

    stream = ej.streams.logistic(np.resize(ej.streams.WS2, dim))
    X, y = map(np.asarray, ej.rows(stream, key=0, trial=range(trials), steps=3000))
    along_rows, targets = np.ascontiguousarray(X.swapaxes(1, 2)), (y > 0).astype("float32")
    ours, theirs = race(
        [lambda: ej.run(ej.sos(), X, y).logits, lambda: numba_sos(along_rows, targets)], 2
    )
    np.testing.assert_allclose(ours.value, theirs.value, atol=2e-3)
    return theirs.best / ours.best


def _lazy_against_sos() -> float:
    """SOS's time for 10⁵ steps is taken to be a hundred times that for 10⁴."""
    stream = ej.streams.logistic(ej.streams.WS2)
    lazy, exact = race(
        [
            functools.partial(ej.study, {"it": it}, stream, key=0, trials=8, steps=steps)
            for it, steps in ((ej.lazy_ftl(), 10**5), (ej.sos(), 10**4))
        ],
        3,
    )
    return 100 * exact.best / lazy.best


def exact_sos(report: Report) -> None:
    if report.quick:  # It needs Numba.
        return
    found = {
        "SOS run, 100 × 3000 × 11, against Numba": _against_numba(11, 100),
        "SOS run, 8 × 3000 × 64, against Numba": _against_numba(64, 8),
        "Lazy leader's study, 8 × 100,000 × 11, against our SOS": _lazy_against_sos(),
    }
    publish(report, "exact_sos", "work", found)
