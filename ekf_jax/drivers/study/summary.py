"""A result's statistics as rows of a table, as text, and for a notebook."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.drivers.study import best, grid, statistics, trial_numbers
from ekf_jax.drivers.study.digits import Banded, banded
from ekf_jax.drivers.study.metrics import BUILT_IN
from ekf_jax.drivers.study.repeats import axes_taken, cells_run
from ekf_jax.drivers.study.selection import Curves, compact_values, left_out
from ekf_jax.drivers.study.statistics import Estimate

# The comparator of a bandit.
BEST_ARM = "the best arm"

LEGEND = "± is the 95% band; the slope is against ln n."
_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
OUTLIERS = (
    "Where an outlier is named, a few trials dominate the mean, and its band may be too narrow.\n"
    "Go by the median, or run more trials. ej.rows gives a trial's rows."
)


def all_metrics(result: Curves) -> list[str]:
    """The metrics that any learner has: the library's, and then users' in the order given."""
    present = {metric for name in result.ok for metric in result.metrics_of(name)}
    return [
        metric for metric in (*BUILT_IN, *result.settings.get("metrics", ())) if metric in present
    ]


def listed(
    result: Curves, asked: str | Sequence[str] | None, unasked: Sequence[str] = ("loss",)
) -> list[str]:
    """The metrics that a table is to list: those asked for, or else all but the `unasked`."""
    present = all_metrics(result)
    if asked is None:
        return [metric for metric in present if metric not in unasked]
    return [
        checks.choice("a metric", m, present)
        for m in ([asked] if isinstance(asked, str) else asked)
    ]


def heading(metric: str) -> str:
    return metric.replace("_", " ") if metric in BUILT_IN else metric


def title(result: Curves) -> str:
    settings = result.settings
    trials = f"{settings['trials']:,} trials"
    if "trial_ranges" in settings:
        trials += f" ({trial_numbers.as_text(trial_numbers.of(settings))})"
    dims = np.atleast_1d(settings["dim"])
    dim = f"{dims[0]}" if len(dims) == 1 else f"{dims[0]} to {dims[-1]}"
    study = f"{trials} of {result.steps[-1]:,} steps, d = {dim}, against {settings['comparator']}"
    study += f"; {picked}" if (picked := best.how_picked(result)) else ""
    cell = ", ".join(f"{axis} = {value}" for axis, value in settings.get("selected", {}).items())
    return f"{cell}: {study}" if cell else study


def table(result: Curves, metrics: Sequence[str]) -> list[dict[str, Any]]:
    choices = result.settings.get("chosen", {}).values()
    tuned = dict.fromkeys(axis for of_learner in choices for axis in of_learner[0]["values"])
    rows = []
    for name, metric in ((n, m) for n in result.ok for m in metrics if m in result.metrics_of(n)):
        values = compact_values(result, name, metric)
        found, failed = statistics.estimate(values), left_out(result, name, [metric])
        columns = {"mean": found.mean, "low": found.low, "high": found.high}
        quantiles = statistics.over_trials("nanquantile", values, q=[*_QUANTILES.values()])
        columns |= dict(zip(_QUANTILES, quantiles, strict=True))
        columns |= {"trials": (~failed).sum(-2), "failed": failed.sum(-2), "skewed": found.skewed}
        for index, cell in cells_run(result, name):
            place = tuned | cell | best.chosen_at(result, name, index)
            for i, step in enumerate(result.steps.tolist()):
                numbers = {column: a[index][i].item() for column, a in columns.items()}
                rows.append({"learner": name, "metric": metric, **place, "step": step, **numbers})
    return rows


def names_of_a_row(
    result: Curves, name: str, index: tuple[int, ...], cell: dict[str, Any]
) -> dict[str, str]:
    """The first columns of a summary: the learner, its cell, and any settings that were picked."""
    taken = axes_taken(result, name)
    row = {"learner": name} | {a: grid.as_text(v) if a in taken else "" for a, v in cell.items()}
    if "chosen" in result.settings:
        chosen = best.chosen_at(result, name, index).items()
        row["settings"] = ", ".join(f"{axis} = {grid.as_text(value)}" for axis, value in chosen)
    return row


def last_estimates(result: Curves, name: str, metrics: Sequence[str]) -> dict[str, Estimate]:
    """Estimate those of the metrics that a learner has, at the last checkpoint of each cell run."""

    def last(metric: str) -> Estimate:
        found = statistics.estimate(compact_values(result, name, metric)[..., -1:])
        return jax.tree.map(lambda a: a[..., 0], found)

    return {metric: last(metric) for metric in metrics if metric in result.metrics_of(name)}


def with_its_band(found: Estimate, index: tuple[int, ...]) -> Banded:
    return banded(found.mean[index], found.high[index] - found.mean[index])


def _of_learner(result: Curves, name: str) -> list[dict[str, str]]:
    # A bandit's two regrets are one.
    is_bandit = result.settings["comparator"] == BEST_ARM
    metrics = listed(result, None, ["loss", *["expected_regret"] * is_bandit])
    found, curves = last_estimates(result, name, metrics), compact_values(result, name, "regret")
    regret, last = found["regret"], curves[..., -1]
    slope, half = statistics.slope_and_margin(curves, result.steps)
    failed = statistics.failures(~left_out(result, name, found))
    rows = []
    for index, cell in cells_run(result, name):
        text = {metric: str(with_its_band(it, index)) for metric, it in found.items()}
        row = names_of_a_row(result, name, index, cell)
        row |= {"regret": text["regret"], "median": f"{regret.median[index]:.4g}"}
        row |= {heading(metric): text.get(metric, "") for metric in metrics[1:]}
        row |= {"slope": str(banded(slope[index], half[index])), "failed": str(failed[index])}
        if regret.skewed[index]:
            farthest = np.nanargmax(abs(last[index] - regret.median[index]))
            number = trial_numbers.of(result.settings)[farthest]
            row["outlier"] = f"trial {number}: {last[index][farthest]:.4g}"
        rows.append(row)
    return rows


def last_checkpoint(result: Curves) -> list[dict[str, str]]:
    rows = [row for name in result.ok for row in _of_learner(result, name)]
    columns = max(rows, key=len)
    return [{column: row.get(column, "") for column in columns} for row in rows]


def notes(result: Curves, rows: list[dict[str, str]]) -> list[str]:
    """What a reader of these rows of `last_checkpoint` must be told."""
    return [*[OUTLIERS] * ("outlier" in rows[0]), *filter(None, [best.edges_note(result)])]


def as_text(result: Curves) -> str:
    rows = last_checkpoint(result)
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([title(result), *aligned, *notes(result, rows)])


def as_html(result: Curves) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = last_checkpoint(result)
    body = "".join(line("td", row.values()) for row in rows)
    below = html.escape(" ".join([LEGEND, *notes(result, rows)]), quote=False)
    return (
        # The classes keep a notebook from reading the $ of a user's name as a formula.
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(title(result))}</p>'
        f"<table><thead>{line('th', rows[0])}</thead><tbody>{body}</tbody></table>"
        f"<p>{below}</p></div>"
    )
