"""The penalised batch fit to a history, by Newton's method with a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.varying import varying_like, varying_together
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.history import History, gradient_term, hessian_term, loss_term, squares_term
from ekf_jax.numerics.roots import implicit

_MAX_STEPS = 200
_MAX_HALVINGS = 60


class Objective(NamedTuple):
    """The loss of the first `rows` rows, plus (θ - centre)ᵀ precision (θ - centre) / 2."""

    family: Family
    history: History
    rows: Array
    centre: Array
    precision: Array

    def loss(self, theta: Array) -> Array:
        return self.history.total(loss_term, (self.family, theta), self.rows)

    def penalty(self, theta: Array) -> Array:
        offset = (theta - self.centre).ravel()
        return offset @ self.precision @ offset / 2

    def value(self, theta: Array) -> Array:
        return self.loss(theta) + self.penalty(theta)

    def gradient(self, theta: Array) -> Array:
        pull = (self.precision @ (theta - self.centre).ravel()).reshape(theta.shape)
        return self.history.total(gradient_term, (self.family, theta), self.rows) + pull

    def hessian(self, theta: Array) -> Array:
        return self.history.total(hessian_term, (self.family, theta), self.rows) + self.precision


class _Search(NamedTuple):
    theta: Array
    value: Array
    converged: Array
    stuck: Array
    steps: Array


def minimise(objective: Objective, start: Array) -> tuple[Array, Array]:
    """The minimiser, with implicit derivatives, and whether it was reached.

    It is reached when the decrease that Newton's step promises is below the rounding of the
    objective. That last step is then taken in full, which about doubles the correct digits.
    """
    objective, start = varying_together((objective, start))
    fixed, start = lax.stop_gradient((objective, start))
    rounding = 64 * jnp.finfo(start.dtype).eps

    def step(search: _Search) -> _Search:
        theta, value = search.theta, search.value
        gradient = fixed.gradient(theta).ravel()
        factor = jax.scipy.linalg.cho_factor(fixed.hessian(theta), lower=True)
        direction = -jax.scipy.linalg.cho_solve(factor, gradient).reshape(theta.shape)
        promised = -gradient @ direction.ravel()
        converged = promised <= rounding * (1 + abs(value))

        def acceptable(length: Array, reached: Array) -> Array:
            return converged | (reached <= value - 1e-4 * length * promised)

        def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            return trial[0] / 2, fixed.value(theta + trial[0] / 2 * direction)

        length, reached = lax.while_loop(
            lambda trial: ~acceptable(*trial) & (trial[0] > 2.0**-_MAX_HALVINGS),
            halve,
            (jnp.ones_like(value), fixed.value(theta + direction)),
        )
        moved = acceptable(length, reached)
        theta = jnp.where(moved, theta + length * direction, theta)
        return _Search(theta, reached, converged, ~moved, search.steps + 1)

    # A warm start that a new row contradicts can be far worse than the centre.
    warm, cold = fixed.value(start), fixed.value(fixed.centre)
    start, no = jnp.where(warm <= cold, start, fixed.centre), jnp.bool_(False)
    found = lax.while_loop(
        lambda s: ~s.converged & ~s.stuck & (s.steps < _MAX_STEPS),
        step,
        varying_like(start, _Search(start, jnp.fmin(warm, cold), no, no, jnp.int32(0))),
    )
    return implicit(objective.gradient, found.theta), found.converged


class BestFit(NamedTuple):
    """The best fixed θ in hindsight.

    Attributes:
        theta: The minimiser.
        loss: Its total loss, without the penalty.
        converged: Whether Newton's method reached it.
    """

    theta: Array
    loss: Array
    converged: Array


@full_precision
def best_fit(family: Family, history: History, rows: Array, start: Array | None = None) -> BestFit:
    """The fit to the first `rows` rows, under a penalty that matters only if they are separable.

    It is λ/2 Σ_j θ_j² mean(x_j²), which does not depend on units: λ is 1e-8 in float64, and
    1e-3 in float32.
    """
    squares, weight = history.total(squares_term, None, rows)
    scale = jnp.where(squares > 0, squares / jnp.where(weight > 0, weight, 1), 1)
    centre = jnp.zeros((*family.shape, len(scale)), scale.dtype)
    penalty = (1e-8 if scale.dtype == jnp.float64 else 1e-3) * jnp.broadcast_to(scale, centre.shape)
    objective = Objective(family, history, rows, centre, jnp.diag(penalty.ravel()))
    theta, converged = minimise(objective, centre if start is None else start)
    return BestFit(theta, objective.loss(theta), converged)
