"""Quadratic minimisation over a ball, which is also the projection in a matrix's norm."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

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


def _shift_into_ball(
    A: Array, b: Array, radius: Array, first: Array, origin: Array | None = None
) -> _Search:
    """Find the least μ from `first` on with which w = origin + (A + μI)⁻¹(b - μ origin) fits."""

    def improve(search: _Search) -> _Search:
        """Newton's step on 1/|w(μ)| - 1/radius, which is concave: the steps rise to the root."""
        factor = jax.scipy.linalg.cho_factor(_shifted(A, search.mu), lower=True)
        solve = functools.partial(jax.scipy.linalg.cho_solve, factor)
        w = solve(b) if origin is None else origin + solve(b - search.mu * origin)
        slope, norm = -solve(w), jnp.sqrt(w @ w)
        step = jnp.where(norm > radius, (1 - norm / radius) * norm**2 / (w @ slope), 0)
        # After a short step, the tangent of w(μ) gives the root to rounding.
        is_rough = (step * slope) @ (step * slope) > jnp.finfo(A.dtype).eps * norm**2
        return _Search(w + step * slope, search.mu + step, is_rough, search.steps + 1)

    start = varying_like(b, _Search(b, first, jnp.bool_(True), jnp.int32(0)))
    return lax.while_loop(lambda s: s.is_rough & (s.steps < _MAX_STEPS), improve, start)


def implicit_in_ball(
    gradient: Callable[[Array], Array], w: Array, mu: Array, radius: Array, least: ArrayLike = 0
) -> Array:
    """Give derivatives to the minimiser w, over a ball, of the function that has this gradient.

    μ is its multiplier, which is above `least` only if the ball holds w back.
    """

    def conditions(root: Array) -> Array:
        point, shift = root[:-1], root[-1]
        constraint = jnp.where(mu > least, (point @ point - radius**2) / 2, shift - least)
        return jnp.append(gradient(point.reshape(w.shape)).ravel() + shift * point, constraint)

    return implicit(conditions, jnp.append(w, mu))[:-1].reshape(w.shape)


def newton_step_in_ball(
    hessian: Array, gradient: Array, theta: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """The step from a θ in a ball to the least point there of a strictly convex quadratic.

    It also gives the ball's multiplier μ, and the decrease -gradientᵀstep.
    """
    found = _shift_into_ball(hessian, -gradient, radius, jnp.zeros_like(radius), theta)
    step, eps = found.w - theta, jnp.finfo(theta.dtype).eps
    # On the sphere the gradient is large, and its product with the step would be all rounding.
    room = jnp.maximum((1 - 16 * eps) * radius**2 - theta @ theta, 0)
    held_back = jnp.where(found.mu > 0, found.mu * (step @ step + room) / 2, 0)
    return step, found.mu, step @ hessian @ step + held_back


def minimise_in_ball(A: Array, b: Array, radius: Array) -> Array:
    """The w with |w| <= radius that minimises wᵀAw/2 - bᵀw, for A semi-definite and b in its range.

    It is (A + μI)⁻¹b with the least μ >= 0 that brings it into the ball. If A is singular to
    working precision, μ is at least sqrt(eps)·|A|, which picks the shortest minimiser.
    """
    A, b, radius = varying_together((A, b, radius))
    matrix, vector, limit = lax.stop_gradient((A, b, radius))
    least, first = _least_shift(matrix, vector, limit)
    found = _shift_into_ball(matrix, vector, limit, first)
    return implicit_in_ball(lambda w: A @ w - b, found.w, found.mu, radius, least)


def held_in_ball(state: G, radius: Array, has_moved: Array) -> G:
    """The belief with θ projected on the ball, in the norm of P⁻¹.

    A θ that has not moved is left alone.
    """

    def project() -> Array:
        A = inverse(state.covariance / state.variances.max())
        return minimise_in_ball(A, A @ state.theta, radius)

    outside = (state.theta @ state.theta > radius**2) & has_moved
    return dataclasses.replace(state, mean=Sum(lax.cond(outside, project, lambda: state.theta)))
