"""From the outputs of a study's groups of cells to its result."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.core.pytree import Numbers, array_module
from ekf_jax.drivers.study import padding, record
from ekf_jax.drivers.study.cells import Cells
from ekf_jax.drivers.study.grid import Axes
from ekf_jax.drivers.study.identity import Settings
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.plan import SHARED_FIT, Work
from ekf_jax.drivers.study.result import CURVES, Result, settings_of_cells
from ekf_jax.drivers.study.summary import BEST_ARM, METRICS
from ekf_jax.learners.single_steps import REMEDY
from ekf_jax.learners.wrappers.policy import NO_CHOICE

Outputs = dict[str, Numbers]

_UNTRUSTED = (
    "Too few draws of the Bayesian mixture were effective at some checkpoints, as happens when "
    "many features nearly separate the rows. Use a narrower prior, or later checkpoints."
)


def common_settings(learners: Work, design: Design) -> Settings:
    """The settings of a study that are known even inside the caller's transformations."""
    cells: dict[int, Settings] = {}
    for name, groups in learners.items():
        for group in groups:
            setup = group.shared
            comparator = "the best θ in hindsight" if setup.hindsight else "θ*"
            comparator = BEST_ARM if setup.source.is_bandit else comparator
            kept = record.labelled(group.recorded_shapes)
            for number in group.numbers:
                first = {"dim": setup.source.dim, "comparator": comparator, "recorded": {}}
                cell = cells.setdefault(number, first)
                cell["recorded"][name] = {label: list(a.shape) for label, a in kept.items()}
    settings = {"trials": design.trials, "dtype": design.dtype.name}
    if design.first_trial:
        settings["trial_ranges"] = [[design.first_trial, design.first_trial + design.trials]]
    return settings | settings_of_cells([cells[number] for number in sorted(cells)])


def _finished(outputs: Outputs, dtype: np.dtype) -> Outputs:
    """Complete the regret, and put NaN for the metrics of a trial that failed."""
    xp, outputs = array_module(outputs), dict(outputs)
    regret, rounding = outputs["regret"], outputs.pop("rounding")
    if "best" in outputs or "mixture" in outputs:
        whole = regret + outputs.pop("mixture", 0) - outputs.pop("best", 0) - rounding
        outputs["regret"] = whole.astype(dtype)
        outputs["ok"] = (
            outputs["ok"] & outputs.pop("trusted", True) & outputs.get("converged", True)
        )
    return outputs | {
        m: xp.where(outputs["ok"], outputs[m], xp.nan) for m in METRICS if m in outputs
    }


def _over_the_grid(groups: list[Cells], parts: list[Outputs]) -> Outputs:
    if len(parts) == 1:
        return parts[0]
    if any("converged" in part for part in parts):
        parts = [{"converged": part["ok"] | True} | part for part in parts]
    order = np.argsort([number for cells in groups for number in cells.numbers])
    return {key: a[order] for key, a in padding.concatenated(parts).items()}


def _recorded(groups: list[Cells], arrays: Outputs) -> Any:
    trees = [cells.recorded_shapes for cells in groups]
    structures: list[Any] = [*map(jax.tree.structure, trees)]
    if all(structure == structures[0] for structure in structures):
        return record.relabelled(trees[0], arrays)
    return record.by_place(arrays)


def assemble(
    work: Work, outputs: Mapping[str, list[Outputs]], design: Design, axes: Axes, settings: Settings
) -> Result:
    """Make the result.

    Each group's outputs have a row for each trial of each of its cells in turn.
    """

    def by_cell(name: str) -> list[tuple[Cells, Outputs]]:
        return [
            (
                c,
                {
                    k: a.reshape(len(c.numbers), design.trials, *a.shape[1:])
                    for k, a in of_group.items()
                },
            )
            for c, of_group in zip(work.get(name, []), outputs.get(name, []), strict=True)
        ]

    def shared_fit(cells: Cells) -> Outputs:
        """The fit in hindsight for these cells.

        They have streams of one build, and so lie in one group of that fit.
        """
        for fitted, fit in by_cell(SHARED_FIT):
            if cells.numbers[0] in fitted.numbers:
                return {
                    k: a[np.searchsorted(fitted.numbers, cells.numbers)] for k, a in fit.items()
                }
        return {}

    fields: dict[str, Any] = {field: {} for field in CURVES}
    for name in (name for name in work if name != SHARED_FIT):
        parts = [
            _finished(shared_fit(cells) | of_cells, design.dtype)
            for cells, of_cells in by_cell(name)
        ]
        kept = {
            key: a.reshape(*map(len, axes.values()), *a.shape[1:])
            for key, a in _over_the_grid(work[name], parts).items()
        }
        for field in (*METRICS, "ok", "converged"):
            if field in kept:
                fields[field][name] = kept.pop(field)
        if work[name][0].shared.recorder is not None:
            labels = [key for key in kept if key.startswith("recorded")]
            fields["recorded"][name] = _recorded(work[name], {k: kept.pop(k) for k in labels})
        if kept:
            fields["diagnostics"][name] = kept
    return Result(design.checkpoints, axes=axes, settings=settings, **fields)


def warn_of_failures(result: Result) -> None:
    for name, ok in result.ok.items():
        if ok.all():
            continue
        cause = NO_CHOICE if result.settings["comparator"] == BEST_ARM else REMEDY
        if name in result.converged and not result.converged[name].all():
            cause = "The fit in hindsight did not converge."
        elif (draws := result.diagnostics.get(name, {}).get("effective_draws")) is not None:
            is_finite = np.isfinite(draws[~ok]).any()
            cause = _UNTRUSTED if is_finite else "Its integral is not finite: check the rows."
        step = result.steps[ok.reshape(-1, ok.shape[-1]).all(0).argmin()]
        warnings.warn(
            f"{result.failed[name].sum()} trials of {name!r} failed, the first by step {step}, "
            f"and are left out of the statistics. {cause}",
            checks.BreakdownWarning,
            stacklevel=5,
        )
