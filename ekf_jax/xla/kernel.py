"""Hints to XLA's CPU back end. They are experimental, so they are kept here and nowhere else."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

# Accepted only by an outermost `jit`, and only on CPU.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# XLA splits an operation on twice 256 KiB over threads, which a fused loop cannot start.
MAX_FUSED_BYTES = 400_000


def computed_once(result: Array) -> Array:
    """Keep XLA from repeating the jitted call that gave `result` inside each of its users."""
    return set_xla_metadata(result, inlineable="false")


@jax.jit
def _flip(a: Array) -> Array:
    return ~a if a.dtype == bool else -a


def stored(a: Array) -> Array:
    """`a`, written to memory, or XLA would recompute it for each entry of a larger array."""
    return computed_once(_flip(~a if a.dtype == bool else -a))


def cached_slice(a: Array, corner: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    """A slice, copied before its next use. Transposing it in place would thrash the cache."""
    return computed_once(jax.jit(lax.dynamic_slice, static_argnums=2)(a, corner, shape))


def fused_loop(
    start: Any, stop: Any, body: Callable[[Any, Array, Any], Any], fixed: Any, carry: Any
) -> Any:
    """`carry = body(fixed, i, carry)` for i in [start, stop), compiled as a single function.

    XLA's runtime otherwise dispatches each operation of the body, which costs more than small
    arithmetic does. The body must close over nothing; `operations` tells what it may contain.
    """

    @jax.jit
    def loop(start: Array, stop: Array, fixed: Any, carry: Any) -> Any:
        # XLA aborts if such a function has an unused input, so each one enters the bound, as 0.
        leaves = [jnp.real(a.ravel()[0]) > 0 for a in jax.tree.leaves((fixed, carry)) if a.size]
        stop += jnp.minimum(sum(leaf.astype(stop.dtype) for leaf in leaves), 0)
        return plain_loop(start, stop, body, fixed, carry)

    # A constant would be folded into the function, and leave its input unused after all.
    result = loop(*lax.optimization_barrier((jnp.int32(start), jnp.int32(stop), fixed, carry)))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def plain_loop(
    start: Any, stop: Any, body: Callable[[Any, Array, Any], Any], fixed: Any, carry: Any
) -> Any:
    """The same loop with no hint."""
    return lax.fori_loop(jnp.int32(start), jnp.int32(stop), lambda i, c: body(fixed, i, c), carry)
