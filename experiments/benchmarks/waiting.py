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
from experiments.benchmarks.timing import JAX, in_new_process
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
print(sum(took > max(seconds) / 2 for took in seconds), len(seconds), sum(seconds))
"""


def _single_steps(learner: ej.Learner, dim: int, rounds: int) -> str:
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
    return f"{ours.best / jitted.best:.1f} ({ours.best / len(rows) * 1e6:.0f} µs)"


def waiting(report: Report) -> None:
    found = {}
    cases = [("ekf", 10), ("ekf", 50), ("auto", 10)]
    for name, dim in cases[: report.size(None, 1)]:
        work = f"`predict` and `update`, {name}, d = {dim}: over the same under your `jit`"
        found[work] = _single_steps(getattr(ej, name)(), dim, report.size(20, 1))

    adam = ej.from_optax(optax.adam, learning_rate=0.1)
    work = "`predict` and `update`, optax's Adam, d = 10: over the same under your `jit`"
    if not report.quick:
        found[work] = _single_steps(adam, 10, 2)

    firsts = {}
    for name in report.size(("ekf", "auto"), ("ekf",)):
        runs = (
            in_new_process("-c", _FIRST_CALL, name, report.size("3000", "3"))
            for _ in range(report.size(3, 1))
        )
        firsts[name], later = np.min([np.array(out.split(), float) for *_, out in runs], 0)
        found[f"Study of {name}, 100 × 3000: first call, later calls"] = (
            f"{firsts[name]:.1f} s, {later * 1e3:.0f} ms"
        )
    if not report.quick:
        found["First call: auto over the EKF"] = f"{firsts['auto'] / firsts['ekf']:.1f}"

    for kind, most in report.size(
        {"trials": 20_000, "steps": 40_000, "rows": 300_000}, {"rows": 20}
    ).items():
        long, count, seconds = in_new_process("-c", _SIZES, kind, str(most))[2].split()
        work = f"20 numbers of {kind}, 2 to {most:,}: long compilations of all, their time"
        found[work] = f"{long} of {count}, {float(seconds):.1f} s"

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t.csv").write_text("x,y\n" + "0.5,1\n0.1,0\n0.4,0\n" * 100)
        commands = {"study": ("--out", folder), "fit": (f"{folder}/t.csv", "--target", "y")}
        for name, options in report.size(commands, {}).items():
            first, again = (
                in_new_process("-m", "ekf_jax", name, *options, cache=folder)[0] for _ in range(2)
            )
            found[f"`ekf-jax {name}`, whole process: first, again"] = (
                f"{first:.1f} s, {again:.1f} s"
            )
    report.table("waiting", [{"work": work, JAX: text} for work, text in found.items()], merge=True)
