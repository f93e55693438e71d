"""Hands many of a filter's rows to a shortcut, with the drift and the gates before each."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import Loops
from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.kalman.drift import WaitingGaussian
from ekf_jax.numerics.family import Label
from ekf_jax.numerics.gaussian import Gaussian, renewed_share
from ekf_jax.shortcuts.forecast import Drift, Gating, by_row
from ekf_jax.shortcuts.gains import Extras


def _added(total: Array | None, term: Array) -> Array:
    return term if total is None else total + term


def _previewed(gating: Gating, X: Array, extras: Extras) -> tuple[Array, Extras]:
    """Rows whose predictions are as if they had passed these gates, which the state does not."""
    gates, shape = gating.gates, extras.label.target.shape
    offset = by_row(1 - gates, gating.prior_logits(X, shape))
    renewed = Drift.of(gating.variance, renewed_share(gates), X.shape[1]).along(X)
    unseen = _added(extras.unseen, -(renewed * X).sum(1))
    return by_row(gates, X), Extras(extras.label, unseen, _added(extras.offset, offset))


def learn_rows(
    shortcut: Callable[..., tuple[Gaussian, Array, Array | None]],
    loops: Loops,
    learner: Any,
    state: Gaussian,
    X: Array,
    targets: Array,
    weights: Array,
    gaps: Gap | None = None,
    *,
    gates: Array | None = None,
    offsets: Array | None = None,
    queries: Array | None = None,
) -> tuple[Gaussian, Any]:
    """Take many rows of a `Filter` by a shortcut, as a `rule.LearnRows` does."""
    state, counts = learner.counted(state, weights)
    is_learnt, prior = weights != 0, (learner.prior.mean, learner.prior.variance)
    times = is_learnt.astype(X.dtype) if gaps is None else gaps.time
    extras, drift = Extras(Label(targets, weights, counts), None, offsets), None
    if isinstance(state, WaitingGaussian):
        uses = jnp.concatenate([state.started[None], (X != 0) & is_learnt[:, None]])
        started = lax.associative_scan(jnp.logical_or, uses)
        state = dataclasses.replace(state, started=started[-1])
        times = jnp.where(started[:-1], times[:, None], 0)
    if (noise := learner.process_noise) is not None:
        drift = Drift.of(noise, times, X.shape[1])
        if gaps is None:  # A row without a time is predicted before its drift.
            extras = extras._replace(unseen=(drift.along(X) * X).sum(1))
        elif gates is not None:  # The time before a row passes before its gate.
            drift = drift._replace(times=by_row(gates**2, times))
    if (gate := learner.gate) is not None:
        passed = learner.gate_before(weights, gaps)
        gates = passed if gates is None else passed * gates
        if gaps is None:  # A skipped row is predicted as any other is, but takes no time.
            X, extras = _previewed(Gating(jnp.where(is_learnt, 1, gate), *prior), X, extras)
    gating = () if gates is None else (Gating(gates, *prior),)
    # What the gains do not depend on must not count as a reason to differentiate them.
    belief, logits, answers = shortcut(
        loops, learner.bare(), Gaussian(state.mean, state.form), drift, X, extras, queries, *gating
    )
    state = dataclasses.replace(state, mean=belief.mean, form=belief.form)
    return state, logits if answers is None else (logits, answers)
