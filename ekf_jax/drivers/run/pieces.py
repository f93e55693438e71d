"""Rows of any length as pieces of a few fixed lengths, so that all share a few programs."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ekf_jax import executor
from ekf_jax.core import checks
from ekf_jax.core.pytree import is_key, size
from ekf_jax.drivers.run.by_entries import sparse_fit
from ekf_jax.drivers.run.fast import fast_fit
from ekf_jax.drivers.run.fit import Fit, Run
from ekf_jax.inputs.rows import Rows, is_clean
from ekf_jax.inputs.sparse import Ragged, Sparse, rounded_up
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.horizons import shared_horizon, with_horizon

# The longest piece holds about this many numbers, within these limits on its rows.
_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**20, 64, 2**16
# Each shorter length is this many times shorter.
_RATIO = 16
# Pieces of several trials must be copied. Beyond this many features in all, they are not cut.
_MOST_COPIED = 2**20
_ALIGNMENT = 64
# Sparse rows are made dense a piece at a time up to this many features, and beyond a row at a time.
_WIDEST = 2**16
_FEWEST_SPARSE_ROWS, _FEWEST_ENTRIES = 2**10, 2**16
# For a state of this many numbers, a whole block of rows takes longer than a handful of steps.
_LARGE_STATE = 2**17


def _piece_length(rows: Rows, outputs: int) -> int:
    """Choose a piece's length, for steps that each give `outputs` numbers a trial.

    It is one of up to three powers of two.
    """
    *trials, steps, dim = rows.X.shape  # A row also has a label and a loss.
    fitting = _NUMBERS // ((trials[0] if trials else 1) * (dim + outputs + 2))
    length = 2 ** (min(max(fitting, _FEWEST_ROWS), _MOST_ROWS).bit_length() - 1)
    while length // _RATIO >= max(steps, _FEWEST_ROWS):
        length //= _RATIO
    return length


def _piece(rows: Rows, start: int, length: int, features: Callable[..., Any]) -> Rows:
    """Cut `length` rows from `start` on, in the dtype to compute in.

    Rows beyond the last have no label, and so teach nothing.

    `features` gives the piece of sparse rows.
    """
    dtype, trials = checks.float_dtype(rows.X.dtype), (slice(None),) * (rows.X.ndim - 2)

    def cut(a: Any, dtype: Any, filling: float = 0) -> Any:
        if a is None:
            return None
        part = a[*trials, start : start + length]
        if (used := part.shape[len(trials)]) == length:
            return part.astype(dtype, copy=False)
        shape = (*a.shape[: len(trials)], length, *a.shape[len(trials) + 1 :])
        padded = np.full(shape, filling, dtype)
        padded[*trials, :used] = part
        return padded

    X, y, weights, mask, gaps, is_label, gates, offsets, queries = rows
    with np.errstate(over="ignore"):  # An infinity is reported as any other is.
        return Rows(
            features(X, start, length, dtype) if rows.is_sparse else cut(X, dtype),
            cut(y, dtype, np.nan),
            cut(weights, dtype),
            cut(mask, bool),
            jax.tree.map(lambda a: cut(a, dtype), gaps),
            cut(is_label, bool),
            cut(gates, dtype, 1),
            cut(offsets, dtype),
            cut(queries, dtype),
        )


def _made_dense(X: Ragged, start: int, length: int, dtype: np.dtype) -> np.ndarray:
    starts, dense = X.starts[start : start + length + 1], np.zeros((length, X.dim), dtype)
    entries, rows = slice(starts[0], starts[-1]), np.arange(len(starts) - 1)
    dense[rows.repeat(np.diff(starts)), X.indices[entries]] = X.values[entries]
    return dense


def _with_room(X: Ragged, start: int, length: int, dtype: np.dtype) -> Ragged:
    """Copy all the rows to arrays of one of a few sizes. What is never written takes no memory."""
    room = rounded_up(len(X.values) + X.widths[-1], _FEWEST_ENTRIES)
    indices, values = _aligned((room,), np.dtype(np.int32)), _aligned((room,), dtype)
    indices[: len(X.values)], values[: len(X.values)] = X.indices, X.values
    starts = np.pad(X.starts, (0, length + 1 - len(X.starts)), "edge")
    arrays: Any = {"starts": starts, "indices": indices, "values": values}
    return dataclasses.replace(X, **arrays)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array of zeros that JAX can take over without a copy."""
    count = math.prod(shape) * dtype.itemsize
    spare = np.zeros(count + _ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % _ALIGNMENT :][:count].view(dtype).reshape(shape)


