"""Many steps of a trial at once: draw their rows, let the executor learn them, and score them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import Loops
from ekf_jax.core.pytree import select
from ekf_jax.drivers.shortcuts import shortcuts_by
from ekf_jax.drivers.study.trial import Setup, Trial, terms_of_a_row
from ekf_jax.executor import Shortcuts
from ekf_jax.learners.kalman.ekf import block_rule_of
from ekf_jax.numerics.family import observe
from ekf_jax.numerics.noise import Noise, uniform_pairs, unpair
from ekf_jax.streams.protocol import Row


def shortcuts(setup: Setup, state: object) -> Shortcuts | None:
    """The shortcuts of a study's task.

    There are none if a row, a diagnostic or a metric depends on the state just before it.
    """
    if setup.learner is None or setup.source.is_adaptive or setup.diagnostics is not None:
        return None
    if setup.metrics is not None and setup.metrics.sums_read_state:
        return None
    if (rule := block_rule_of(setup.learner, state)) is None:
        return None
    return shortcuts_by(rule, setup.source.dim)._replace(block_step=_block_step)


def pair_saving(setup: Setup, state: object) -> float | None:
    """That of the shortcuts of a learner that keeps its rows; or else None."""
    if setup.learner is None or not setup.learner.kept_rows(state):
        return None
    return 0 if (found := shortcuts(setup, state)) is None else found.pair_saving


def _draw_all(
    setup: Setup, trial: Trial, steps: Array, active: Array, stored: Callable[[Array], Array]
) -> tuple[Any, Any]:
    """The stream after the active steps, and each step's row and θ*."""
    source = setup.source

    def one(stream: Any, step: tuple[Array, Array, Array]) -> tuple[Any, tuple[Row, Array | None]]:
        t, uniforms, is_active = step
        new, row = source.draw(stream, Noise(uniforms, t, trial.seed))
        return select(is_active, new, stream), (row, source.comparator(new, trial.dtype))

    pairs = jax.vmap(lambda t: uniform_pairs(trial.seed, t, source.draws, trial.dtype))(steps)
    uniforms = jax.vmap(unpair, (0, None))(stored(pairs), source.draws)
    each = steps, stored(uniforms), active
    if jax.tree.leaves(trial.stream):
        return lax.scan(one, trial.stream, each)
    return jax.vmap(one, (None, 0), (None, 0))(trial.stream, each)


def _block_step(
    loops: Loops,
    stored: Callable[[Array], Array],
    length: int,
    setup: Setup,
    trial: Trial,
    first: Array,
    count: Array,
) -> Trial:
    assert setup.learner is not None
    source, ahead = setup.source, jnp.arange(length, dtype=jnp.int32)
    # The steps beyond the count repeat the last, and are skipped.
    steps, active = first + jnp.minimum(ahead, count - 1), ahead < count
    stream, (rows, truths) = _draw_all(setup, trial, steps, active, stored)
    labels = jnp.where(active, rows.y, jnp.nan)
    targets, weights = observe(source.family, labels, jnp.ones_like(labels))
    rule = block_rule_of(setup.learner, trial.state)
    assert rule is not None
    learner = rule.learner(trial.dtype)
    state, logits = rule.learn_block(loops, learner, trial.state, rows.x, targets, weights)
    of_rows = jax.vmap(functools.partial(terms_of_a_row, setup, None))
    terms = of_rows(truths, steps, rows, logits, targets, weights)
    trial = trial.with_added(jax.tree.map(lambda a: jnp.where(active, a, 0).sum(), terms))
    uniforms = uniform_pairs(trial.seed, first + count, source.draws, trial.dtype)
    return dataclasses.replace(trial, stream=stream, state=state, next_uniforms=uniforms)
