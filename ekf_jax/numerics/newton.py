"""The penalised batch fit to a history, by Newton's method with a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.exporting import exportable
from ekf_jax.core.pytree import select
from ekf_jax.core.varying import varying_like, varying_together
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.ball import implicit_in_ball, newton_step_in_ball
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
    multiplier: Array | None  # Of the ball, if the step must stay in one.

    @classmethod
    def at(cls, objective: Objective, theta: Array, radius: Array | None) -> "_Expansion":
        """Expand the objective in one pass over the rows."""
        parameters = objective.family, theta
        loss, gradient, hessian = objective.history.total(_all_terms, parameters, objective.rows)
        gradient = (gradient + objective.pull(theta)).ravel()
        hessian, value = hessian + objective.precision, loss + objective.penalty(theta)
        if radius is None:
            factor = jax.scipy.linalg.cho_factor(hessian, lower=True)
            direction = -jax.scipy.linalg.cho_solve(factor, gradient)
            mu, promised = None, -gradient @ direction
        else:
            direction, mu, promised = newton_step_in_ball(hessian, gradient, theta.ravel(), radius)
        return cls(theta, value, direction.reshape(theta.shape), promised, mu)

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


def minimise(
    objective: Objective, start: Array, radius: Array | None = None
) -> tuple[Array, Array]:
    """The minimiser, with implicit derivatives, and whether it was reached.

    It is reached when the decrease that Newton's step promises is below the rounding of the
    objective. That last step is then taken in full, which about doubles the correct digits.
    With a `radius` it is the minimiser in that ball, which must hold the start and the centre.
    """
    objective, start, radius = varying_together((objective, start, radius))
    fixed, start, limit = lax.stop_gradient((objective, start, radius))
    rounding, shortest = 64 * float(jnp.finfo(start.dtype).eps), 2.0**-_MAX_HALVINGS
    is_warm = (start != fixed.centre).any()

    def step(search: _Search) -> _Search:
        best, length, steps = search
        # A warm start that a new row contradicts can be far worse than the centre.
        tries_centre = (steps == 1) & is_warm & ~best.promises_under(_FAR)
        point = jnp.where(tries_centre, fixed.centre, best.along(length))
        trial = _Expansion.at(fixed, point, limit)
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
    blank = _Expansion(start, one, jnp.zeros_like(start), one, None if radius is None else one)
    first = _Search(blank, one, jnp.int32(0))
    best = lax.while_loop(goes_on, step, varying_like(start, first)).best
    converged = best.promises_under(rounding) & jnp.isfinite(best.value)
    theta = jnp.where(converged, best.along(one), best.theta)
    if radius is None or best.multiplier is None:
        return implicit(objective.gradient, theta), converged
    theta = jnp.where(radius > 0, theta, jnp.nan)  # A radius that is traced has not been checked.
    theta = implicit_in_ball(objective.gradient, theta, best.multiplier, radius)
    return theta, converged & (radius > 0)


@exportable
class BestFit(NamedTuple):
    """The best fixed θ in hindsight.

    Attributes:
        theta: The minimiser.
        loss: Its total loss, with the penalty of `prior_variance` if that is given.
        converged: Whether Newton's method reached it.
    """

    theta: Array
    loss: Array
    converged: Array


def _slight_penalty(family: Family, history: History, rows: Array, *, in_a_ball: bool) -> Array:
    """Each feature's λ mean(x²), for a penalty that does not depend on units.

    It gives separable rows a minimiser, and collinear ones a single one. A ball does the first
    job itself, so there λ need only outweigh the rounding of the Hessian.
    """
    squares, weight = history.total(squares_term, None, rows)
    weight = jnp.where(weight > 0, weight, 1)
    scale = jnp.where(squares > 0, squares / weight, 1)
    if scale.dtype == jnp.float64:
        return 1e-8 * scale
    if not in_a_ball:
        return 1e-3 * scale
    curvature = family.mean_curvature(jnp.zeros(family.shape, scale.dtype))
    return jnp.minimum(4e-6 * curvature * weight, 1e-3) * scale


@full_precision
def best_fit(
    family: Family,
    history: History,
    rows: Array,
    start: Array | None = None,
    *,
    radius: Array | None = None,
    precision: Array | None = None,
) -> BestFit:
    """The fit to the first `rows` rows, in the ball of a `radius` if one is given.

    With a `precision`, its loss includes the penalty θᵀ precision θ / 2. Without, the fit is under
    a slight penalty, which its loss leaves out.
    """
    features = history.blocks.features
    centre = jnp.zeros((*family.shape, features.shape[1]), features.dtype)
    if (matrix := precision) is None:
        slight = _slight_penalty(family, history, rows, in_a_ball=radius is not None)
        matrix = jnp.diag(jnp.broadcast_to(slight, centre.shape).ravel())
    objective = Objective(family, history, rows, centre, matrix)
    theta, converged = minimise(objective, centre if start is None else start, radius)
    loss = objective.loss(theta) if precision is None else objective.value(theta)
    return BestFit(theta, loss, converged)
