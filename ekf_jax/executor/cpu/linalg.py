"""Small linear algebra as loops of plain arithmetic, which a fused loop can hold."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ekf_jax.executor.cpu.fusion import MAX_MATRIX
from ekf_jax.executor.cpu.hints import computed_once, stored
from ekf_jax.executor.jaxpr import unrolled
from ekf_jax.executor.jaxpr.operations import terms
from ekf_jax.executor.jaxpr.rewrite import aval, shapes
from ekf_jax.numerics.arithmetic import symmetric
from ekf_jax.numerics.noise import pairs_at

# Up to this side, calling a library for a matrix costs more than its arithmetic.
MAX_SMALL = 20
# A larger product of matrices is written out if its sums have at most this many terms.
_FEW_TERMS = 5
# LLVM unrolls a loop of up to 32 turns into scalar code, and vectorises a longer one.
_SCALAR_LOOPS, _VECTOR_LOOP = range(8, 33), 40
# A matrix's rows of these lengths are worth padding to that.
_SCALAR_ROWS = range(13, 33)


def _row(a: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(a, i, keepdims=False)


def _cholesky(A: Array) -> Array:
    index = jnp.arange(len(A), dtype=jnp.int32)

    def eliminate(rest: Array, i: Array) -> tuple[Array, Array]:
        row = _row(rest, i)
        column = jnp.where(index >= i, row / jnp.sqrt(_row(row, i)), 0)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, A.T, index)[1].T


def _triangular_solve(lower: bool, transposed: bool, A: Array, B: Array) -> Array:
    def substitute(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        i, column = step
        row = _row(rest, i) / _row(column, i)
        return rest - jnp.outer(column, row), row

    steps = jnp.arange(len(A), dtype=jnp.int32), A if transposed else A.T
    return lax.scan(substitute, B, steps, reverse=lower == transposed)[1]


def _inverts_small_matrix(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is `arithmetic.inverse`. What a derivative makes of it has more parts."""
    arrays = [*map(aval, (*eqn.invars, *eqn.outvars))]
    is_plain = eqn.params.get("name") == "ekf_jax.inverse" and [a.ndim for a in arrays] == [2, 2]
    return is_plain and 0 < arrays[0].shape[0] <= MAX_SMALL


def _inverse(A: Array) -> Array:
    """Invert by the sweep operator: one loop, where Cholesky's way takes three."""
    size = len(A)
    width = _VECTOR_LOOP if size in _SCALAR_ROWS else size
    index = jnp.arange(width, dtype=jnp.int32)

    def sweep(i: Array, A: Array) -> Array:
        row, is_other = _row(A, i), index != i
        pivot = _row(row, i)
        line = stored(jnp.where(is_other, row, -1))
        scaled = stored(line * (1 / jnp.where(pivot > 0, pivot, jnp.nan)))
        kept = jnp.where(is_other[:size, None] & is_other[None], A, 0)
        return kept - jnp.outer(line[:size], scaled)

    padded = jnp.pad(symmetric(A), ((0, 0), (0, width - size)))
    return -symmetric(lax.fori_loop(jnp.int32(0), jnp.int32(size), sweep, padded)[:, :size])


def _by_rows(summed: tuple[tuple[int], tuple[int]], A: Array, B: Array) -> Array:
    """A matrix product as matrix-vector products, which XLA compiles in line."""
    (axis_a,), (axis_b,) = summed
    return lax.map(lambda row: jnp.tensordot(B, row, (axis_b, 0)), A if axis_a else A.T)


def _in_vectors(dtype: np.dtype, key: Array, step: Array, counter: Array) -> Array:
    """Draw a step's random numbers in a vectorised loop. It is quicker to draw too many."""
    longer = jnp.arange(_VECTOR_LOOP, dtype=counter.dtype)
    return computed_once(pairs_at(key, step, longer, dtype))[: len(counter)]


def small_in_line(eqn: core.JaxprEqn) -> Callable[..., Array] | None:
    """Loops of plain arithmetic in place of library calls that give a small matrix.

    Short reductions are unrolled too: nested in a fused loop, they can take minutes to compile.
    """
    name, params = eqn.primitive.name, eqn.params
    if name in unrolled.REDUCTIONS and 0 < terms(eqn) <= MAX_SMALL:
        return lambda a: computed_once(unrolled.written_out(eqn)(a))
    if _inverts_small_matrix(eqn):
        return _inverse
    if name == "jit" and params["name"] == "pairs_at" and shapes(eqn)[2].size in _SCALAR_LOOPS:
        return functools.partial(_in_vectors, np.finfo(aval(eqn.outvars[0]).dtype).dtype)
    if name not in ("cholesky", "triangular_solve", "dot_general"):
        return None
    result = aval(eqn.outvars[0])
    plain = all(
        a.ndim == 2 and a.dtype == result.dtype and a.size <= MAX_MATRIX
        for a in (*shapes(eqn), result)
    )
    if not plain or result.dtype.kind != "f" or not result.size:
        return None
    if max(result.shape) > MAX_SMALL:
        if name != "dot_general" or not 0 < terms(eqn) <= _FEW_TERMS:
            return None
        return lambda a, b: stored(unrolled.written_out(eqn)(a, b))
    if name == "cholesky":
        return _cholesky
    if name == "dot_general":
        summed = params["dimension_numbers"][0]
        return functools.partial(_by_rows, summed) if len(summed[0]) == 1 else None
    if params["left_side"] and not params["unit_diagonal"]:
        return functools.partial(_triangular_solve, params["lower"], params["transpose_a"])
    return None
