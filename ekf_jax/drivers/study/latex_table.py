"""A result's last checkpoint as a table for a paper."""

from collections.abc import Sequence

import numpy as np

from ekf_jax.core.latex import escaped, on_one_line
from ekf_jax.drivers.study import best, statistics, summary
from ekf_jax.drivers.study.digits import banded
from ekf_jax.drivers.study.repeats import cells_run
from ekf_jax.drivers.study.selection import Curves, compact_values, left_out

_SKEWED = r"{}^{\dagger}"


def _formula(mean: float, band: float, is_skewed: bool) -> str:
    if not np.isfinite(mean):
        return "--"
    text, half, power = banded(mean, band)
    text = text if half is None else rf"{text} \pm {half}"
    if power:
        text = rf"{text if half is None else f'({text})'} \times 10^{{{power}}}"
    return f"${text}{_SKEWED * is_skewed}$"


def _rows_of(
    result: Curves, name: str, metrics: Sequence[str]
) -> list[tuple[list[str], list[str], int]]:
    """For each of a learner's cells: what names it, its numbers, and how many trials failed."""
    values = {
        m: compact_values(result, name, m)[..., -1:]
        for m in metrics
        if m in result.metrics_of(name)
    }
    found = {metric: statistics.estimate(a) for metric, a in values.items()}
    is_left_out = left_out(result, name, values)[..., -1]

    def number(metric: str, index: tuple[int, ...]) -> str:
        if (it := found.get(metric)) is None:
            return ""
        end = (*index, 0)
        return _formula(it.mean[end], it.high[end] - it.mean[end], bool(it.skewed[end]))

    return [
        (
            [*map(escaped, summary.names_of_a_row(result, name, index, cell).values())],
            [number(metric, index) for metric in metrics],
            int(is_left_out[index].sum()),
        )
        for index, cell in cells_run(result, name)
    ]


def as_latex(result: Curves, metrics: Sequence[str]) -> str:
    rows = [row for name in result.ok for row in _rows_of(result, name, metrics)]
    name = next(iter(result.ok))
    left = list(summary.names_of_a_row(result, name, *next(cells_run(result, name))))
    has_failures = any(failed for *_, failed in rows)
    right = [*map(summary.heading, metrics), *["failed"] * has_failures]
    lines = [[*map(escaped, (*left, *right))]]
    lines += [[*names, *numbers, *[str(failed)] * has_failures] for names, numbers, failed in rows]
    heading, *body = (" & ".join(line) + r" \\" for line in lines)
    notes = [
        f"{summary.title(result)}.",
        "Means with 95% confidence bands. The rules need the package booktabs.",
        best.edges_note(result),
    ]
    if any(_SKEWED in line for line in body):
        notes.append(
            "A dagger marks a mean that a few trials dominate: its band may be too narrow."
        )
    table = [rf"\begin{{tabular}}{{{'l' * len(left)}{'r' * len(right)}}}", r"\toprule", heading]
    table += [r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*(f"% {on_one_line(note)}" for note in notes if note), *table, ""])
