"""Arrays of different shapes as one, with NaN where some have no entry."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ekf_jax.core.pytree import array_module


def largest(shapes: Iterable[Sequence[int]]) -> tuple[int, ...]:
    """The least shape that holds them all. Missing last axes count as 1."""
    return tuple(map(max, itertools.zip_longest(*shapes, fillvalue=1)))


def resized(a: Any, shape: tuple[int, ...]) -> Any:
    """Cut an array to a shape, or pad it with NaN, along each axis."""
    rank = max(a.ndim, len(shape))
    wanted = (*shape, *[1] * (rank - len(shape)))
    a = a.reshape(*a.shape, *[1] * (rank - a.ndim))[tuple(map(slice, wanted))]
    if a.shape != wanted:
        room = [(0, length - present) for length, present in zip(wanted, a.shape, strict=True)]
        a = array_module(a).pad(a * 1.0, room, constant_values=np.nan)
    return a.reshape(shape)


def concatenated(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Concatenate each name's arrays along their first axis.

    A part may lack some names, but not all.
    """

    def whole(name: str) -> Any:
        xp, shape = array_module(parts), largest(p[name].shape[1:] for p in parts if name in p)
        dtype = xp.result_type(np.float32, *(p[name] for p in parts if name in p))
        return xp.concatenate(
            [
                resized(part[name], (len(part[name]), *shape))
                if name in part
                else xp.full((len(next(iter(part.values()))), *shape), np.nan, dtype)
                for part in parts
            ]
        )

    return {name: whole(name) for name in dict.fromkeys(itertools.chain(*parts))}
