"""The run of `fit.py` with its loop left to the executor, which may take a fast path."""

import functools
from typing import Any

import jax
from jax import Array

from ekf_jax import executor
from ekf_jax.core.pytree import cast
from ekf_jax.drivers.run.fit import Fit, Run, finish, start, step
from ekf_jax.drivers.shortcuts import shortcuts_by
from ekf_jax.inputs.rows import Rows
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.kalman.ekf import block_rule_of


def fast_fit(
    shard: executor.Shard, shared: tuple[Run, Array | None], data: tuple[State, Rows]
) -> tuple[Fit[State], Array]:
    """Run a shard's trials, and give their fit and its flags.

    `shared` is the run, and the count of rows in use if some only pad them.
    """
    used, rows = shared[1], data[1].floating().dense_if_small()
    run, state = cast((shared[0], data[0]), rows.X.dtype)
    if is_alone := rows.X.ndim == 2:
        state, rows = jax.tree.map(lambda a: a[None], (state, rows))
    state, shard_rows = shard.of((state, rows))
    first = jax.vmap(functools.partial(start, run))(state, shard_rows)
    task: executor.Task = executor.Task(
        run,
        first,
        executor.Stored(rows, shard.offset, used),
        step,
        shard_rows.X.shape[0],
        varying=(False,) * len(jax.tree.leaves(run)),
        keeps_rows=bool(
            run.learner.kept_rows(state) or (run.diagnostics and run.diagnostics.all_pairs)
        ),
    )
    rule = block_rule_of(run.learner, state)
    if rule is not None and rows.further_names <= rule.takes and not run.is_watched:
        learner = rule.learner(rows.X.dtype)
        shortcuts = shortcuts_by(rule, rows.X.shape[-1], has_gates=rows.gates is not None)
        varying = (False,) * len(jax.tree.leaves(learner))
        task = task.replace(
            settings=learner, carry=state, step=_bare, varying=varying, shortcuts=shortcuts
        )
        state, predictions = shard.take_steps(task)
        ends = (state, None), (predictions, None)
    else:
        ends = shard.take_steps(task)
    results = jax.vmap(functools.partial(finish, run, used=used))(*ends, shard_rows)
    return jax.tree.map(lambda a: a[0], results) if is_alone else results


def _bare(learner: Learner[State], state: State, row: Rows) -> tuple[State, Any]:
    """The step as `shortcuts_by` needs it, without diagnostics or a record."""
    (state, _), (predictions, _) = step(Run(learner), (state, None), row)
    return state, predictions
