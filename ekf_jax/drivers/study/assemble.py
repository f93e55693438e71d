"""From the outputs of a study's groups of cells to its result."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.core.pytree import Numbers, array_module, is_traced
from ekf_jax.drivers.study import comparators, padding, record
from ekf_jax.drivers.study.cells import Cells
from ekf_jax.drivers.study.grid import Axes, Grid
from ekf_jax.drivers.study.identity import Settings
from ekf_jax.drivers.study.metrics import BUILT_IN, PREFIX
from ekf_jax.drivers.study.options import Design, Options
from ekf_jax.drivers.study.plan import SHARED_FIT, Work
from ekf_jax.drivers.study.repeats import Swept, compact
from ekf_jax.drivers.study.result import Result
from ekf_jax.drivers.study.selection import CURVES, cell_numbers, compact_curves, settings_of_cells
from ekf_jax.drivers.study.summary import BEST_ARM
from ekf_jax.learners.single_steps import REMEDY
from ekf_jax.learners.wrappers.policy import NO_CHOICE

Outputs = dict[str, Numbers]

_UNTRUSTED = (
    "Too few draws of the Bayesian mixture were effective at some checkpoints, as happens when "
    "many features nearly separate the rows. Use a narrower prior, or later checkpoints."
)


def common_settings(learners: Work, grid: Grid, design: Design, options: Options) -> Settings:
    """The settings of a study that are known even inside the caller's transformations."""
    cells: dict[int, Settings] = {}
    limits = [*map(comparators.checked, grid.comparators)]
    is_one = all(request is grid.comparators[0] for request in grid.comparators)
    with_numbers = is_one and not is_traced(limits[0])
    for name, groups in learners.items():
        for group in groups:
            setup = group.shared
            kept = record.labelled(group.recorded_shapes)
            dim, comparator = setup.source.dim, BEST_ARM if setup.source.is_bandit else "θ*"
            for number in group.numbers:
                if setup.hindsight:
                    comparator = comparators.in_words(limits[number], with_numbers=with_numbers)
                first = {"dim": dim, "comparator": comparator, "recorded": {}}
                cell = cells.setdefault(number, first)
                cell["recorded"][name] = {label: list(a.shape) for label, a in kept.items()}
    settings = {"trials": design.trials, "dtype": design.dtype.name}
    if design.first_trial:
        settings["trial_ranges"] = [[design.first_trial, design.first_trial + design.trials]]
    if grid.axes:
        settings |= {"stream_axes": grid.stream_axes, "axes_taken": grid.axes_taken}
    if own := [*(options.get("metrics") or ()), *(options.get("checkpoint_metrics") or ())]:
        settings["metrics"] = own
    return settings | settings_of_cells([cells[number] for number in sorted(cells)])


def _finished(outputs: Outputs, dtype: np.dtype) -> Outputs:
    """Complete the regret and the loss, and put NaN for the metrics of a trial that failed."""
    xp, outputs = array_module(outputs), dict(outputs)
    regret, rounding = outputs["regret"], outputs.pop("rounding")
    outputs.pop("true_theta", None)
    if "best" in outputs or "mixture" in outputs:
        outputs["loss"] = outputs.get("mixture", regret).astype(dtype)
        whole = regret + outputs.pop("mixture", 0) - outputs.pop("best", 0) - rounding
        outputs["regret"] = whole.astype(dtype)
        outputs["ok"] = (
            outputs["ok"] & outputs.pop("trusted", True) & outputs.get("converged", True)
        )
    elif "loss" in outputs and xp is np and xp.isnan(outputs["loss"][outputs["ok"]]).any():
        del outputs["loss"]  # A release that kept none began these trials.
    for name, a in outputs.items():
        if name in BUILT_IN or name.startswith(PREFIX):
            is_sound = outputs["ok"] & (name in BUILT_IN or xp.isfinite(a))
            outputs[name] = xp.where(is_sound, a, xp.nan)
    return outputs


