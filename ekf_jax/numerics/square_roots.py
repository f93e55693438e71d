"""Square roots of covariances, with derivatives that hold where a variance is 0.

There the root's own derivative is infinite, though that of whatever is computed from the
covariance is not. So derivatives are taken at a variance that is only just above 0.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ekf_jax.numerics.arithmetic import diagonal, precise_jvp

# Up to this side, a factorisation that is written out beats the call of a library.
_MOST_WRITTEN_OUT = 16


def least_variances(variances: Array) -> Array:
    """eps² where a variance is 0, and 0 elsewhere. Its inverse square must stay in range."""
    return (variances == 0).astype(variances.dtype) * float(jnp.finfo(variances.dtype).eps) ** 2


@precise_jvp
def deviations(variances: Array) -> Array:
    return jnp.sqrt(variances)


@deviations.defjvp
def _deviations_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(jnp.sqrt, (primals[0] + least_variances(primals[0]),), tangents)


@precise_jvp
def cholesky(P: Array) -> Array:
    """The lower factor of a matrix that is positive definite, but for rows and columns of 0."""
    known = jnp.diag((diagonal(P) == 0).astype(P.dtype))
    return jnp.linalg.cholesky(P + known) - known


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (P,) = primals
    return jax.jvp(jnp.linalg.cholesky, (P + jnp.diag(least_variances(diagonal(P))),), tangents)


@precise_jvp
def cholesky_times(P: Array, z: Array) -> Array:
    """Multiply z by P's Cholesky factor.

    For a small P it is plain arithmetic, which the fast paths can fuse.
    """
    if len(P) > _MOST_WRITTEN_OUT:
        return cholesky(P) @ z
    product = jnp.zeros_like(z)
    for j in range(len(z)):
        column = P[j] * jnp.where(P[j, j] == 0, 0, jax.lax.rsqrt(P[j, j]))
        column = jnp.where(jnp.arange(len(z)) < j, 0, column)
        product, P = product + column * z[j], P - jnp.outer(column, column)
    return product


@cholesky_times.defjvp
def _cholesky_times_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return jax.jvp(lambda P, z: cholesky(P) @ z, primals, tangents)


@precise_jvp
def root_of_sum(S: Array, Q: Array) -> Array:
    """A lower triangular L with L Lᵀ = S Sᵀ + Q, for a semi-definite matrix or diagonal Q."""
    if Q.ndim == 2:
        values, vectors = jnp.linalg.eigh(Q)
        # Rounding in the eigenvectors must not give noise to a variable that has none.
        extra = jnp.where(diagonal(Q)[:, None] == 0, 0, vectors * jnp.sqrt(values.clip(0))[None])
    else:
        extra = jnp.diag(jnp.sqrt(Q))
    return jnp.linalg.qr(jnp.concatenate([S, extra], 1).T, mode="r").T


def _change_of_root(L: Array, S: Array, dS: Array, dQ: Array) -> Array:
    """Find dL from the change in L Lᵀ, which needs no derivative of Q's root or eigenvectors."""

    def whitened(A: Array) -> Array:
        return solve_triangular(L, A, lower=True)

    half = whitened(dS) @ whitened(S).T
    change = half + half.T + whitened(whitened(dQ if dQ.ndim == 2 else jnp.diag(dQ)).T)
    return L @ (jnp.tril(change, -1) + jnp.diag(diagonal(change)) / 2)


@root_of_sum.defjvp
def _root_of_sum_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    S, Q = jax.lax.stop_gradient(primals)
    least = least_variances((S**2).sum(1) + (diagonal(Q) if Q.ndim == 2 else Q))
    L = root_of_sum(jnp.concatenate([S, jnp.diag(jnp.sqrt(least))], 1), Q)
    # A `scan` can strip this rule from a second derivative. That then comes from this term of 0.
    L += _change_of_root(L, S, primals[0] - S, primals[1] - Q)
    return L, _change_of_root(L, primals[0], *tangents)
