"""A result on another grid: some of its cells, or its cells repeated along further axes."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Protocol, TypeVar

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.drivers.study import grid, record
from ekf_jax.drivers.study.metrics import BUILT_IN
from ekf_jax.drivers.study.repeats import Swept, axes_taken, compact

# The fields of a result that hold arrays for each learner.
CURVES = (*BUILT_IN, "metrics", "ok", "converged", "diagnostics", "recorded")
# The settings that have an entry for each cell, and are the same for all the learners.
_OF_EACH_CELL = ("streams", "comparators")


class Curves(Protocol):
    """The members of a `Result` that the modules below it read."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def steps(self) -> np.ndarray: ...

    @property
    def ok(self) -> dict[str, np.ndarray]: ...

    @property
    def axes(self) -> grid.Axes: ...

    @property
    def settings(self) -> dict[str, Any]: ...

    def values(self, name: str, metric: str = ...) -> np.ndarray: ...

    def metrics_of(self, name: str) -> list[str]: ...


R = TypeVar("R", bound=Curves)


def map_curves(change: Callable[[str, str, Any], Any], result: Curves) -> dict[str, Any]:
    """The fields of `CURVES`, with `change(field, name, part)` for each learner's part."""
    return {
        field: {name: change(field, name, part) for name, part in getattr(result, field).items()}
        for field in CURVES
    }


def compact_values(result: Curves, name: str, metric: str) -> np.ndarray:
    return compact(result, name, result.values(name, metric))


def left_out(result: Curves, name: str, metrics: Iterable[str]) -> np.ndarray:
    """Compact flags of where a trial has failed, or a user's among these metrics is not finite."""
    own = (np.isnan(compact_values(result, name, m)) for m in metrics if m not in BUILT_IN)
    return np.any([~compact(result, name, result.ok[name]), *own], 0)


def compact_curves(result: Curves) -> dict[str, Any]:
    """The fields of `CURVES`, without their repeats. A result made of them repeats them."""
    return map_curves(lambda _, name, part: compact(result, name, part), result)


def cell_numbers(axes: grid.Axes) -> np.ndarray:
    """Each cell's place when the grid is flattened, in the shape of the grid."""
    shape = [*map(len, axes.values())]
    return np.arange(math.prod(shape)).reshape(shape)


def settings_of_cells(cells: list[dict[str, Any]]) -> dict[str, Any]:
    """Sum up the cells' dimensions, comparators and recorded shapes.

    Each cell's are kept if they differ.
    """
    dims, comparators = (sorted({cell[key] for cell in cells}) for key in ("dim", "comparator"))
    settings = {"dim": dims[0] if len(dims) == 1 else dims, "comparator": " or ".join(comparators)}
    return settings if all(cell == cells[0] for cell in cells) else settings | {"cells": cells}


def regridded(result: R, axes: grid.Axes, sources: Mapping[str, np.ndarray]) -> R:
    """The result on other axes.

    For each learner, `sources` has the shape of those axes, and holds the number of the old cell
    that each new one is to be. The learners' cells must agree in their streams.
    """

    def gather(_: str, name: str, part: Any) -> Any:
        numbers = compact(Swept(axes, result.settings), name, sources[name])
        index = np.unravel_index(numbers, cell_numbers(result.axes).shape or (1,))
        return jax.tree.map(lambda a: (a if result.axes else a[None])[index], part)

    def picked(entries: list[Any], name: str = next(iter(sources))) -> list[Any]:
        return [entries[number] for number in np.ravel(sources[name])]

    curves, settings = map_curves(gather, result), dict(result.settings)
    settings |= {key: picked(settings[key]) for key in _OF_EACH_CELL if key in settings}
    if "chosen" in settings:
        settings["chosen"] = {name: picked(of, name) for name, of in settings["chosen"].items()}
    if (old := settings.pop("cells", None)) is not None:
        shapes = {
            name: [cell["recorded"][name] for cell in picked(old, name)]
            for name in old[0]["recorded"]
        }
        settings |= settings_of_cells(
            [
                cell | {"recorded": {name: of[i] for name, of in shapes.items()}}
                for i, cell in enumerate(picked(old))
            ]
        )
        for name in shapes.keys() & curves["recorded"].keys():
            tree = curves["recorded"][name]
            curves["recorded"][name] = record.unpadded(tree, len(axes) + 2, shapes[name])
    return dataclasses.replace(result, axes=axes, settings=settings, **curves)


def selected(result: R, values: Mapping[str, Any]) -> R:
    """The cells that have these values on some axes."""
    places = {}
    for axis, value in values.items():
        if grid.plain(value) not in result.axes[checks.choice("the axis", axis, result.axes)]:
            raise ValueError(f"{axis} has the values {result.axes[axis]}; got {value!r}")
        places[axis] = result.axes[axis].index(grid.plain(value))
    numbers = cell_numbers(result.axes)[tuple(places.get(a, slice(None)) for a in result.axes)]
    axes = {axis: options for axis, options in result.axes.items() if axis not in places}
    part = regridded(result, axes, dict.fromkeys(result.ok, numbers))
    texts = {axis: grid.as_text(result.axes[axis][i]) for axis, i in places.items()}
    note = {"selected": result.settings.get("selected", {}) | texts}
    return dataclasses.replace(part, settings=part.settings | note)


def repeated_along(result: R, axes: grid.Axes) -> R:
    """The result on a larger grid, which has all of its axes."""
    shape = cell_numbers(axes).shape
    places = dict(zip(axes, np.indices(shape), strict=True))
    numbers = np.broadcast_to(
        cell_numbers(result.axes)[tuple(places[a] for a in result.axes)], shape
    )
    if axes:
        taken = {"axes_taken": {name: axes_taken(result, name) for name in result.ok}}
        result = dataclasses.replace(result, settings=result.settings | taken)
    return regridded(result, axes, dict.fromkeys(result.ok, numbers))
