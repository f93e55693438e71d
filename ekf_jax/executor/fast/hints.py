"""Hints to XLA's CPU back end. They are experimental, so they are kept here and nowhere else."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Fixed = TypeVar("Fixed")
Carry = TypeVar("Carry")

# Accepted only by an outermost `jit`, and only on CPU.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# XLA divides an operation on 512 KiB or more among threads, and a fused loop cannot start threads.
MAX_FUSED_BYTES = 400_000


def computed_once(result: Array) -> Array:
    """Keep XLA from repeating the jitted call that gave `result` inside each of its users."""
    return set_xla_metadata(result, inlineable="false")


@jax.jit
def _flip(a: Array) -> Array:
    return ~a if a.dtype == bool else -a


def stored(a: Array) -> Array:
    """`a`, written to memory, or XLA would recompute it for each entry of a larger array.

    Only a call can carry the hint, and XLA removes a call that does nothing. So `a` is negated
    outside the call, and again inside it.
    """
    return computed_once(_flip(~a if a.dtype == bool else -a))


_slice = jax.jit(lax.dynamic_slice, static_argnums=2)


def cached_slice(a: Array, corner: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    """A slice, copied before its next use. Transposing it in place would thrash the cache."""
    return computed_once(_slice(a, corner, shape))


def fused_loop(
    start: Array,
    stop: Array,
    body: Callable[[Fixed, Array, Carry], Carry],
    fixed: Fixed,
    carry: Carry,
) -> Carry:
    """`carry = body(fixed, i, carry)` for i in [start, stop), compiled as a single function.

    XLA's runtime otherwise dispatches each operation of the body, which costs more than small
    arithmetic does. The body must close over nothing; `fusion.py` tells what it may contain.
    """

    @jax.jit
    def loop(start: Array, stop: Array, fixed: Fixed, carry: Carry) -> Carry:
        # XLA aborts the process if such a function has an input that it does not use. So `stop`
        # is made to depend on every input, by adding min(a count of them, 0), which is always 0.
        flags = [
            jnp.real(a.ravel()[0]).astype(bool) for a in jax.tree.leaves((fixed, carry)) if a.size
        ]
        stop += jnp.minimum(sum(flag.astype(stop.dtype) for flag in flags), 0)
        return plain_loop(start, stop, body, fixed, carry)

    # Without the barrier XLA copies constant inputs into the function, which leaves them unused.
    result = loop(*lax.optimization_barrier((start, stop, fixed, carry)))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def plain_loop(
    start: Array,
    stop: Array,
    body: Callable[[Fixed, Array, Carry], Carry],
    fixed: Fixed,
    carry: Carry,
) -> Carry:
    """The same loop with no hint."""
    return lax.fori_loop(start, stop, lambda i, own: body(fixed, i, own), carry)


def probe(options: dict[str, int]) -> None:
    """Compile and run a tiny program with every hint. Raise if that fails."""

    def count(stop: Array) -> Array:
        return fused_loop(0 * stop, stop, lambda _, i, total: stored(total + i), None, stop)

    with jax.default_device("cpu"):
        total = int(jax.jit(count, compiler_options=options)(np.int32(4)))
    if total != 4 + 0 + 1 + 2 + 3:
        raise ArithmeticError("a fused loop gave a wrong sum")
