"""The folder of files that `ekf-jax study` and `ekf-jax join` write, and their summary."""

import argparse
from pathlib import Path

import ekf_jax as ej
from ekf_jax.cli import common
from ekf_jax.drivers.study import summary

TABLE, PLOT, RESULT = "regret.csv", "regret.png", "result.npz"


def add_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="by default results"
    )


def check(folder: Path, *inputs: object) -> None:
    for name in (TABLE, PLOT, RESULT):
        common.check_output(folder / name, *inputs)


def write(result: ej.Result, folder: Path) -> None:
    result.save(folder / RESULT)
    rows = result.table()
    with common.new_file(folder / TABLE) as file:
        common.write_csv(file, [rows[0], *(row.values() for row in rows)])
    written = [TABLE, RESULT]
    if len(result.axes) <= 2:
        (ej.plots.heat_map if result.axes else ej.plots.regret)(result, folder / PLOT)
        written.insert(0, PLOT)
    common.say(result.title)
    common.show_table(last := result.summary())
    if "outlier" in last[0]:
        common.say(" ".join(summary.OUTLIERS.splitlines()))
    paths = ", ".join(str(folder / name) for name in written)
    common.say(f"± is the 95% band; the slope is against ln n. Wrote {paths}.")