def _over_the_grid(numbers: list[np.ndarray], parts: list[Outputs]) -> Outputs:
    """Put groups' outputs, which are of the cells of these numbers, in the order of the grid."""
    if len(parts) == 1:
        return parts[0]
    if any("converged" in part for part in parts):
        parts = [
            part if "converged" in part else part | {"converged": part["ok"] | True}
            for part in parts
        ]
    order = np.argsort(np.concatenate(numbers))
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

    Each group's outputs have a row for each trial of each of its distinct cells in turn.
    """

    def of_cells(cells: Cells, part: Outputs, numbers: np.ndarray) -> Outputs:
        runs = cells.run_of[np.searchsorted(cells.numbers, numbers)]
        index = slice(None) if np.array_equal(runs, np.arange(len(cells.distinct))) else runs
        shape = len(cells.distinct), design.trials
        return {key: a.reshape(*shape, *a.shape[1:])[index] for key, a in part.items()}

    def by_group(name: str, wanted: np.ndarray) -> tuple[list[np.ndarray], list[Outputs]]:
        """For each group that has some of the wanted cells: their numbers, and their outputs."""
        groups = zip(work.get(name, ()), outputs.get(name, ()), strict=True)
        shares = [(cells, part, np.intersect1d(cells.numbers, wanted)) for cells, part in groups]
        shares = [share for share in shares if len(share[2])]
        return [share[2] for share in shares], [of_cells(*share) for share in shares]

    def with_the_shared_fit(numbers: np.ndarray, part: Outputs) -> Outputs:
        """All the cells of a group have such a fit in hindsight, or none has."""
        fitted, fits = by_group(SHARED_FIT, numbers)
        return _finished((_over_the_grid(fitted, fits) if fits else {}) | part, design.dtype)

    fields: dict[str, Any] = {field: {} for field in CURVES}
    for name in (name for name in work if name != SHARED_FIT):
        wanted = compact(Swept(axes, settings), name, cell_numbers(axes))
        numbers, parts = by_group(name, wanted.ravel())
        whole = _over_the_grid(numbers, [*map(with_the_shared_fit, numbers, parts)])
        kept = {key: a.reshape(*wanted.shape, *a.shape[1:]) for key, a in whole.items()}
        for field in (*BUILT_IN, "ok", "converged"):
            if field in kept:
                fields[field][name] = kept.pop(field)
        if labels := [key for key in kept if key.startswith(PREFIX)]:
            fields["metrics"][name] = {key.removeprefix(PREFIX): kept.pop(key) for key in labels}
        if work[name][0].shared.recorder is not None:
            labels = [key for key in kept if key.startswith("recorded")]
            fields["recorded"][name] = _recorded(work[name], {k: kept.pop(k) for k in labels})
        if kept:
            fields["diagnostics"][name] = kept
    return Result(design.checkpoints, axes=axes, settings=settings, **fields)


def _count(flags: np.ndarray) -> int:
    """The number of trials that have a flag at any checkpoint."""
    return int(flags.any(-1).sum())


def warn_of_failures(result: Result) -> None:
    curves = compact_curves(result)
    for name, ok in curves["ok"].items():
        for metric, values in curves["metrics"].get(name, {}).items():
            if count := _count(ok & np.isnan(values)):
                warnings.warn(
                    f"the metric {metric!r} is not finite in {count} trials of {name!r}, which "
                    "its statistics leave out",
                    checks.BreakdownWarning,
                    stacklevel=5,
                )
        if ok.all():
            continue
        cause = NO_CHOICE if result.settings["comparator"] == BEST_ARM else REMEDY
        if name in result.converged and not result.converged[name].all():
            cause = "The fit in hindsight did not converge."
        elif (draws := curves["diagnostics"].get(name, {}).get("effective_draws")) is not None:
            is_finite = np.isfinite(draws[~ok]).any()
            cause = _UNTRUSTED if is_finite else "Its integral is not finite: check the rows."
        step = result.steps[ok.reshape(-1, ok.shape[-1]).all(0).argmin()]
        warnings.warn(
            f"{_count(~ok)} trials of {name!r} failed, the first by step {step}, "
            f"and are left out of the statistics. {cause}",
            checks.BreakdownWarning,
            stacklevel=5,
        )