def in_pieces(
    run: Run, state: State, rows: Rows, length: int, threads: int | None = None
) -> Fit[State]:
    """Take a pinned run by one program for `length` rows.

    The state must have any axis of trials.
    """
    rows, (*leading, steps, _) = jax.tree.map(np.asarray, rows), rows.X.shape
    trials, carried = [slice(None)] * len(leading), size(state) // math.prod(leading)
    if carried > _LARGE_STATE and steps < executor.MIN_SHORTCUT_STEPS:
        length = executor.MIN_SHORTCUT_STEPS // 2

    def begin(state: State, start: int) -> tuple[Fit[State], Array]:
        piece, used = _piece(rows, start, length, _made_dense), np.int32(min(steps - start, length))
        return executor.over_trials(
            fast_fit,
            (),
            (run, used),
            (state, piece),
            X=piece.X,
            carried=carried,
            fast=True,
            threads=threads,
            continues=start > 0,
        )

    def by_row(fit: Fit) -> tuple[Any, ...]:
        return fit.logits, fit.losses, fit.recorded, fit.answers

    def write(start: int, whole: np.ndarray, part: Array) -> None:
        whole[*trials, start : start + length] = np.asarray(part)[*trials, : steps - start]

    (fit, flags), earlier = begin(state, 0), []
    outputs = jax.tree.map(
        lambda a: _aligned((*rows.shape, *a.shape[len(rows.shape) :]), a.dtype), by_row(fit)
    )
    for start in range(0, steps, length):
        finished = by_row(fit)
        if start + length < steps:  # The next piece runs while this one's outputs are copied.
            earlier.append(flags)
            fit, flags = begin(fit.state, start + length)
        jax.tree.map(functools.partial(write, start), outputs, finished)
    ok = fit.ok
    if earlier:
        raised: Any = np.bitwise_or.reduce([*earlier, flags])
        ok = jax.device_put(np.asarray(ok) & is_clean(raised))
    logits, losses, recorded, answers = jax.device_put(outputs, may_alias=True)
    return Fit(fit.state, logits, losses, ok, recorded, answers=answers)


def in_one_piece(run: Run, state: State | None, rows: Rows) -> Fit[State]:
    """Take a pinned run on ragged rows in one call, since each piece would copy the state."""
    rows, steps = jax.tree.map(np.asarray, rows), len(rows.y)
    length = rounded_up(steps, _FEWEST_SPARSE_ROWS, 4 if steps <= _MOST_ROWS else 2)
    piece = _piece(rows, 0, length, _with_room)
    with jax.transfer_guard("allow"):
        shared = run, np.int32(steps)
        fit = executor.over_trials(sparse_fit, (), shared, (state, piece), X=None, fast=True)
        logits, losses = (jax.device_put(np.asarray(a)[:steps]) for a in (fit.logits, fit.losses))
    return dataclasses.replace(fit, logits=logits, losses=losses)


def can_take(run: Run, state: object, rows: Rows) -> bool:
    """Whether the rows of a pinned run may go in pieces, and not whole."""
    if run.diagnostics is not None or not executor.is_on_the_host((run, state, rows)):
        return False
    if rows.is_sparse and not (isinstance(rows.X, Ragged) and rows.X.dim <= _WIDEST):
        return False
    if isinstance(rows.queries, Sparse):
        return False
    has_key = any(map(is_key, jax.tree.leaves(run.recorded)))  # NumPy cannot hold one.
    return not has_key and (rows.X.ndim == 2 or rows.X.size <= _MOST_COPIED)


def by_shared_programs(
    run: Run,
    learner: Learner[State],
    first: Callable[[int], Any],
    rows: Rows,
    horizon: int,
    shapes: State,
    threads: int | None,
) -> Fit[State]:
    """Take a pinned run in pieces, from the state `first(horizon)`.

    That has these `shapes` for one trial.
    """
    # A record could show the spare room, and another horizon is the caller's own choice.
    is_free = run.from_prior and run.record is None and horizon == rows.X.shape[-2]
    roomy = shared_horizon(learner, shapes, horizon) if is_free else horizon
    length = _piece_length(rows, math.prod(learner.family.shape) + size(run.recorded))
    with jax.transfer_guard("allow"):  # Even the strictest guard: on the host, nothing moves.
        fit = in_pieces(run, first(roomy), rows, length, threads)
        if roomy > horizon:
            return dataclasses.replace(fit, state=with_horizon(fit.state, horizon))
    return fit
