"""How time and memory grow, each case in a new process."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from experiments.benchmarks.timing import in_new_process, publish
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
    rows = {}
    for trials, steps, dim in cases:
        _, peak, out = in_new_process("-c", _STUDY, *map(str, (trials, steps, dim)))
        best = float(out.split()[1])
        rows[f"{trials} × {steps:,} × {dim}"] = {
            "million rows a second": trials * steps / best / 1e6,
            "peak MB": peak,
        }
    publish(report, "growth", "study", rows)


def _write(path: Path, rows: int) -> None:
    rng, names = np.random.default_rng(0), [*(f"x{j}" for j in range(10)), "y"]
    with path.open("wb") as file:
        for start in range(0, rows, 100_000):
            X = rng.normal(size=(min(rows - start, 100_000), 10)).round(5)
            table = pa.table([*X.T, (X.sum(1) > rng.logistic(size=len(X))).astype(int)], names)
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=start == 0))


def files(report: Report) -> None:
    """End to end, from a CSV of ten numeric columns, with the command's programs compiled."""
    rows = {}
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
        _write(path, report.size(10**6, 100))
        measured = {
            name: in_new_process(*command, cache=folder) for name, command in commands.items()
        }
        baseline = next(iter(measured.values()))[0]
        for name, (seconds, peak, out) in measured.items():
            loss = float(out) if name == "River" else json.loads(out)["log_loss"]
            rows[name] = {"lead": baseline / seconds, "peak MB": peak, "log loss": f"{loss:.4f}"}
    publish(report, "files", "command", rows)


def long_files(report: Report) -> None:
    """The memory of `fit` as the file grows."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        fit = ("-m", "ekf_jax", "fit", str(path), "--target", "y", "--learner", "ekf")
        for count in report.size((10**6, 10**7), (100,)):
            _write(path, count)
            rows[f"{count:,}"] = in_new_process(*fit)[1]
    publish(report, "long_files", "rows", rows)
