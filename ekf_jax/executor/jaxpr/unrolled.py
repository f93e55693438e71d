"""Reductions and products written out as elementwise arithmetic on slices."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.typing import DTypeLike

from ekf_jax.executor.jaxpr.rewrite import aval

REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": operator.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}


def _fold(combine: Callable[[Array, Array], Array], parts: list[Array]) -> Array:
    """Combine in two independent chains, which halves the latency."""
    if len(parts) < 4:
        return functools.reduce(combine, parts)
    return combine(functools.reduce(combine, parts[::2]), functools.reduce(combine, parts[1::2]))


def _gather_axes(a: Array, first: Sequence[int], second: Sequence[int] = ()) -> list[Array]:
    """Split `a` along the axes `first`; each piece has the axes `second` leading."""
    if not first:
        return [a.transpose(*second, *(i for i in range(a.ndim) if i not in second))]
    axis, *rest = first
    others, leading = ([i - (i > axis) for i in axes] for axes in (rest, second))
    slices = (lax.index_in_dim(a, i, axis, keepdims=False) for i in range(a.shape[axis]))
    return [piece for part in slices for piece in _gather_axes(part, others, leading)]


@jax.jit(static_argnums=(0, 1))
def _reduce(name: str, axes: Sequence[int], a: Array) -> Array:
    """The reduction that is the primitive called `name`."""
    return _fold(REDUCTIONS[name], _gather_axes(a, axes))


@jax.jit(static_argnums=(0, 1))
def _dot(dimensions: lax.DotDimensionNumbers, dtype: DTypeLike, a: Array, b: Array) -> Array:
    """Compute `lax.dot_general` in each lane of the last axis."""
    (sum_a, sum_b), (batch_a, batch_b) = dimensions
    left, right = _gather_axes(a, sum_a, batch_a), _gather_axes(b, sum_b, batch_b)
    rank, shared = left[0].ndim - 1, len(batch_a)
    after = range(rank, rank + right[0].ndim - 1 - shared)
    return _fold(
        operator.add,
        [
            jnp.expand_dims(p, after).astype(dtype)
            * jnp.expand_dims(q, range(shared, rank)).astype(dtype)
            for p, q in zip(left, right, strict=True)
        ],
    )


def written_out(eqn: core.JaxprEqn, *, in_lanes: bool = False) -> Callable[..., Array]:
    """An elementwise function that equals a reduction's or a product's equation.

    With `in_lanes`, its arguments have a further last axis.
    """
    name, params = eqn.primitive.name, eqn.params
    if name in REDUCTIONS:
        return functools.partial(_reduce, name, tuple(params["axes"]))
    dot = functools.partial(_dot, params["dimension_numbers"], aval(eqn.outvars[0]).dtype)
    return dot if in_lanes else lambda a, b: dot(a[..., None], b[..., None])[..., 0]
