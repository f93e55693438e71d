"""Users' objects as pytrees, whether or not they were written as such."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ekf_jax.core.pytree import is_number, node, static, structure_of


class _Identity:
    """Lets JAX compare any object: by its identity, and that of its attributes of the moment.

    This serves users' own `jit`. The library's programs go by `tracing.pin`.
    """

    def __init__(self, value: object) -> None:
        self.value = value
        # Holding the parts keeps Python from giving their ids to other objects.
        self._parts = (value, *getattr(value, "__dict__", {}).values())

    def __hash__(self) -> int:
        return hash(tuple(map(id, self._parts)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and [*map(id, self._parts)] == [*map(id, other._parts)]


@node
class Packed:
    """A pytree that holds any object: its floats and arrays are leaves, and the rest is static."""

    numbers: tuple[Any, ...]
    structure: Any = static()
    rest: tuple[Hashable, ...] = static()

    def unpack(self) -> Any:
        numbers = iter(self.numbers)
        leaves = [
            next(numbers) if r is None else r.value if isinstance(r, _Identity) else r
            for r in self.rest
        ]
        return jax.tree.unflatten(self.structure[0], leaves)


def _refuse_wrapping(leaf: object, owner: object) -> None:
    """Raise if a leaf holds whole numbers that JAX would cut to 32 bits.

    Whether they are features or indices cannot be told, so they are not converted.
    """
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "iu":
        return
    if np.any(leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) != leaf):
        raise ValueError(
            f"{type(owner).__name__} holds whole numbers that JAX would cut to 32 bits: "
            "make them floats, or use JAX's 64-bit mode"
        )


def pack(value: object) -> Packed:
    def as_static(leaf: object) -> Hashable:
        is_plain = isinstance(leaf, int | str) and not isinstance(leaf, bool)  # True equals 1.
        return leaf if is_plain else _Identity(leaf)

    leaves = jax.tree.leaves(value)
    for leaf in leaves:
        _refuse_wrapping(leaf, value)
    rest = tuple(None if is_number(leaf) else as_static(leaf) for leaf in leaves)
    return Packed(tuple(filter(is_number, leaves)), structure_of(value), rest)
