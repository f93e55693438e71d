"""Quadratic minimisation over a ball, which is also the projection in a matrix's norm."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.varying import varying_like, varying_together
from ekf_jax.numerics.arithmetic import Sum, inverse
from ekf_jax.numerics.gaussian import G
from ekf_jax.numerics.roots import implicit

_MAX_STEPS = 100


class _Search(NamedTuple):
    w: Array
    mu: Array
    is_rough: Array
    steps: Array


def _shifted(A: Array, mu: Array) -> Array:
    return A + mu * jnp.eye(len(A), dtype=A.dtype)


def _least_shift(A: Array, b: Array, radius: Array) -> tuple[Array, Array]:
    """The least μ that is allowed, and a μ from there on that is not beyond the root."""
    eps = jnp.finfo(A.dtype).eps
    size, length = jnp.sqrt(A.ravel() @ A.ravel()), jnp.sqrt(b @ b)
    if_singular = jnp.where(size > 0, jnp.sqrt(eps) * size, 1)
    # By Jensen's inequality, |(A + μI)⁻¹b| >= |b| / (μ + bᵀAb/|b|²).
    low = jnp.where(length > 0, length / radius - b @ A @ b / length**2, 0)

    def floor() -> Array:
        is_regular = jnp.linalg.cholesky(_shifted(A, -len(A) * eps * size))[-1, -1] > 0
        return jnp.where(is_regular, 0, if_singular)

    least = lax.cond(low > if_singular, lambda: jnp.zeros_like(low), floor)
    return least, jnp.maximum(low, least)


def minimise_in_ball(A: Array, b: Array, radius: Array) -> Array:
    """The w with |w| <= radius that minimises wᵀAw/2 - bᵀw, for A semi-definite and b in its range.

    It is (A + μI)⁻¹b with the least μ >= 0 that brings it into the ball. If A is singular to
    working precision, μ is at least sqrt(eps)·|A|, which picks the shortest minimiser.
    """
    A, b, radius = varying_together((A, b, radius))
    matrix, vector, limit = lax.stop_gradient((A, b, radius))
    least, first = _least_shift(matrix, vector, limit)

    def improve(search: _Search) -> _Search:
        """Newton's step on 1/|w(μ)| - 1/radius, which is concave: the steps rise to the root."""
        factor = jax.scipy.linalg.cho_factor(_shifted(matrix, search.mu), lower=True)
        w = jax.scipy.linalg.cho_solve(factor, vector)
        slope, norm = -jax.scipy.linalg.cho_solve(factor, w), jnp.sqrt(w @ w)
        step = jnp.where(norm > limit, (1 - norm / limit) * norm**2 / (w @ slope), 0)
        # After a short step, the tangent of w(μ) gives the root to rounding.
        is_rough = (step * slope) @ (step * slope) > jnp.finfo(A.dtype).eps * norm**2
        return _Search(w + step * slope, search.mu + step, is_rough, search.steps + 1)

    start = varying_like(b, _Search(vector, first, jnp.bool_(True), jnp.int32(0)))
    found = lax.while_loop(lambda s: s.is_rough & (s.steps < _MAX_STEPS), improve, start)

    def conditions(root: Array) -> Array:
        w, mu = root[:-1], root[-1]
        constraint = jnp.where(found.mu > least, (w @ w - radius**2) / 2, mu - least)
        return jnp.append(A @ w + mu * w - b, constraint)

    return implicit(conditions, jnp.append(found.w, found.mu))[:-1]


def held_in_ball(state: G, radius: Array, has_moved: Array) -> G:
    """The belief with θ projected on the ball, in the norm of P⁻¹.

    A θ that has not moved is left alone.
    """

    def project() -> Array:
        A = inverse(state.covariance / state.variances.max())
        return minimise_in_ball(A, A @ state.theta, radius)

    outside = (state.theta @ state.theta > radius**2) & has_moved
    return dataclasses.replace(state, mean=Sum(lax.cond(outside, project, lambda: state.theta)))
