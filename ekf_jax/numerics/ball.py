"""Quadratic minimisation over a ball, which is also the projection in a matrix's norm."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.numerics.arithmetic import Sum, inverse
from ekf_jax.numerics.gaussian import G
from ekf_jax.numerics.roots import implicit

_MAX_STEPS = 100


def minimise_in_ball(A: Array, b: Array, radius: Array) -> Array:
    """The w with |w| <= radius that minimises wᵀAw/2 - bᵀw, for A semi-definite and b in its range.

    It is (A + μI)⁻¹b with the least μ >= 0 that brings it into the ball. If A is singular to
    working precision, μ is at least sqrt(eps)·|A|, which picks the shortest minimiser.
    """
    eps = jnp.finfo(A.dtype).eps
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(A))
    rotated, limit = lax.stop_gradient((b @ vectors, radius))
    singular = values[0] <= len(A) * eps * values[-1]
    floor = jnp.where(singular, jnp.where(values[-1] > 0, jnp.sqrt(eps) * values[-1], 1), 0)

    def newton_step(mu: Array) -> Array:
        """Newton's step on 1/|w(μ)| - 1/radius, which is concave: the steps rise to the root."""
        w = rotated / (values + mu)
        norm = jnp.linalg.norm(w)
        return jnp.where(norm > limit, (norm / limit - 1) * norm**2 / (w @ (w / (values + mu))), 0)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        mu, step, count = carry
        return (step > eps * (mu + values[0])) & (count < _MAX_STEPS)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mu, step, count = carry
        return mu + step, newton_step(mu + step), count + 1

    mu = lax.while_loop(unfinished, improve, (floor, newton_step(floor), jnp.int32(0)))[0]
    on_sphere = mu > floor

    def solution(mu: Array) -> Array:
        return jnp.linalg.solve(A + mu * jnp.eye(len(A), dtype=A.dtype), b)

    def condition(mu: Array) -> Array:
        return jnp.where(on_sphere, (solution(mu) ** 2).sum() - radius**2, mu - floor)

    return solution(implicit(condition, mu))


def held_in_ball(state: G, radius: Array, has_moved: Array) -> G:
    """The belief with θ projected on the ball, in the norm of P⁻¹.

    A θ that has not moved is left alone.
    """

    def project() -> Array:
        A = inverse(state.covariance / state.variances.max())
        return minimise_in_ball(A, A @ state.theta, radius)

    outside = (state.theta @ state.theta > radius**2) & has_moved
    return dataclasses.replace(state, mean=Sum(lax.cond(outside, project, lambda: state.theta)))
