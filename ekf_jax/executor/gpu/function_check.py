"""Tries the functions that a kernel uses, one by one, on the device that will run it.

A few steps of a filter hide a slight error in `exp` among their rounding errors, and under a wide
prior a large one too. Here each result stands alone, so it can be held to nearly all its digits.
The device must also compile and launch a kernel for it, before any program depends on one.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax import tracing
from ekf_jax.executor.gpu import functions
from ekf_jax.executor.gpu.back_ends import THREADS
from ekf_jax.executor.gpu.kernel import Tables
from ekf_jax.executor.gpu.thread import Use, thread_of
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.parallel import capability
from ekf_jax.executor.parallel.capability import BackEnd
from ekf_jax.executor.parallel.threads import in_fresh_thread

_POINTS = 4 * THREADS
_MOST_OPERANDS = 3
_ODD_FLOATS = (0.0, -0.0, np.inf, -np.inf, np.nan, 1.0, -1.0, 0.5, -0.5, 2.0, -3.0)
_ODD_WHOLE_NUMBERS = (0, 1, -1, 2, 7, -7, 31, 32, 63, 64)

# By the name of their dtype.
Operands = dict[str, Array]


def operands_of(dtype: np.dtype) -> np.ndarray:
    """Operands to try, a row for each point: all pairs of odd values, and then usual ones."""
    random, shape = np.random.default_rng(0), (_POINTS, _MOST_OPERANDS)
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    if dtype.kind == "f":
        values = random.choice([-1, 1], shape) * 10 ** random.uniform(-4, 2, shape)
        odd = np.array(_ODD_FLOATS)
    else:
        limits = np.iinfo(dtype)
        values = random.integers(limits.min, limits.max, shape, dtype)
        values >>= random.integers(0, limits.bits, shape, dtype)
        ends = np.array([limits.min, limits.max], dtype)
        odd = np.append(np.array(_ODD_WHOLE_NUMBERS).astype(dtype), ends)
    values[: len(odd) ** 2, :2] = [*itertools.product(odd, odd)]
    return values.astype(dtype)


def _as_in_xla(use: Use, operands: Operands) -> Array:
    arguments = [operands[dtype.name][place] for place, dtype in enumerate(use.operands)]
    if use.name in functions.CASTS:
        return getattr(lax, use.name)(*arguments, use.result)
    if use.name == "one_minus_square":  # It has no public name.
        return (1 - arguments[0]) * (1 + arguments[0])
    return (getattr(lax, f"bitwise_{use.name}", None) or getattr(lax, use.name))(*arguments)


def _both(uses: Sequence[Use], back_end: BackEnd, operands: Operands) -> list[tuple[Array, Array]]:
    """Compute each use in a kernel and in XLA.

    The kernel runs a step whose settings are the operands, and whose carry takes the results.
    """

    def step(operands: Operands, *_: object) -> list[Array]:
        return [_as_in_xla(use, operands) for use in uses]

    blank = [jnp.zeros(_POINTS, use.result) for use in uses]
    first = jax.tree.map(lambda a: a[0], (operands, blank))
    tables = Tables(thread_of(Traced.of(step, *first, np.int32(0)), None), back_end)
    packed = tables.pack(jax.tree.leaves((operands, blank)))
    ours = tables.unpack(tables.advance(jnp.int32(0), jnp.int32(1), packed), blank)
    return list(zip(ours, jax.vmap(step)(operands), strict=True))


def results(uses: tuple[Use, ...], back_end: BackEnd) -> list[tuple[np.ndarray, np.ndarray]]:
    """The results of a kernel and of XLA for each use, on `operands_of` its dtypes."""
    dtypes = {dtype for use in uses for dtype in use.operands}
    operands = {dtype.name: operands_of(dtype) for dtype in dtypes}
    function = functools.partial(_both, uses, back_end)
    return jax.device_get(tracing.cache_entry((_both, uses, back_end), function, ()).code(operands))


def agree(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Whether two results agree at each point, to within 0.007% in float32.

    `pow` and `erfc` may rightly be off by a fifth of that.
    """
    if theirs.dtype.kind != "f":
        return ours == theirs
    info = np.finfo(theirs.dtype)  # Some devices take the very smallest numbers for 0.
    return np.isclose(ours, theirs, rtol=info.eps**0.6, atol=1000 * info.tiny, equal_nan=True)


def check(uses: tuple[Use, ...], back_end: BackEnd) -> None:
    """Raise if one of these functions is wrong in a kernel.

    Without a device, nothing can be tried.
    """
    device, x64 = capability.device_for(back_end), tracing.setting("enable_x64")
    if device is None or not uses:
        return

    def on_the_device() -> list[tuple[np.ndarray, np.ndarray]]:
        with jax.default_device(device), jax.enable_x64(x64):
            return results(uses, back_end)

    for use, (ours, theirs) in zip(uses, in_fresh_thread(on_the_device), strict=True):
        if not (is_right := agree(ours, theirs)).all():
            at = is_right.argmin()
            given = (operands_of(dtype)[at, place] for place, dtype in enumerate(use.operands))
            raise ArithmeticError(
                f"its {use.name}({', '.join(map(str, given))}) in {use.operands[-1]} "
                f"is {ours[at]!s}, and not {theirs[at]!s}"
            )
