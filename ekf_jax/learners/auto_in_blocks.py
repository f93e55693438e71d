"""The steps of `Auto` for a block of rows at once, so that matrix products update the filters.

A step gives each filter two rows: the real one, and the pseudo-observation that moves a prior.
Neither depends on the filter, but for a factor. So they are all planned first, and the filters then
run on those rows' logits and covariances alone. A step also stretches S to D S. That is left to the
end of the block, and until then the rows are stretched instead.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.learners.columns import Columns
from ekf_jax.learners.scale_free import Member, ScaleFree, cap
from ekf_jax.learners.scale_mixture import Auto, AutoState
from ekf_jax.numerics.covariance import Block, SquareRoot, Turn
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.moments import matched_terms, predictive_logit
from ekf_jax.numerics.varying import varying_together


class _Plan(NamedTuple):
    """A member's step, or all the block's."""

    features: Array
    capped: Array
    growth: Array
    moved: Array  # The number of the coefficient whose prior precision changes,
    change: Array  # and by how much.


def _planned(
    auto: Auto, carry: tuple[Member, Columns], row: tuple[Array, Array]
) -> tuple[tuple[Member, Columns], _Plan]:
    (before, columns), (x, weight) = carry, row
    (met, columns), skipped = columns.reading(x, weight), weight == 0
    features = jax.vmap(lambda member: member.uncapped_features(met, x))(before)
    members, growth = jax.vmap(lambda own, old: own.aged(old, met, skipped))(auto.members, before)
    each = functools.partial(jax.vmap, in_axes=(0, 0, None))
    worst, changes = each(ScaleFree.prior_change)(auto.members, members.precision, columns)
    if auto.members.fading is None:
        skipped |= ~each(ScaleFree.prior_is_off)(auto.members, members.precision, columns).any()
    changes = jnp.where(skipped, 0, changes)
    members = dataclasses.replace(members, precision=members.precision + changes)
    plan = _Plan(features, before.capped, growth, worst.argmax(1), changes.sum(1))
    return (members, columns), plan


def _stretches(plan: _Plan) -> Array:
    """D for each of a member's rows: the real ones first, and then the pseudo-observations."""
    after = lax.associative_scan(jnp.multiply, plan.growth)
    return jnp.concatenate([jnp.ones_like(after[:1]), after[:-1], after])


def _seen(belief: Any, plan: _Plan) -> tuple[Array, Array, Array, Array]:
    """Of a member's rows: the image in S, the covariances, the logits, and the stretches."""
    S, count, stretches = belief.form.root.value, len(plan.moved), _stretches(plan)
    of_moved = jnp.take_along_axis(stretches[count:], plan.moved[:, None], 1)
    image = jnp.concatenate([(plan.features * stretches[:count]) @ S, S[plan.moved] * of_moved])
    logits = jnp.concatenate([plan.features @ belief.theta, belief.theta[plan.moved]])
    return image, image @ image.T, logits, stretches


def _member_step(
    own: ScaleFree,
    carry: tuple[Block, Array],
    scales: Array,
    plan: tuple[Array, Array],
    row: tuple[Array, Array, Array],
) -> tuple[tuple[Block, Array], tuple[Array, Any]]:
    """With `scales`, each row's stretch of the coefficients in use. No row moves the others."""
    (capped, change), (k, target, weight) = plan, row

    def add(block: Block, logits: Array, k: Array, w: Array, r: Array) -> tuple[Any, ...]:
        new, turn = block.add(k, w, SquareRoot.reach)
        move = r * turn.ratios
        return new, logits + block.covariance[k] * (move * scales[k]) / scales, (turn, w, move)

    block, logits = carry
    factor, pseudo = cap(capped, logits[k]), k + len(logits) // 2
    moments = factor * logits[k], factor**2 * block.covariance[k, k]
    w, r = matched_terms(*moments, target)
    block, logits, first = add(block, logits, k, weight * w * factor**2, weight * r * factor)
    block, logits, second = add(block, logits, pseudo, change, own.pull(change * logits[pseudo]))
    return (block, logits), (predictive_logit(*moments), (first, second))


def _updated(belief: Any, image: Array, stretches: Array, taken: tuple[Turn, Array, Array]) -> Any:
    def by_first(count: int) -> Gaussian:
        turns, w, moves = jax.tree.map(
            lambda a: a[:count, :count] if a.ndim > 1 else a[:count], taken
        )
        form, directions = belief.form.add_turns(image[:count], turns, w)
        return belief.moved(moves @ (directions * stretches[:count]), form.stretch(stretches[-1]))

    rows, real = len(image), len(image) // 2
    return lax.cond(taken[1][real:].any(), lambda: by_first(rows), lambda: by_first(real))


def learn_block(
    auto: Auto, state: AutoState, X: Array, targets: Array, weights: Array
) -> tuple[AutoState, Array]:
    """The state after the rows, and their logits. It equals the steps up to rounding."""
    auto, state, X, targets, weights = varying_together((auto, state, X, targets, weights))
    filters, bare = state.members.filter, dataclasses.replace(state.members, filter=None)  # type: ignore[arg-type]
    planned = functools.partial(_planned, auto)
    (members, columns), plans = lax.scan(planned, (bare, state.columns), (X, weights))
    # One member at a time: on a CPU, a batch of large products is slower.
    by_member = jax.tree.map(lambda a: a.swapaxes(0, 1), plans)
    images, covariances, logits, stretches = lax.map(lambda own: _seen(*own), (filters, by_member))

    def step(carry: tuple[Array, Any], row: Any) -> tuple[tuple[Array, Any], tuple[Array, Any]]:
        (log_weights, blocks), (plan, (_, target, weight)) = carry, row
        each = jax.vmap(_member_step, (0, 0, 0, 0, None))
        blocks, (logits, taken) = each(auto.members, blocks, stretches[..., 0], plan, row[1])
        new = auto.reweighted(log_weights, logits, target, weight)
        return (new, blocks), (LOGISTIC.mixed(log_weights, logits), taken)

    first = state.log_weights, (jax.vmap(Block.of)(covariances), logits)
    rows = (plans.capped, plans.change), (jnp.arange(len(X)), targets, weights)
    (log_weights, _), (mixed, taken) = lax.scan(step, first, rows)
    taken = jax.tree.map(lambda *a: jnp.concatenate(a).swapaxes(0, 1), *taken)
    filters = lax.map(lambda own: _updated(*own), (filters, images, stretches, taken))
    return AutoState(log_weights, dataclasses.replace(members, filter=filters), columns), mixed
