"""Each learner of a sweep at its best settings, and what must be said of how they were picked."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced
from ekf_jax.drivers.study import statistics, trial_numbers
from ekf_jax.drivers.study.repeats import axes_taken, repeated
from ekf_jax.drivers.study.selection import (
    Curves,
    R,
    cell_numbers,
    compact_values,
    map_curves,
    regridded,
)


def _with_trials(result: R, part: slice) -> R:
    index = (*[slice(None)] * len(result.axes), part)
    curves = map_curves(lambda _, __, tree: jax.tree.map(lambda a: a[index], tree), result)
    settings = trial_numbers.put_into(result.settings, trial_numbers.of(result.settings)[part])
    return dataclasses.replace(result, settings=settings, **curves)


def _judge_and_judged(result: R, on: R | int | None) -> tuple[R, R]:
    """The result by whose trials the settings are picked, and the one that is reported."""
    if on is None:
        return result, result
    if isinstance(on, type(result)):
        if [*on.axes.items()] != [*result.axes.items()] or result.ok.keys() - on.ok.keys():
            raise ValueError("on= must be a sweep of the same learners, over the same grid")
        return on, result
    if (count := checks.count("on", on)) >= (trials := result.settings["trials"]):
        raise ValueError(f"on={count} would leave none of the {trials} trials to report")
    return _with_trials(result, slice(count)), _with_trials(result, slice(count, None))


def _tuned_axes(result: Curves, over: str | Sequence[str] | None) -> list[str]:
    of_stream = result.settings.get("stream_axes")
    if over is None:
        if of_stream is None and result.axes:
            raise ValueError(
                "this sweep is from a release that did not note which axes are the stream's: "
                "name the learners' settings, as in best(over=['prior_variance'])"
            )
        return [axis for axis in result.axes if axis not in (of_stream or ())]
    asked = [over] if isinstance(over, str) else over
    for axis in asked:
        if checks.choice("an axis of over", axis, result.axes) in (of_stream or ()):
            raise ValueError(
                f"{axis!r} changes the stream or the comparator, so it is no setting to pick"
            )
    return [axis for axis in result.axes if axis in asked]


def _best_cells(judge: Curves, name: str, rivals: np.ndarray, metric: str, sign: int) -> np.ndarray:
    """Pick among the cells along the last axis of `rivals`: the fewest failures, then the mean."""
    values = compact_values(judge, name, metric)[..., -1:]
    scores = np.isnan(values).sum(-2), statistics.over_trials("nanmean", values)
    failures, means = (a.ravel()[rivals] for a in repeated(judge.axes, scores))
    return np.take_along_axis(rivals, np.lexsort((sign * means, failures))[..., :1], -1)[..., 0]


def _choice(result: Curves, tuned: list[str], cell: int) -> dict[str, Any]:
    """A cell's values on these axes, and the axes on whose edge it lies."""
    index = np.unravel_index(cell, cell_numbers(result.axes).shape)
    places = dict(zip(result.axes, index, strict=True))
    values = {axis: result.axes[axis][places[axis]] for axis in tuned}

    def is_on_the_edge(axis: str) -> bool:
        grid = result.axes[axis]
        are_numbers = len(grid) > 2 and all(type(value) in (int, float) for value in grid)
        return are_numbers and values[axis] in (min(grid), max(grid))

    return {"values": values, "edges": [*filter(is_on_the_edge, tuned)]}


def at_best_settings(
    result: R, metric: str, on: R | int | None, over: str | Sequence[str] | None, largest: bool
) -> R:
    """Do as `Result.best` says."""
    if is_traced(result):
        raise ValueError("best() picks by known numbers: call it outside jit, vmap and grad")
    judge, result = _judge_and_judged(result, on)
    tuned = _tuned_axes(result, over)
    axes = {axis: values for axis, values in result.axes.items() if axis not in tuned}
    order = [list(result.axes).index(axis) for axis in (*axes, *tuned)]
    rivals = cell_numbers(result.axes).transpose(order).reshape(*cell_numbers(axes).shape, -1)
    own = {name: [a for a in axes_taken(result, name) if a in tuned] for name in result.ok}
    sources = {
        name: _best_cells(judge, name, rivals, metric, -1 if largest else 1)
        if of
        else rivals[..., 0]
        for name, of in own.items()
    }
    best = regridded(result, axes, sources)
    chosen, picked_on = (dict(best.settings.get(key, {})) for key in ("chosen", "picked_on"))
    trials = {k: v for k, v in judge.settings.items() if k in ("key", "trials", "trial_ranges")}
    for name in filter(own.get, own):
        choices = [_choice(result, own[name], cell) for cell in np.ravel(sources[name])]
        chosen[name] = [*map(_after, chosen[name], choices)] if name in chosen else choices
        picked_on[name] = [*picked_on.get(name, ()), trials]
    notes = {"chosen": chosen, "picked_on": picked_on} if chosen else {}
    return dataclasses.replace(best, settings=best.settings | notes)


def _after(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Two choices over different axes as one."""
    edges = earlier["edges"] + later["edges"]
    return {"values": earlier["values"] | later["values"], "edges": edges}


def chosen_at(result: Curves, name: str, index: tuple[int, ...]) -> dict[str, Any]:
    """The settings that were picked for a learner in a cell; none if it had none to pick."""
    choices = result.settings.get("chosen", {}).get(name)
    return {} if choices is None else dict(choices[cell_numbers(result.axes)[index]]["values"])


def how_picked(result: Curves) -> str | None:
    """Say on which trials the settings were picked, if any were."""
    if not (judges := [j for of in result.settings.get("picked_on", {}).values() for j in of]):
        return None
    ours = trial_numbers.of(result.settings)
    if any(
        judge.get("key") == result.settings.get("key")
        and np.isin(trial_numbers.of(judge), ours).any()
        for judge in judges
    ):
        return "best settings picked on the same trials, which flatters them"
    return "best settings picked on other trials"


def edges_note(result: Curves) -> str | None:
    """Name the settings that were picked at an end of their axis, beyond which better may lie."""
    found = dict.fromkeys(
        f"{axis} of {name}"
        for name, choices in result.settings.get("chosen", {}).items()
        for choice in choices
        for axis in choice["edges"]
    )
    return (
        f"Picked at the edge of the grid, so try a wider one: {', '.join(found)}."
        if found
        else None
    )
