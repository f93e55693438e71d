"""Roots in one dimension, and derivatives of any root by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.numerics.arithmetic import full_precision

_MAX_STEPS = 200


def implicit(function: Callable[[Array], Array], root: Array) -> Array:
    """Give a root the derivatives, of any order, that follow from function(root) = 0."""

    @full_precision
    def solve(linear: Callable[[Array], Array], b: Array) -> Array:
        if b.ndim == 0:
            return b / linear(jnp.ones_like(b))
        matrix = jax.jacfwd(linear)(jnp.zeros_like(b)).reshape(b.size, b.size)
        return jnp.linalg.solve(matrix, b.ravel()).reshape(b.shape)

    return lax.custom_root(function, lax.stop_gradient(root), lambda _, found: found, solve)


def increasing_root(function: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """The root of an increasing function between `start` and `end`, to rounding.

    Newton's method from `start`. A step that leaves the bracket, or is not shrinking fast, gives
    way to bisection on the asinh scale, which copes with brackets of any width.
    """
    info = jnp.finfo(start.dtype)
    start, end = lax.stop_gradient((start, jnp.clip(end, -info.max / 4, info.max / 4)))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        z, _, _, step, _, count = carry
        return (step > 4 * info.eps * jnp.maximum(abs(z), abs(start))) & (count < _MAX_STEPS)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, low, high, step, earlier, count = carry
        value, slope = lax.stop_gradient(jax.jvp(function, (z,), (jnp.ones_like(z),)))
        low, high = jnp.where(value <= 0, z, low), jnp.where(value >= 0, z, high)
        newton = z - value / slope
        trusted = (newton >= low) & (newton <= high) & (2 * abs(newton - z) <= earlier)
        middle = jnp.clip(jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2), low, high)
        new = jnp.where(trusted & jnp.isfinite(slope), newton, middle)
        return new, low, high, abs(new - z), step, count + 1

    far = jnp.full_like(start, jnp.inf)
    bracket = jnp.minimum(start, end), jnp.maximum(start, end)
    first: tuple[Array, ...] = (start, *bracket, far, far, jnp.int32(0))
    root = lax.while_loop(unfinished, improve, first)[0]
    return implicit(function, root)
