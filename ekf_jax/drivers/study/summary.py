"""A result's statistics as rows of a table, as text, and for a notebook."""

import html
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from ekf_jax.drivers.study import grid, joining, statistics

METRICS = ("regret", "expected_regret", "squared_error")
# The comparator of a bandit.
BEST_ARM = "the best arm"

LEGEND = "± is the 95% band; the slope is against ln n."
_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
OUTLIERS = (
    "Where an outlier is named, a few trials dominate the mean, and its band may be too narrow.\n"
    "Go by the median, or run more trials. ej.rows gives a trial's rows."
)


class Curves(Protocol):
    """The members of a `Result` that a summary reads."""

    @property
    def steps(self) -> np.ndarray: ...

    @property
    def ok(self) -> dict[str, np.ndarray]: ...

    @property
    def axes(self) -> grid.Axes: ...

    @property
    def settings(self) -> dict[str, Any]: ...

    def values(self, name: str, metric: str = ...) -> np.ndarray: ...


def _metrics(result: Curves, name: str) -> dict[str, np.ndarray]:
    return {m: result.values(name, m) for m in METRICS if name in getattr(result, m)}


def title(result: Curves) -> str:
    settings = result.settings
    trials = f"{settings['trials']:,} trials"
    if "trial_ranges" in settings:
        trials += f" ({joining.as_text(joining.trial_numbers(settings))})"
    dims = np.atleast_1d(settings["dim"])
    dim = f"{dims[0]}" if len(dims) == 1 else f"{dims[0]} to {dims[-1]}"
    study = f"{trials} of {result.steps[-1]:,} steps, d = {dim}, against {settings['comparator']}"
    cell = ", ".join(f"{axis} = {value}" for axis, value in settings.get("selected", {}).items())
    return f"{cell}: {study}" if cell else study


def table(result: Curves) -> list[dict[str, Any]]:
    rows = []
    for name, metric, values in (
        (n, *item) for n in result.ok for item in _metrics(result, n).items()
    ):
        found, ok = statistics.estimate(values), result.ok[name]
        columns = {"mean": found.mean, "low": found.low, "high": found.high}
        quantiles = statistics.over_trials("nanquantile", values, q=[*_QUANTILES.values()])
        columns |= dict(zip(_QUANTILES, quantiles, strict=True))
        columns |= {"trials": ok.sum(-2), "failed": (~ok).sum(-2), "skewed": found.skewed}
        for index, cell in grid.cells_of(result.axes):
            for i, step in enumerate(result.steps.tolist()):
                numbers = {column: a[index][i].item() for column, a in columns.items()}
                rows.append({"learner": name, "metric": metric, **cell, "step": step, **numbers})
    return rows


def _with_band(mean: Any, high: Any, digits: int = 4) -> str:
    return f"{mean:.{digits}g}" + (f" ± {high - mean:.2g}" if np.isfinite(high) else "")


def _of_learner(result: Curves, name: str) -> list[dict[str, str]]:
    found = {
        metric: statistics.estimate(values) for metric, values in _metrics(result, name).items()
    }
    regret, last = found["regret"], result.values(name)[..., -1]
    slope, half = statistics.slope_and_margin(result.values(name), result.steps)
    high, failed = slope + half, statistics.failures(result.ok[name])
    rows = []
    for index, cell in grid.cells_of(result.axes):
        end = (*index, -1)
        text = {
            m: _with_band(estimate.mean[end], estimate.high[end]) for m, estimate in found.items()
        }
        row = {"learner": name} | {axis: grid.as_text(value) for axis, value in cell.items()}
        row |= {"regret": text["regret"], "median": f"{regret.median[end]:.4g}"}
        row |= {m.replace("_", " "): text.get(m, "") for m in METRICS[1:] if getattr(result, m)}
        if result.settings["comparator"] == BEST_ARM:  # There the two regrets are one.
            del row["expected regret"]
        row |= {"slope": _with_band(slope[index], high[index], 3), "failed": str(failed[index])}
        if regret.skewed[end]:
            farthest = np.nanargmax(abs(last[index] - regret.median[end]))
            number = joining.trial_numbers(result.settings)[farthest]
            row["outlier"] = f"trial {number}: {last[index][farthest]:.4g}"
        rows.append(row)
    return rows


def last_checkpoint(result: Curves) -> list[dict[str, str]]:
    rows = [row for name in result.ok for row in _of_learner(result, name)]
    columns = max(rows, key=len)
    return [{column: row.get(column, "") for column in columns} for row in rows]


def as_text(result: Curves) -> str:
    rows = last_checkpoint(result)
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([title(result), *aligned, *([OUTLIERS] if "outlier" in rows[0] else [])])


def as_html(result: Curves) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = last_checkpoint(result)
    body = "".join(line("td", row.values()) for row in rows)
    notes = f"{LEGEND} {OUTLIERS}" if "outlier" in rows[0] else LEGEND
    return (
        # The classes keep a notebook from reading the $ of a user's name as a formula.
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(title(result))}</p>'
        f"<table><thead>{line('th', rows[0])}</thead><tbody>{body}</tbody></table>"
        f"<p>{notes}</p></div>"
    )
