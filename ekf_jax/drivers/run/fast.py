"""The run of `fit.py` with its loop left to the executor, which may take a fast path."""

import functools

import jax
from jax import Array

from ekf_jax import executor
from ekf_jax.drivers.run.fit import Fit, Run, finish, start, step
from ekf_jax.drivers.shortcuts import for_shortcuts, shortcuts_of
from ekf_jax.learners.contract import Learner, State
from ekf_jax.numerics.pytree import cast
from ekf_jax.numerics.rows import Rows


def fast_fit(
    share: executor.Share, shared: tuple[Run, Array | None], data: tuple[State, Rows]
) -> tuple[Fit[State], Array]:
    """What `finish` gives, for the share's trials. Beside the run is the count of rows in use."""
    used, rows = shared[1], data[1].floating().dense_if_small()
    run, state = cast((shared[0], data[0]), rows.X.dtype)
    if is_alone := rows.X.ndim == 2:
        state, rows = jax.tree.map(lambda a: a[None], (state, rows))
    state, own = share.of((state, rows))
    first = jax.vmap(functools.partial(start, run))(state, own)
    task: executor.Task = executor.Task(
        run,
        first,
        executor.Stored(rows, share.offset, used),
        step,
        own.X.shape[0],
        varying=(False,) * len(jax.tree.leaves(run)),
        keeps_rows=bool(run.learner.kept_rows(state) or (run.watch and run.watch.all_pairs)),
    )
    shortcuts = shortcuts_of(run.learner, rows.X.shape[-1])
    if run.watch is None and run.record is None and shortcuts is not None:
        learner = for_shortcuts(run.learner, rows.X.dtype)
        varying = (False,) * len(jax.tree.leaves(learner))
        task = task.replace(
            settings=learner, carry=state, step=_bare, varying=varying, shortcuts=shortcuts
        )
        state, (logits,) = share.take_steps(task)
        ends = (state, None), (logits, None)
    else:
        ends = share.take_steps(task)
    results = jax.vmap(functools.partial(finish, run, used=used))(*ends, own)
    return jax.tree.map(lambda a: a[0], results) if is_alone else results


def _bare(learner: Learner[State], state: State, row: Rows) -> tuple[State, tuple[Array]]:
    """The step in the form that `executor.Shortcuts` promises."""
    (state, _), (logit, _) = step(Run(learner), (state, None), row)
    return state, (logit,)
