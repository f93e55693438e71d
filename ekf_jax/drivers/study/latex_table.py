"""A result's last checkpoint as a table for a paper."""

from collections.abc import Sequence

import numpy as np

from ekf_jax.core.latex import escaped, on_one_line
from ekf_jax.drivers.study import best, statistics, summary
from ekf_jax.drivers.study.repeats import cells_run
from ekf_jax.drivers.study.selection import Curves, left_out

_SKEWED = r"{}^{\dagger}"


def _formula(found: statistics.Estimate, index: tuple[int, ...]) -> str:
    if not np.isfinite(found.mean[index]):
        return "--"
    text, half, power = summary.with_its_band(found, index)
    text = text if half is None else rf"{text} \pm {half}"
    if power:
        text = rf"{text if half is None else f'({text})'} \times 10^{{{power}}}"
    return f"${text}{_SKEWED * bool(found.skewed[index])}$"


def _rows_of(
    result: Curves, name: str, metrics: Sequence[str]
) -> list[tuple[list[str], list[str], int]]:
    """For each of a learner's cells: what names it, its numbers, and how many trials failed."""
    found = summary.last_estimates(result, name, metrics)
    is_left_out = left_out(result, name, found)[..., -1]
    return [
        (
            [*map(escaped, summary.names_of_a_row(result, name, index, cell).values())],
            [_formula(found[m], index) if m in found else "" for m in metrics],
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
