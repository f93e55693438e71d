"""Blocks for a learner that reads its past rows again at each step, and needs no Hessian for it.

Such a step solves an equation for θ's change. The EKF's step is nearly the solution, and its P is
nearly the inverse of the equation's Jacobian. So a few passes of d operations a row, where a
Hessian takes d², refine that step to rounding. A row on which they fail gets the learner's step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import Loops
from ekf_jax.core.pytree import cast
from ekf_jax.core.varying import varying_together
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import Objective
from ekf_jax.shortcuts.rule import BlockRule
from ekf_jax.tracing import holds_code

# Refining goes on while each pass shrinks the correction by at least this factor.
_SLOWEST = 0.5


class Refinable(NamedTuple):
    """What a learner says of its step, so that the step can be found by refinement.

    Attributes:
        residual: `residual(objective, θ, change, x, target, weight)` is 0 at θ's right change, and
            its derivative in that is about minus the objective's Hessian. The objective has the
            rows up to this one.
        belief: `belief(learner, state)` is θ, with a P near the inverse of that Hessian.
        state: `state(belief, history)` is the learner's state.
        holds_covariance: Whether that state holds P, which only the learner's own step makes right.
        roundings: A refined step may be off by this many roundings of θ, in the norm of P⁻¹.
        hessians: The learner's own step costs about as much as this many Hessians.
    """

    residual: Callable[..., Array]
    belief: Callable[[Any, Any], Gaussian]
    state: Callable[[Gaussian, History], Any]
    holds_covariance: bool
    roundings: float
    hessians: float


class _Refinement(NamedTuple):
    """A change of θ, and the sizes of its last two corrections, squared, in the norm of P⁻¹."""

    change: Array
    size: Array
    earlier: Array

    def is_within(self, allowed: Array) -> Array:
        """Whether the next correction would be at most this size, at the present rate."""
        rate = jnp.where(self.size < self.earlier, self.size / self.earlier, 1)
        return self.size * rate <= allowed


def _refined(
    rule: Refinable, objective: Objective, belief: Gaussian, x: Array, target: Array, weight: Array
) -> tuple[Gaussian, Array]:
    """The belief after a row, and whether its θ is right to rounding."""
    family, theta = objective.family, belief.theta
    logit = theta @ x
    r = weight * family.residual(logit, target)
    P, gain = belief.form.add_precision(x, weight * family.curvature(logit))
    scale = len(x) + theta @ (theta / P.variances)  # θ's size, squared, with a floor for θ = 0.
    allowed = (rule.roundings * jnp.finfo(x.dtype).eps) ** 2 * scale

    def refine(so_far: _Refinement) -> _Refinement:
        along = P.project(rule.residual(objective, theta, so_far.change, x, target, weight))
        return _Refinement(so_far.change + along.direction, abs(along.variance), so_far.size)

    def goes_on(so_far: _Refinement) -> Array:
        shrinks = so_far.size < _SLOWEST**2 * so_far.earlier
        return (weight != 0) & (jnp.isinf(so_far.earlier) | (shrinks & ~so_far.is_within(allowed)))

    # Only the EKF's own step has an `earlier` of infinity, so it is always refined once.
    size = jnp.minimum(r * (x @ gain(r)), jnp.finfo(x.dtype).max)
    found = lax.while_loop(goes_on, refine, _Refinement(gain(r), size, jnp.full_like(r, jnp.inf)))
    found_it = found.is_within(allowed) & jnp.isfinite(found.change @ found.change)
    return belief.moved(found.change, P), found_it


def learn_block(
    rule: Refinable,
    loops: Loops,
    learner: Any,
    state: Any,
    X: Array,
    targets: Array,
    weights: Array,
    gaps: object = None,
) -> tuple[Any, Array]:
    """Learn a block of rows. The learner has a `prior`, and its state a `history`."""
    state, X, targets, weights = varying_together((state, X, targets, weights))
    length, is_kept = len(X), (weights != 0).astype(jnp.int32)
    index = jnp.arange(length, dtype=jnp.int32)
    earlier = state.history.count + jnp.cumsum(is_kept, dtype=jnp.int32) - is_kept
    last = jnp.where(weights != 0, index, -1).max() if rule.holds_covariance else jnp.int32(-1)

    def refine(fixed: Any, carry: tuple[Gaussian, Array], row: Any) -> tuple[Any, Array]:
        """Refine row i if it is `following`. That stops at a row which needs the learner's step."""
        (objective, last), (belief, following), (i, earlier, x, target, weight) = fixed, carry, row
        weight = jnp.where((i == following) & (i != last), weight, 0)
        objective = objective._replace(rows=earlier + 1)
        refined, is_right = _refined(rule, objective, belief, x, target, weight)
        is_taken = (i == following) & (i != last) & (is_right | (weight == 0))
        after = jax.tree.map(lambda *a: jnp.where(is_taken & (weight != 0), *a), refined, belief)
        return (after, following + is_taken.astype(jnp.int32)), belief.theta @ x

    def own_step(state: Any, row: list[Array]) -> Any:
        """Take the learner's step as a loop over one row, which is compiled as one function."""
        state, _ = loops.scan(lambda it, old, row: (it.step(old, *row), None), learner, state, row)
        return state

    def take_some(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        """Refine the rows from `first` on, until one needs the learner's step; and take that."""
        state, first, logits = carry
        history = state.history
        objective = learner.prior.objective(learner.family, history, history.count)
        (belief, stop), new = loops.scan(
            refine,
            (objective, last),
            (rule.belief(learner, state), first),
            (index, earlier, X, targets, weights),
        )
        count = jnp.append(earlier, earlier[-1] + is_kept[-1])[stop]
        state = rule.state(belief, dataclasses.replace(history, count=count))
        row = [lax.dynamic_slice_in_dim(a, stop, 1) for a in (X, targets, weights)]
        state = lax.cond(stop < length, own_step, lambda same, _: same, state, row)
        return state, stop + 1, jnp.where(index >= first, new, logits)

    # The rows are stored ahead, beyond the count, so that refining only reads the history.
    ahead = lax.scan(lambda h, row: (h.append(*row), None), state.history, (X, targets, weights))[0]
    ahead = dataclasses.replace(ahead, count=state.history.count)
    first = dataclasses.replace(state, history=ahead), jnp.int32(0), jnp.zeros_like(weights)
    state, _, logits = lax.while_loop(lambda carry: carry[1] < length, take_some, first)
    return state, logits


def _pair_saving(rule: Refinable, theta: Array) -> float:
    """Estimate `BlockRule.pair_saving`. The nanoseconds are fitted to timings on one core."""
    dim, words = theta.shape[-1], theta.dtype.itemsize // 4
    hessian, one_pass, passes = 1.5 + dim**2 / 40, 0.6 + dim / 16, 2 if words == 1 else 5
    return 1e-9 * words * (rule.hessians * hessian - passes * one_pass)


def refining_rule(rule: Refinable, learner: Any, state: Any) -> BlockRule | None:
    """The block rule of a learner with one logit, if it holds no user's code."""
    if learner.family.shape or holds_code(learner):
        return None
    learn, saving = functools.partial(learn_block, rule), _pair_saving(rule, state.theta)
    return BlockRule(functools.partial(cast, learner), learn, pair_saving=saving)
