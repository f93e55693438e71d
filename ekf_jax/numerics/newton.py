"""The penalised batch fit to a history, by Newton's method with a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.exporting import exportable
from ekf_jax.core.pytree import select
from ekf_jax.core.varying import varying_like, varying_together
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.history import (
    Block,
    History,
    gradient_term,
    hessian_term,
    hessian_times_term,
    loss_term,
    squares_term,
)
from ekf_jax.numerics.roots import implicit

_MAX_STEPS = 400
_MAX_HALVINGS = 60
# A start is far off if Newton's step promises to take off this share of the objective.
_FAR = 0.25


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

    def pull(self, theta: Array) -> Array:
        """The penalty's gradient."""
        return (self.precision @ (theta - self.centre).ravel()).reshape(theta.shape)

    def gradient(self, theta: Array) -> Array:
        return self.history.total(gradient_term, (self.family, theta), self.rows) + self.pull(theta)

    def hessian(self, theta: Array) -> Array:
        return self.history.total(hessian_term, (self.family, theta), self.rows) + self.precision

    def hessian_times(self, theta: Array, vector: Array) -> Array:
        """The Hessian at θ times a vector, in d operations a row. It is for one logit."""
        of_rows = self.history.total(hessian_times_term, (self.family, theta, vector), self.rows)
        return of_rows + self.precision @ vector


class _Expansion(NamedTuple):
    """The objective around θ: its value, Newton's step, and the decrease which that promises."""

    theta: Array
    value: Array
    direction: Array
    promised: Array

    @classmethod
    def at(cls, objective: Objective, theta: Array) -> "_Expansion":
        """Expand the objective in one pass over the rows."""
        parameters = objective.family, theta
        loss, gradient, hessian = objective.history.total(_all_terms, parameters, objective.rows)
        gradient = (gradient + objective.pull(theta)).ravel()
        factor = jax.scipy.linalg.cho_factor(hessian + objective.precision, lower=True)
        direction = -jax.scipy.linalg.cho_solve(factor, gradient)
        value = loss + objective.penalty(theta)
        return cls(theta, value, direction.reshape(theta.shape), -gradient @ direction)

    def promises_under(self, share: float) -> Array:
        """Whether the step promises less than this share of the value."""
        return self.promised <= share * (1 + abs(self.value))

    def along(self, length: Array) -> Array:
        return self.theta + length * self.direction

    def accepts(self, length: Array, reached: Array) -> Array:
        """Whether a step of this length has kept enough of its promise."""
        return reached <= self.value - 1e-4 * length * self.promised


def _all_terms(parameters: tuple[Family, Array], rows: Block) -> tuple[Array, ...]:
    return tuple(term(parameters, rows) for term in (loss_term, gradient_term, hessian_term))


class _Search(NamedTuple):
    best: _Expansion
    length: Array  # Of the next step from there.
    steps: Array


def minimise(objective: Objective, start: Array) -> tuple[Array, Array]:
    """The minimiser, with implicit derivatives, and whether it was reached.

    It is reached when the decrease that Newton's step promises is below the rounding of the
    objective. That last step is then taken in full, which about doubles the correct digits.
    """
    objective, start = varying_together((objective, start))
    fixed, start = lax.stop_gradient((objective, start))
    rounding, shortest = 64 * float(jnp.finfo(start.dtype).eps), 2.0**-_MAX_HALVINGS
    is_warm = (start != fixed.centre).any()

    def step(search: _Search) -> _Search:
        best, length, steps = search
        # A warm start that a new row contradicts can be far worse than the centre.
        tries_centre = (steps == 1) & is_warm & ~best.promises_under(_FAR)
        trial = _Expansion.at(fixed, jnp.where(tries_centre, fixed.centre, best.along(length)))
        # Near the minimum, a long sum's rounding can hide a decrease. The gradient still shows it.
        is_closing_in = best.promises_under(rounding**0.5) & (trial.promised < best.promised / 4)
        is_lower = is_closing_in | best.accepts(length, trial.value)
        is_accepted = (steps == 0) | (length < 1) | is_lower
        moves = jnp.where(tries_centre, ~(best.value <= trial.value), is_accepted)

        def halve(line: tuple[Array, Array]) -> tuple[Array, Array]:
            half = line[0] / 2
            return half, best.accepts(half, fixed.value(best.along(half)))

        first = varying_like(start, (jnp.ones_like(length), moves | tries_centre))
        length, _ = lax.while_loop(lambda line: ~line[1] & (line[0] > shortest), halve, first)
        return _Search(select(moves, trial, best), length, steps + 1)

    def goes_on(search: _Search) -> Array:
        can_move = (search.length > shortest) & (search.steps < _MAX_STEPS)
        return (search.steps == 0) | (can_move & ~search.best.promises_under(rounding))

    one = jnp.ones((), start.dtype)
    first = _Search(_Expansion(start, one, jnp.zeros_like(start), one), one, jnp.int32(0))
    best = lax.while_loop(goes_on, step, varying_like(start, first)).best
    converged = best.promises_under(rounding) & jnp.isfinite(best.value)
    theta = jnp.where(converged, best.along(one), best.theta)
    return implicit(objective.gradient, theta), converged


@exportable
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
