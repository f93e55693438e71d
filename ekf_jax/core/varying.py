"""In a function mapped over devices, JAX's types say along which mesh axes an array may differ.

A loop's carry must keep its type, so a constant from which a loop begins has to be marked too.
"""

from typing import TypeVar

import jax
from jax import Array

from ekf_jax.core.pytree import is_tracer

T = TypeVar("T")


def varying_axes(tree: object) -> frozenset[str]:
    """The mesh axes along which some leaf of the tree may differ."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    traced = filter(is_tracer, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(a).manual_axis_type.varying for a in traced))


def varying_over(axes: frozenset[str], tree: T) -> T:
    """Mark every leaf of the tree as differing along these mesh axes."""

    def mark(a: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(a)))
        return jax.lax.pcast(a, missing, to="varying") if missing else a

    return jax.tree.map(mark, tree) if axes else tree


def varying_together(tree: T) -> T:
    """Mark every leaf of the tree as differing along the axes along which any does."""
    return varying_like(tree, tree)


def varying_like(model: object, tree: T) -> T:
    """Mark every leaf of the tree as differing along the axes along which the model does."""
    return varying_over(varying_axes(model), tree)
