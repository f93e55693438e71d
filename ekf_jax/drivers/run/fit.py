"""One pass of a learner over stored rows: its step, and what the executor compiles."""

import functools
from collections.abc import Callable
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax import Array

from ekf_jax import executor
from ekf_jax.drivers.diagnostics import Diagnostics, Extremes, assumptions_on_rows
from ekf_jax.learners.contract import Estimate, Learner, State
from ekf_jax.numerics.pytree import cast, node, repeated
from ekf_jax.numerics.rows import Rows, is_clean, score

Record = Callable[[Any], Any]


@node
class Fit(Generic[State]):
    """What `ej.run` returns. Each field has a first axis of trials if X has one.

    Attributes:
        state: The state after the last row.
        logits: Each row's logit, predicted before its label was seen.
        losses: Each row's loss times its weight; 0 for a skipped row.
        ok: False where the arithmetic broke down, or the input was invalid under `jit`.
        recorded: What `record` returned after each row, along an axis of steps.
        diagnostics: What `ej.diagnostics` describes, by name, if it was asked for.
    """

    state: State
    logits: Array
    losses: Array
    ok: Array
    recorded: Any = None
    diagnostics: dict[str, Array] | None = None


def _step(
    record: Record | None, learner: Learner[State], state: State, row: Rows
) -> tuple[State, tuple[object, ...]]:
    """Predict a row, and then learn from it. The outputs are the logit and any record."""
    x, target, weight = row.observed(learner.family)
    new, logit = learner.step(state, x, target, weight), learner.logit(state, x)
    return new, (logit,) if record is None else (logit, record(new))


def _watched_step(
    record: Record | None,
    settings: tuple[Learner[Estimate], Diagnostics],
    carry: tuple[Estimate, Extremes],
    row: Rows,
) -> tuple[tuple[Estimate, Extremes], tuple[object, ...]]:
    (learner, watch), (state, extremes) = settings, carry
    x, _, weight = row.observed(learner.family)
    new, outputs = _step(record, learner, state, row)
    return (new, watch.observe(extremes, state.theta, x, weight, None)), outputs


def _task(
    learner: Learner[State],
    watch: Diagnostics | None,
    record: Record | None,
    state: State,
    rows: executor.Stored,
    trials: int,
) -> executor.Task:
    step: Callable[..., Any] = _step
    settings: object = learner
    carry: object = state
    if watch is not None:
        start = functools.partial(
            watch.start, dim=rows.rows.X.shape[-1], horizon=max(rows.steps, 1), located=False
        )
        step, settings, carry = _watched_step, (learner, watch), (state, jax.vmap(start)(state))
    return executor.Task(
        settings,
        carry,
        rows,
        functools.partial(step, record),
        trials,
        varying=(False,) * len(jax.tree.leaves(settings)),
        keeps_rows=bool(learner.kept_rows(state)) or (watch is not None and watch.all_pairs),
        is_textbook_ekf=watch is None and record is None and learner.is_textbook_ekf(),
    )


def fit_share(
    share: executor.Share,
    record: Record | None,
    new_horizon: int | None,
    shared: tuple[Learner[State], Diagnostics | None, Array | None],
    data: tuple[State, Rows],
) -> tuple[Fit[State], Array]:
    """The share's trials, and `score`'s flags. With a `new_horizon`, their state is made here."""
    settings, used, rows = shared[:2], shared[2], data[1].floating()
    alone, dtype = rows.X.ndim == 2, rows.X.dtype
    (learner, watch), state = cast((settings, data[0]), dtype)
    if alone:
        state, rows = jax.tree.map(lambda a: a[None], (state, rows))
    own = share.of(rows)
    trials, _, dim = own.X.shape
    if new_horizon is None:
        state = share.of(state)
    else:
        state = repeated(learner.start(dim, new_horizon, dtype), trials)
    task = _task(learner, watch, record, state, executor.Stored(rows, share.offset, used), trials)
    recorded: list[Any] = []
    if rows.X.size:
        carry, (logits, *recorded) = share.take_steps(task)
    else:
        carry, logits = task.carry, jnp.zeros(rows.y.shape + learner.family.shape, dtype)
    state, measured = (carry, None) if watch is None else (carry[0], carry[1].report())
    if watch is not None and measured and watch.samples and new_horizon and rows.X.size:
        estimate = functools.partial(assumptions_on_rows, watch.samples, learner)
        measured |= jax.vmap(estimate)(state, own)
    losses, flags = score(learner.family, own, logits, used)
    ok = is_clean(flags) & jax.vmap(learner.is_sound, axis_size=trials)(state)
    fit = Fit(state, logits, losses, ok, recorded[0] if recorded else None, measured)
    return jax.tree.map(lambda a: a[0], (fit, flags)) if alone else (fit, flags)
