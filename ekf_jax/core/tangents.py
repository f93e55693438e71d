"""Helpers for custom derivatives, whose tangents may be symbolic zeros."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ekf_jax.core.pytree import is_inexact

T = TypeVar("T")


def is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


def zero_tangent(array: Array) -> Any:
    return jnp.zeros_like(array) if is_inexact(array) else np.zeros(array.shape, jax.dtypes.float0)


def instantiated(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, ...]:
    """The tangents with arrays of zeros in place of the symbolic ones."""
    pairs = zip(primals, tangents, strict=True)
    return tuple(zero_tangent(a) if is_zero(tangent) else tangent for a, tangent in pairs)


def with_leaves(tree: T, changed: dict[int, Array]) -> T:
    """The tree with other arrays for the leaves that have these numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changed.get(i, a) for i, a in enumerate(leaves)])


def partial_jvp(
    function: Callable[..., T], primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[T, T]:
    """Apply `jax.jvp`, but spend nothing on the tangents that are symbolic zeros."""
    leaves, every = jax.tree.leaves(tuple(primals)), jax.tree.leaves(tuple(tangents), is_zero)
    moving = {i: tangent for i, tangent in enumerate(every) if not is_zero(tangent)}

    def of_moving(changed: dict[int, Array]) -> T:
        return function(*with_leaves(tuple(primals), changed))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
