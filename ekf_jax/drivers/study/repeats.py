"""A learner's arrays repeat along the axes of a sweep that it does not take.

The grid of several rivals is the product of all their axes. So work is done on *compact* arrays,
which have the length 1 along those, and large repeats share their memory.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ekf_jax.core.pytree import array_module, nbytes
from ekf_jax.drivers.study import grid

# An array up to this size is repeated as a copy, which users may write to.
_MOST_COPIED_BYTES = 2**24


class Swept(NamedTuple):
    """The axes of a sweep, and its settings, which say what each learner takes of them."""

    axes: grid.Axes
    settings: Mapping[str, Any]


class OnAGrid(Protocol):
    @property
    def axes(self) -> grid.Axes: ...

    @property
    def settings(self) -> Mapping[str, Any]: ...


def axes_taken(sweep: OnAGrid, name: str) -> list[str]:
    """The axes along which a learner was run. For a sweep of release 0.3.0, that is all of them."""
    taken = sweep.settings.get("axes_taken", {}).get(name, sweep.axes)
    return [axis for axis in sweep.axes if axis in taken]


def compact(sweep: OnAGrid, name: str, tree: Any) -> Any:
    """Cut a learner's arrays, whose first axes are the grid's, to 1 along those that repeat."""
    axes, taken = sweep.axes, axes_taken(sweep, name)
    index = tuple(slice(None if axis in taken else 1) for axis in axes)
    return jax.tree.map(lambda a: a[index], tree) if len(taken) < len(axes) else tree


def repeated(axes: grid.Axes, tree: Any, leading: int = 0) -> Any:
    """Repeat compact arrays over the whole grid. Its axes come after `leading` others."""

    def whole(a: Any) -> Any:
        shape = (*a.shape[:leading], *map(len, axes.values()), *a.shape[leading + len(axes) :])
        if shape == a.shape:
            return a
        view = array_module(a).broadcast_to(a, shape)
        is_small = isinstance(view, np.ndarray) and nbytes(view) <= _MOST_COPIED_BYTES
        return view.copy() if is_small else view

    return jax.tree.map(whole, tree)


def cells_run(sweep: OnAGrid, name: str) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
    """Yield the index and the values of each of a learner's cells. Other axes have None."""
    axes, taken = sweep.axes, axes_taken(sweep, name)
    return grid.cells_of(
        {axis: values if axis in taken else [None] for axis, values in axes.items()}
    )
