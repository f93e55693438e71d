"""Small pieces of careful floating-point arithmetic."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ekf_jax.core.pytree import known_by_name, node

P = ParamSpec("P")
R = TypeVar("R")

# Up to this side, transposing a matrix takes less time than a second product with it.
LARGEST_TRANSPOSED = 96


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Keep GPUs from rounding the operands of the function's float32 products to TF32."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


class precise_jvp(jax.custom_jvp[R]):
    """A `jax.custom_jvp` whose rule has `full_precision`.

    JAX traces a rule only when it differentiates, by which time the caller's precision is gone.
    """

    def defjvp(self, jvp: Any, symbolic_zeros: bool = False) -> Any:
        return super().defjvp(full_precision(jvp), symbolic_zeros)


def times_both_sides(x: Array, matrix: Array) -> Array:
    """x times the matrix's symmetric part, for a row or for several."""
    if x.ndim == 2 and len(matrix) <= LARGEST_TRANSPOSED:
        return x @ symmetric(matrix)
    return (x / 2) @ matrix + (matrix @ (x / 2) if x.ndim == 1 else (x / 2) @ matrix.T)


@precise_jvp
def times_symmetric(x: Array, P: Array) -> Array:
    """x P, with a derivative that reads P's tangent from both sides.

    A filter never damps an asymmetry. With one side alone, the rounding of a long run would swamp
    the derivatives in its prior and in its first rows.
    """
    return x @ P


def _times_symmetric_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, P), (dx, dP) = primals, tangents
    terms = [] if isinstance(dx, SymbolicZero) else [dx @ P]
    if not isinstance(dP, SymbolicZero):
        term = times_both_sides(x, dP)
        # A product is stored. Otherwise reverse mode computes a row's cotangent again for each
        # entry of P, and takes twice as long.
        terms.append(term @ jnp.eye(len(P), dtype=term.dtype) if x.ndim == 1 else term)
    return times_symmetric(x, P), sum(terms[1:], terms[0])


times_symmetric.defjvp(_times_symmetric_derivative, symbolic_zeros=True)


def _rows_times_blocks(x: Array, P: Array) -> Array:
    """(I ⊗ x) Pᵀ, as one product with a vector, which a fused loop can hold."""
    return (P.reshape(-1, len(x)) @ x).reshape(len(P), -1).T


@precise_jvp
def times_blocks(x: Array, P: Array) -> Array:
    """(I ⊗ x) P, for a symmetric P made of blocks of x's size. It is as `times_symmetric` is."""
    return _rows_times_blocks(x, P)


def _times_blocks_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, P), (dx, dP) = primals, tangents
    terms = [] if isinstance(dx, SymbolicZero) else [_rows_times_blocks(dx, P)]
    if not isinstance(dP, SymbolicZero):
        terms.append(_rows_times_blocks(x / 2, dP) + (x / 2) @ dP.reshape(-1, len(x), len(P)))
    return times_blocks(x, P), sum(terms[1:], terms[0])


times_blocks.defjvp(_times_blocks_derivative, symbolic_zeros=True)


def times_each(factors: Array, vector: Array) -> Array:
    """The vector times a number; or times each of several, along a first axis."""
    return jnp.outer(factors, vector) if factors.ndim else vector * factors


def all_finite(a: Array) -> Array:
    """Whether every entry is finite.

    On a CPU, a large array of numbers is summed many times as fast as one of flags.
    """
    return jnp.isfinite(a).all() if a.size < 1024 else (a * 0).sum() == 0


def magnitude(x: Array) -> Array:
    """|x|, with the derivative 1 at 0."""
    return jnp.where(x < 0, -x, x)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 instead of infinity at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def symmetric(matrix: Array) -> Array:
    """The symmetric part, over the last two axes."""
    return matrix / 2 + jnp.swapaxes(matrix, -1, -2) / 2


@jax.jit
@known_by_name
def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, exactly symmetric; NaN if it is not one."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    return symmetric(root.T @ root)


def diagonal(matrix: Array) -> Array:
    """The diagonal of the last two axes, without the gather of `jnp.diagonal`."""
    entries = jax.lax.collapse(matrix, matrix.ndim - 2)
    return jax.lax.slice_in_dim(entries, 0, None, matrix.shape[-1] + 1, axis=-1)


def first_largest(values: Array) -> Array:
    """The index of a vector's first largest entry: `argmax`, in plain arithmetic."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.where(values == values.max(), index, len(values)).min()


def is_largest(values: Array) -> Array:
    """A mask of a vector's first largest entry, by which that is read without a gather."""
    return jnp.arange(len(values), dtype=jnp.int32) == first_largest(values)


def log_sum_exp(values: Array) -> Array:
    """ln Σ exp(values) over the first axis, without overflow."""
    top = jax.lax.stop_gradient(values.max(0))
    return top + jnp.log(jnp.exp(values - top[None]).sum(0))


def laid_over(corner: Array, larger: Array) -> Array:
    """A copy of `larger`, with `corner` in place of its first entries along every axis."""
    return jax.lax.dynamic_update_slice(larger, corner, (0,) * corner.ndim)


@node
class Sum:
    """A running sum. With an `error` term it is Kahan's, and keeps increments below one ulp."""

    value: Array
    error: Array | None = None

    @classmethod
    def of(cls, value: Array, *, compensated: bool = True) -> Self:
        return cls(value, jnp.zeros_like(value) if compensated else None)

    def add(self, increment: Array) -> "Sum":
        if self.error is None:
            return Sum(self.value + increment)
        increment = increment - self.error
        value = self.value + increment
        return Sum(value, (value - self.value) - increment)

    def scale(self, factor: Array) -> "Sum":
        return jax.tree.map(lambda a: a * factor, self)

    def laid_over(self, larger: "Sum") -> "Sum":
        return jax.tree.map(laid_over, self, larger)
