"""How time and memory grow, each case in a new process."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import ekf_jax as ej
from experiments.benchmarks.timing import JAX, in_new_process
from experiments.report import Report

_STUDY = """
import sys, numpy as np, ekf_jax as ej
from ekf_jax.checkup.timing import race
trials, steps, dim = map(int, sys.argv[1:])
stream = ej.streams.logistic(np.resize(ej.streams.WS2, dim))
study = lambda: ej.study({"ekf": ej.ekf()}, stream, key=0, trials=trials, steps=steps)
print(*race([study], 1)[0][:2])
"""
_RIVER = """
import math, sys
from river import linear_model, preprocessing, stream
model, total = preprocessing.StandardScaler() | linear_model.LogisticRegression(), 0
types = {f"x{j}": float for j in range(10)} | {"y": int}
for n, (x, y) in enumerate(stream.iter_csv(sys.argv[1], target="y", converters=types), 1):
    total -= math.log(model.predict_proba_one(x)[bool(y)])
    model.learn_one(x, y)
print(total / n)
"""


def growth(report: Report) -> None:
    usual = report.size((256, 100_000, 11), (2, 10, 2))
    cases = [
        usual,
        *report.size(
            [
                (256, 10_000, 11),
                (256, 10**6, 11),
                (2560, 100_000, 11),
                (256, 10_000, 33),
                (256, 10_000, 110),
            ],
            [],
        ),
    ]
    rows, rates, peaks = [], [], []
    for trials, steps, dim in cases:
        _, peak, out = in_new_process("-c", _STUDY, *map(str, (trials, steps, dim)))
        first, best = map(float, out.split())
        rates.append(trials * steps / best / 1e6)
        peaks.append(peak)
        rows.append(
            {
                "trials": trials,
                "steps": steps,
                "d": dim,
                "seconds": best,
                "M updates/s": rates[-1],
                "first call adds, s": first - best,
                "peak MB": peak,
            }
        )
    figure, axes = ej.plots.panels(2, (4.8, 3.0))
    for ax, values, label in zip(
        axes, (rates, peaks), ("Million updates a second", "Peak memory, MB"), strict=True
    ):
        ax.bar_label(
            ax.barh([f"{n} × {t:,}, d = {d}" for n, t, d in cases], values), fmt="%.3g", padding=2
        )
        ax.set(xlabel=label, xlim=(0, 1.15 * max(values)))
        ax.invert_yaxis()
    report.figure("growth", figure)
    report.table("growth", rows)


def _write(path: Path, rows: int) -> None:
    rng, names = np.random.default_rng(0), [*(f"x{j}" for j in range(10)), "y"]
    with path.open("wb") as file:
        for start in range(0, rows, 100_000):
            X = rng.normal(size=(min(rows - start, 100_000), 10)).round(5)
            table = pa.table([*X.T, (X.sum(1) > rng.logistic(size=len(X))).astype(int)], names)
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=start == 0))


def files(report: Report) -> None:
    """End to end, from a CSV of ten numeric columns, with the command's programs compiled."""
    rows: list[dict[str, str]] = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        fit = ("-m", "ekf_jax", "fit", str(path), "--target", "y", "--json")
        commands = (
            {"River": ("-c", _RIVER, str(path)), "`ekf-jax fit`": fit} if not report.quick else {}
        )
        commands["`ekf-jax fit --learner ekf`"] = (*fit, "--learner", "ekf")
        _write(path, 100)
        for command in commands.values():
            in_new_process(*command, cache=folder)
        _write(path, count := report.size(10**6, 100))
        measured = {
            name: in_new_process(*command, cache=folder) for name, command in commands.items()
        }
        baseline = next(iter(measured.values()))[0]
        for name, (seconds, peak, out) in measured.items():
            loss = float(out) if name == "River" else json.loads(out)["log_loss"]
            figures = f"{baseline / seconds:.1f} ({count / seconds:,.0f} rows/s, {peak:.0f} MB)"
            rows.append({"command": name, "log loss": f"{loss:.4f}", JAX: figures})
    report.table("files", rows, merge=True)


def long_files(report: Report) -> None:
    """The memory of `fit` as the file grows."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        fit = ("-m", "ekf_jax", "fit", str(path), "--target", "y", "--learner", "ekf")
        for count in report.size((10**6, 10**7), (100,)):
            _write(path, count)
            rows.append({"rows": f"{count:,}", "peak MB": in_new_process(*fit)[1]})
    report.table("long_files", rows)
