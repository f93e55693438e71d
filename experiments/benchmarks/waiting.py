"""What users wait for beside the loops: single steps, first calls, and compilations."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import ekf_jax as ej
from ekf_jax.checkup.timing import race
from experiments.benchmarks.timing import in_new_process, publish
from experiments.report import Report

_FIRST_CALL = """
import sys, ekf_jax as ej
from ekf_jax.checkup.timing import race
learner, stream = getattr(ej, sys.argv[1])(), ej.streams.logistic(ej.streams.WS2)
study = lambda: ej.study({"it": learner}, stream, key=0, trials=100, steps=int(sys.argv[2]))
print(*race([study], 2)[0][:2])
"""
_SIZES = """
import sys, jax, numpy as np, ekf_jax as ej
seconds = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, took, **_: seconds.append(took) if "backend_compile" in event else None
)
stream, X = ej.streams.logistic(ej.streams.WS2), np.ones((int(sys.argv[2]), 10), "float32")
for n in np.geomspace(2, len(X), 20).astype(int):
    if sys.argv[1] == "rows":
        ej.run(ej.ekf(), X[:n], X[:n, 0])
    else:
        size = {"trials": 100, "steps": 1000, sys.argv[1]: n}
        ej.study({"it": ej.ekf()}, stream, key=0, **size)
print(sum(seconds))
"""


def _single_steps(learner: ej.Learner, dim: int, rounds: int) -> dict[str, float]:
    X = np.random.default_rng(0).normal(size=(300, dim)).astype("float32")
    rows = list(zip(X, (X.sum(1) > 0).tolist(), strict=True))

    def loop(predict: Callable[..., Any], update: Callable[..., Any]) -> tuple[float, Any]:
        state = learner.init(dim)
        for x, y in rows:
            logit, state = float(predict(state, x)), update(state, x, y)
        return logit, state

    steps_under_jit = jax.jit(learner.predict), jax.jit(learner.update)
    ours, jitted = race(
        [lambda: loop(learner.predict, learner.update), lambda: loop(*steps_under_jit)], rounds
    )
    np.testing.assert_allclose(ours.value[0], jitted.value[0], rtol=1e-3)
    return {
        "as they are": ours.best / len(rows) * 1e6,
        "under `jit`": jitted.best / len(rows) * 1e6,
    }


def single_steps(report: Report) -> None:
    """The microseconds of one `predict` and one `update`."""
    adam = ej.from_optax(optax.adam, learning_rate=0.1)
    cases = [("EKF", ej.ekf(), 10, 20), ("EKF", ej.ekf(), 50, 20), ("auto", ej.auto(), 10, 20)]
    cases.append(("optax's Adam", adam, 10, 2))
    found = {
        f"{name}, d = {dim}": _single_steps(learner, dim, report.size(rounds, 1))
        for name, learner, dim, rounds in cases[: report.size(None, 1)]
    }
    publish(report, "single_steps", "learner", found)


def waiting(report: Report) -> None:
    """The seconds of first calls, each in new processes."""
    found = {}
    for name in report.size(("ekf", "auto"), ("ekf",)):
        runs = (
            in_new_process("-c", _FIRST_CALL, name, report.size("3000", "3"))
            for _ in range(report.size(3, 1))
        )
        first, later = np.min([np.array(out.split(), float) for *_, out in runs], 0)
        found[f"Study of `{name}`, 100 × 3000 × 11: first call"] = first
        found[f"Study of `{name}`: a later call"] = later

    for kind, most in report.size(
        {"trials": 20_000, "steps": 40_000, "rows": 300_000}, {"rows": 20}
    ).items():
        work = "run" if kind == "rows" else "study"
        seconds = float(in_new_process("-c", _SIZES, kind, str(most))[2])
        found[f"All the compiling for a {work} at 20 sizes, of 2 to {most:,} {kind}"] = seconds

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t.csv").write_text("x,y\n" + "0.5,1\n0.1,0\n0.4,0\n" * 100)
        commands = {"study": ("--out", folder), "fit": (f"{folder}/t.csv", "--target", "y")}
        for name, options in report.size(commands, {}).items():
            for turn in "first time", "again":
                seconds = in_new_process("-m", "ekf_jax", name, *options, cache=folder)[0]
                found[f"`ekf-jax {name}`, {turn}"] = seconds
    publish(report, "waiting", "work", found)
