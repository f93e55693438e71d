"""One pass of a learner over stored rows."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax import executor
from ekf_jax.drivers.diagnostics import Diagnostics, Extremes, assumptions_on_rows, resolve
from ekf_jax.drivers.run import pieces
from ekf_jax.learners.adaptor import as_learner
from ekf_jax.learners.contract import (
    REMEDY,
    Estimate,
    Learner,
    State,
    check_horizon,
    first_state,
    state_shapes,
)
from ekf_jax.learners.horizons import shared_horizon, with_horizon
from ekf_jax.numerics import checks
from ekf_jax.numerics.pytree import cast, is_key, node, repeated, size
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


def _fit(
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
    losses, flags = score(learner.family, own, logits)
    ok = is_clean(flags) & jax.vmap(learner.is_sound, axis_size=trials)(state)
    fit = Fit(state, logits, losses, ok, recorded[0] if recorded else None, measured)
    return jax.tree.map(lambda a: a[0], (fit, flags)) if alone else (fit, flags)


def in_pieces(
    learner: Learner[State], record: Record | None, state: State, rows: Rows, length: int
) -> Fit[State]:
    """The run, by one program for `length` rows. The state must have any axis of trials."""
    carried = size(state) // math.prod(rows.X.shape[:-2])
    flags: list[Array] = []

    def take(last: tuple[State, Any], piece: Rows, used: np.int32) -> tuple[Any, Any]:
        arguments = (record, None), (learner, None, used), (last[0], piece)
        fit, own = executor.over_trials(_fit, *arguments, X=piece.X, carried=carried, fast=True)
        flags.append(own)
        return (fit.state, fit.ok), (fit.logits, fit.losses, fit.recorded)

    (state, ok), (logits, losses, recorded) = pieces.piece_by_piece(
        take, (state, None), rows, length
    )
    if len(flags) > 1:
        ok = jax.device_put(np.asarray(ok) & is_clean(np.bitwise_or.reduce(flags)))
    return Fit(state, logits, losses, ok, recorded)


def _horizon_of(learner: Learner[State], state: State, default: int) -> int:
    try:
        return max((horizon for _, horizon in learner.kept_rows(state)), default=default)
    except (
        AttributeError,
        TypeError,
        ValueError,
    ):  # Another learner's state, which is refused next.
        return default


def _check_state(state: State, expected: State, leading: tuple[int, ...]) -> State:
    """The caller's state, spread over the trials if it has no trial axis."""
    shapes = [[np.shape(a) for a in jax.tree.leaves(tree)] for tree in (state, expected)]
    structures: list[Any] = [jax.tree.structure(tree) for tree in (state, expected)]
    if structures[0] == structures[1]:
        if shapes[0] == [leading + shape for shape in shapes[1]]:
            return state
        if shapes[0] == shapes[1]:
            return repeated(state, *leading)
    raise ValueError(
        "state does not fit this learner and X: it must come from the same kind of learner, "
        f"with as many features and trials. Its arrays have shapes {shapes[0]}, not {shapes[1]}"
    )


def check_input(learner: Learner, rows: Rows, fit: Fit) -> None:
    """Raise if a failure comes from bad input."""
    learner.check_rows(*rows.check(learner.family))
    check_horizon(learner, fit.state)


def _warn_of_breakdown(rows: Rows, fit: Fit) -> None:
    ok, losses = np.atleast_1d(fit.ok), np.atleast_2d(fit.losses)
    trial = int(ok.argmin())
    step = int(np.append(np.isfinite(losses[trial]), False).argmin())
    where = (
        f" of trial {trial} ({(~ok).sum()} of {len(ok)} trials failed)" if rows.X.ndim == 3 else ""
    )
    message = f"the arithmetic broke down by step {step}{where}, so ok is False. {REMEDY}"
    warnings.warn(message, checks.BreakdownWarning, stacklevel=3)


def run(
    learner: object,
    X: ArrayLike,
    y: ArrayLike,
    *,
    state: object = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    horizon: int | None = None,
    record: Record | None = None,
    diagnostics: Diagnostics | bool | None = None,
    fast: bool = True,
) -> Fit:
    """Take a learner over the rows in order, predicting each before it learns from it.

    It computes in X's floating dtype, and works under `jit`, `vmap`, `grad` and `jvp`. Outside
    them, bad input raises and a breakdown warns; inside, both clear `ok`.

    Args:
        learner: One of the library's, or any object with `init`, `predict` and `update`.
        X: Features, of shape (steps, dim) or (trials, steps, dim).
        y: Labels: -1/+1, 0/1, booleans or probabilities. A row labelled NaN is only predicted.
        state: The state to continue from: one for each trial, or one for all.
        mask: False for rows to skip. They may hold anything, and count as features of 0.
        weights: Multiply the rows' losses.
        horizon: Room for rows in a new state that keeps them; by default, those of this call.
        record: A function of the state, to be kept after every row.
        diagnostics: True, or `ej.diagnostics(...)`, to record what `ej.bounds` needs.
        fast: False takes the plain path, `vmap` of `scan`, which gives the same numbers.
            `ej.paths_taken` tells which path a call took.

    Examples:
        >>> import ekf_jax as ej
        >>> fit = ej.run(ej.ekf(), [[1.0], [1.0]], [1, 1])
        >>> print(fit.logits, fit.ok)
        [0.  0.4] True
    """
    learner, rows = as_learner(learner), Rows.of(X, y, weights, mask)
    *leading, steps, dim = rows.X.shape
    copies, dtype = (
        leading[0] if leading and isinstance(leading[0], int) else 1,
        checks.float_dtype(rows.X.dtype),
    )
    room = jax.core.max_dim(steps, 1) if horizon is None else checks.count("horizon", horizon)
    if state is not None:
        room = _horizon_of(learner, state, room)
    shapes = state_shapes(learner, dim, room, dtype, copies, executor.memory_for(rows))
    if state is not None:
        state = _check_state(state, shapes, tuple(leading))
    watch, is_new = resolve(diagnostics), state is None
    may_be_cut = fast and watch is None and executor.is_on_the_host((learner, state, rows))
    recorded = jax.eval_shape(record, shapes) if may_be_cut and record is not None else None
    # NumPy cannot hold a random key.
    if may_be_cut and pieces.can_be_cut(rows) and not any(map(is_key, jax.tree.leaves(recorded))):
        # A record could show the spare room, and a horizon that is too short must overflow.
        is_free = is_new and record is None and room >= steps
        roomy = shared_horizon(learner, shapes, room) if is_free else room
        with jax.transfer_guard("allow"):  # On a CPU these transfers move nothing, and are ours.
            if is_new:
                state = first_state(learner, dim, roomy, dtype, tuple(leading))
            length = pieces.piece_length(rows, math.prod(learner.family.shape) + size(recorded))
            fit = in_pieces(learner, record, state, rows, length)
            if roomy > room:
                fit = dataclasses.replace(fit, state=with_horizon(fit.state, room))
    else:
        arguments = (record, room if is_new else None), (learner, watch, None), (state, rows)
        fit, _ = executor.over_trials(_fit, *arguments, X=rows.X, carried=size(shapes), fast=fast)
    if not executor.is_transformed() and not jax.device_get(fit.ok).all():
        check_input(learner, rows, fit)
        _warn_of_breakdown(rows, fit)
    logits, losses = (executor.sharded_like_rows(a, rows.X) for a in (fit.logits, fit.losses))
    return dataclasses.replace(fit, logits=logits, losses=losses)
