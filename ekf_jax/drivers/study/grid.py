"""A sweep's axes, and the learner or the stream that each cell of them makes."""

import contextlib
import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Axes = dict[str, list[Any]]

_TABLE_COLUMNS = ("learner", "metric", "step", "mean", "low", "high", "trials", "failed")


def plain(value: Any) -> Any:
    """A value of an axis, with Python's numbers and lists in place of arrays and tuples."""
    with contextlib.suppress(ValueError):  # Its parts may have different lengths.
        if (array := np.asarray(value)).dtype.kind in "biuf" or not array.ndim:
            return array.tolist()
    return [*map(plain, value)]


def as_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def cells_of(axes: Axes) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
    """Yield each cell's index, and its value on each axis."""
    for index in np.ndindex(*map(len, axes.values())):
        yield index, {axis: axes[axis][i] for axis, i in zip(axes, index, strict=True)}


def _axes_taken(factory: Any, axes: Axes) -> list[str]:
    if not is_factory(factory):
        return []
    return [axis for axis in axes if axis in inspect.signature(factory).parameters]


def is_factory(thing: object) -> bool:
    is_made = any(hasattr(thing, step) for step in ("update", "draw", "offer"))
    return callable(thing) and (isinstance(thing, type) or not is_made)


def _checked(grid: Mapping[str, Any], things: Sequence[object]) -> Axes:
    """The axes of a grid over these learners and streams, or functions that make them."""
    axes = {axis: plain(values) for axis, values in grid.items()}
    taken = {axis for thing in things for axis in _axes_taken(thing, axes)}
    for axis, values in axes.items():
        if not isinstance(values, list) or not values or axis in _TABLE_COLUMNS:
            raise ValueError(
                f"the axis {axis!r} needs a list of values, and a name not in {_TABLE_COLUMNS}"
            )
        if axis not in taken:
            raise ValueError(f"no learner or stream is a function with a parameter named {axis!r}")
    return axes


def _in_each_cell(thing: Any, axes: Axes) -> list[Any]:
    """The learner or the stream of each cell.

    A function is called once for each combination of the axes that it takes.
    """
    if not is_factory(thing):
        return [thing for _ in itertools.product(*axes.values())]
    taken = {axis: axes[axis] for axis in _axes_taken(thing, axes)}
    made = {index: thing(**cell) for index, cell in cells_of(taken)}
    is_taken = [axis in taken for axis in axes]
    return [made[tuple(itertools.compress(index, is_taken))] for index, _ in cells_of(axes)]


class Grid(NamedTuple):
    """What each cell of a study or a sweep runs. The lists have an entry for each cell.

    Attributes:
        stream_axes: The axes that the stream or the comparator takes, and so every learner has.
        axes_taken: For each learner, those and its own.
    """

    axes: Axes
    learners: dict[str, list[object]]
    streams: list[Any]
    comparators: list[object]
    stream_axes: list[str]
    axes_taken: dict[str, list[str]]

    @classmethod
    def of_one_cell(
        cls, learners: Mapping[str, object], stream: object, comparator: object
    ) -> "Grid":
        return cls(
            {}, {name: [it] for name, it in learners.items()}, [stream], [comparator], [], {}
        )

    @classmethod
    def of(
        cls,
        learners: Mapping[str, object],
        stream: object,
        comparator: object,
        grid: Mapping[str, Any],
    ) -> "Grid":
        axes = _checked(grid, [*learners.values(), stream, comparator])

        def taken(*things: object) -> list[str]:
            names = {axis for it in (stream, comparator, *things) for axis in _axes_taken(it, axes)}
            return [axis for axis in axes if axis in names]

        return cls(
            axes,
            {name: _in_each_cell(learner, axes) for name, learner in learners.items()},
            _in_each_cell(stream, axes),
            _in_each_cell(comparator, axes),
            taken(),
            {name: taken(learner) for name, learner in learners.items()},
        )
