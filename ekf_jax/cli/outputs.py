"""The folder of files that `ekf-jax study` and `ekf-jax join` write, and their summary."""

import argparse
from pathlib import Path

import ekf_jax as ej
from ekf_jax.cli import common
from ekf_jax.drivers.study import summary

TABLE, PLOT, RESULT = "regret.csv", "regret.png", "result.npz"
# For each kind of figure: its function in `ej.plots`, and the numbers of axes that it can show.
_FIGURES = {
    "curves": ("regret", (0, 1)),
    "heat-map": ("heat_map", (1, 2)),
    "final": ("final_regret", (1, 2)),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="by default results"
    )
    parser.add_argument(
        "--figure",
        choices=_FIGURES,
        help="curves against the steps, or for a sweep by default a heat-map; or the final regret "
        "against the first axis",
    )


def figure_for(axes: int, asked: str | None) -> str | None:
    """The function that draws a sweep of so many axes, if there is one."""
    fitting = {kind: name for kind, (name, counts) in _FIGURES.items() if axes in counts}
    if asked is not None and asked not in fitting:
        counts = " or ".join(map(str, _FIGURES[asked][1]))
        raise ValueError(f"--figure {asked} needs a sweep of {counts} axes, and not of {axes}")
    return fitting.get(asked or ("heat-map" if axes else "curves"))


def check(folder: Path, *inputs: object) -> None:
    for name in (TABLE, PLOT, RESULT):
        common.check_output(folder / name, *inputs)


def write(result: ej.Result, folder: Path, kind: str | None) -> None:
    figure = figure_for(len(result.axes), kind)
    result.save(folder / RESULT)
    rows = result.table()
    with common.new_file(folder / TABLE) as file:
        common.write_csv(file, [rows[0], *(row.values() for row in rows)])
    written = [TABLE, RESULT]
    if figure is not None:
        getattr(ej.plots, figure)(result, folder / PLOT)
        written.insert(0, PLOT)
    common.say(result.title)
    common.show_table(last := result.summary())
    for note in summary.notes(result, last):
        common.say(" ".join(note.splitlines()))
    paths = ", ".join(str(folder / name) for name in written)
    common.say(f"{summary.LEGEND} Wrote {paths}.")
