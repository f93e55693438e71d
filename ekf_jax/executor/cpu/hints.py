"""Hints to XLA's CPU back end. They are experimental, so they are kept here and nowhere else."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.executor.fallback import first_line, warn_once
from ekf_jax.executor.parallel import hardware
from ekf_jax.executor.parallel.threads import in_fresh_thread

Fixed = TypeVar("Fixed")
Carry = TypeVar("Carry")

# Accepted only by an outermost `jit`, and only on CPU.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# XLA divides an operation on 512 KiB or more among threads, and a fused loop cannot start threads.
MAX_FUSED_BYTES = 400_000


def _hinted(result: Carry, **hints: str) -> Carry:
    # Imported here, so that a JAX without it still has the paths for a GPU.
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, **hints)


def computed_once(result: Array) -> Array:
    """Keep XLA from repeating the jitted call that gave `result` inside each of its users."""
    return _hinted(result, inlineable="false")


@jax.jit
def _flip(a: Array) -> Array:
    return ~a if a.dtype == bool else -a


def stored(a: Array) -> Array:
    """Make XLA write an array to memory, and not recompute it for each entry of a larger one.

    Only a call can carry the hint, and XLA removes a call that does nothing. So `a` is negated
    outside the call, and again inside it.
    """
    return computed_once(_flip(~a if a.dtype == bool else -a))


_slice = jax.jit(lax.dynamic_slice, static_argnums=2)


def cached_slice(a: Array, corner: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    """Copy a slice before its next use. Transposing it in place would thrash the cache."""
    return computed_once(_slice(a, corner, shape))


def fused_loop(
    start: Array,
    stop: Array,
    body: Callable[[Fixed, Array, Carry], Carry],
    fixed: Fixed,
    carry: Carry,
) -> Carry:
    """Run `carry = body(fixed, i, carry)` for i in [start, stop), compiled as one function.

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
    return _hinted(result, xla_cpu_small_call="true", inlineable="false")


def plain_loop(
    start: Array,
    stop: Array,
    body: Callable[[Fixed, Array, Carry], Carry],
    fixed: Fixed,
    carry: Carry,
) -> Carry:
    """Run the loop of `fused_loop` as an ordinary `fori_loop`."""
    return lax.fori_loop(start, stop, lambda i, current: body(fixed, i, current), carry)


def probe(options: dict[str, int]) -> None:
    """Compile and run a tiny program with every hint. Raise if that fails."""

    def count(stop: Array) -> Array:
        return fused_loop(0 * stop, stop, lambda _, i, total: stored(total + i), None, stop)

    four = jax.device_put(np.int32(4), hardware.a_cpu())
    if int(jax.jit(count, compiler_options=options)(four)) != 4 + 0 + 1 + 2 + 3:
        raise ArithmeticError("a fused loop gave a wrong sum")


class Usable(NamedTuple):
    """Which of the hints this JAX has.

    `missing` says why a CPU has no fast paths, if it has none.
    """

    missing: str | None
    options: dict[str, int]


def _usable() -> tuple[Usable, str | None]:
    """Probe the hints, and say what to tell the user.

    Any error counts: it is JAX that has changed.
    """
    try:
        try:
            probe(WIDE_VECTORS)
            return Usable(None, WIDE_VECTORS), None
        except Exception as error:
            probe({})
            notice = f"refuses a compiler option ({first_line(error)}), so work may be slower"
            return Usable(None, {}), notice
    except Exception as error:
        lack = f"lacks what the fast paths on a CPU need ({first_line(error)})"
        return Usable(f"this JAX {lack}", {}), f"{lack}, so the plain path is taken there"


@functools.cache
def usable() -> Usable:
    """Find out, once, which hints this JAX has.

    Ask only for work that goes to a CPU, since JAX may have been told to use none.
    """
    found, notice = in_fresh_thread(_usable)
    if notice is not None:
        warn_once("probe", f"JAX {jax.__version__} {notice}")
    return found
