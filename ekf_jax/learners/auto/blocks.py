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

from ekf_jax.core.loops import Loops, Scan
from ekf_jax.core.varying import varying_together
from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.auto.columns import Columns
from ekf_jax.learners.auto.member import Member, ScaleFree, cap
from ekf_jax.numerics.covariance import PendingRows, SquareRoot
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.moments import matched_terms, predictive_logit


class _Plan(NamedTuple):
    """The inputs of a member's step, or of a block's, that do not depend on its filter."""

    features: Array
    capped: Array
    waiting: Array | None  # The growth in the time before the row,
    growth: Array  # and that after it.
    moved: Array  # The number of the coefficient whose prior precision changes,
    change: Array  # and by how much.


def _plan_row(
    auto: Any, carry: tuple[Member, Columns], row: tuple[Array, Array, Gap | None]
) -> tuple[tuple[Member, Columns], _Plan]:
    """Plan one row for all the members, and advance the columns and the priors past it."""
    (before, columns), (x, weight, gap), waiting = carry, row, None
    if gap is not None:
        wait = jax.vmap(ScaleFree.waited, (0, 0, None, None))
        before, waiting = wait(auto.members, before, columns, gap.rows)
    (row_columns, columns), skipped = columns.reading(x, weight), weight == 0
    features = jax.vmap(lambda member: member.uncapped_features(row_columns, x))(before)
    members, growth = jax.vmap(lambda settings, old: settings.aged(old, row_columns, skipped))(
        auto.members, before
    )
    each = functools.partial(jax.vmap, in_axes=(0, 0, None))
    worst, changes = each(ScaleFree.prior_change)(auto.members, members.precision, columns)
    if auto.members.fading is None:
        skipped |= ~each(ScaleFree.prior_is_off)(auto.members, members.precision, columns).any()
    changes = jnp.where(skipped, 0, changes)
    members = dataclasses.replace(members, precision=members.precision + changes)
    plan = _Plan(features, before.capped, waiting, growth, worst.argmax(1), changes.sum(1))
    return (members, columns), plan


def _stretches(plan: _Plan) -> Array:
    """D for each of a member's rows: the real ones first, and then the pseudo-observations."""
    waiting = 1 if plan.waiting is None else plan.waiting
    after = lax.associative_scan(jnp.multiply, plan.growth * waiting)
    return jnp.concatenate(
        [jnp.concatenate([jnp.ones_like(after[:1]), after[:-1]]) * waiting, after]
    )


def _member_step(
    settings: ScaleFree, carry: tuple[PendingRows, Array, Array], row: tuple[Array, ...]
) -> tuple[tuple[PendingRows, Array, Array], tuple[Array, Any]]:
    """Take one member's step on the block's logits and covariances.

    `scales` has each row's stretch of the coefficients in use. No row moves the others.
    """
    (block, logits, scales), (k, capped, change, target, weight) = carry, row

    def add(block: PendingRows, logits: Array, k: Array, w: Array, r: Array) -> tuple[Any, ...]:
        new, turn = block.add(k, w, SquareRoot.reach)
        move = r * turn.ratios
        return new, logits + block.covariance[k] * (move * scales[k]) / scales, (turn, w, move)

    factor, pseudo = cap(capped, logits[k]), k + len(logits) // 2
    moments = factor * logits[k], factor**2 * block.covariance[k, k]
    w, r = matched_terms(*moments, target)
    block, logits, first = add(block, logits, k, weight * w * factor**2, weight * r * factor)
    block, logits, second = add(
        block, logits, pseudo, change, settings.pull(change * logits[pseudo])
    )
    return (block, logits, scales), (predictive_logit(*moments), (first, second))


def _member_block(
    scan: Scan, settings: ScaleFree, belief: Any, plan: _Plan, targets: Array, weights: Array
) -> tuple[Gaussian, Array]:
    """A member's filter after the block, and its logits."""
    S, real, stretches = belief.form.root.value, len(targets), _stretches(plan)
    of_moved = jnp.take_along_axis(stretches[real:], plan.moved[:, None], 1)
    image = jnp.concatenate([(plan.features * stretches[:real]) @ S, S[plan.moved] * of_moved])
    logits = jnp.concatenate([plan.features @ belief.theta, belief.theta[plan.moved]])
    first = PendingRows.of(image @ image.T), logits, stretches[:, 0]
    rows = jnp.arange(real), plan.capped, plan.change, targets, weights
    logits, taken = scan(_member_step, settings, first, rows)[1]
    taken = jax.tree.map(lambda *a: jnp.concatenate(a), *taken)

    def by_first(count: int) -> tuple[Array, Array]:
        turns, w, moves = jax.tree.map(lambda a: a[(slice(count),) * a.ndim], taken)
        change, directions = belief.form.change_by(image[:count], turns, w)
        return change, moves @ (directions * stretches[:count])

    change, move = lax.cond(plan.change.any(), lambda: by_first(2 * real), lambda: by_first(real))
    return belief.moved(
        move, SquareRoot(belief.form.root.add(change)).stretch(stretches[-1])
    ), logits


def learn_block(
    loops: Loops,
    auto: Any,
    state: Any,
    X: Array,
    targets: Array,
    weights: Array,
    gaps: Gap | None = None,
) -> tuple[Any, Array]:
    """The state after the rows, and their logits. It equals the steps up to rounding."""
    if gaps is not None:
        auto, gaps = auto.without_drift(), gaps if auto.drifts else None
    rows = X, targets, weights, gaps
    auto, state, (X, targets, weights, gaps) = varying_together((auto, state, rows))
    bare = dataclasses.replace(state.members, filter=None)  # type: ignore[arg-type]
    planned = functools.partial(_plan_row, auto)
    (members, columns), plans = lax.scan(planned, (bare, state.columns), (X, weights, gaps))

    # One member at a time: on a CPU, a batch of large products is slower.
    def one_member(filters: Gaussian, i: Array) -> tuple[Gaussian, Array]:
        settings, belief = jax.tree.map(lambda a: a[i], (auto.members, filters))
        plan = jax.tree.map(lambda a: a[:, i], plans)
        belief, logits = _member_block(loops.scan, settings, belief, plan, targets, weights)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return jax.tree.map(put, filters, belief), logits

    def mix(log_weights: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return auto.reweighted(log_weights, *row), LOGISTIC.mixed(log_weights, row[0])

    filters, logits = lax.scan(one_member, state.members.filter, jnp.arange(len(auto.weights)))
    log_weights, mixed = lax.scan(mix, state.log_weights, (logits.T, targets, weights))
    members = dataclasses.replace(members, filter=filters)
    return dataclasses.replace(
        state, log_weights=log_weights, members=members, columns=columns
    ), mixed
