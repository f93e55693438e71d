"""`ej.run`: its checks, and whether the rows go whole or in pieces."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ekf_jax import executor, tracing
from ekf_jax.core import checks
from ekf_jax.core.pytree import nbytes, repeated, size
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.drivers.diagnostics import Diagnostics, resolve
from ekf_jax.drivers.run import by_entries, late, pieces
from ekf_jax.drivers.run.fast import fast_fit
from ekf_jax.drivers.run.fit import Fit, Run, plain_fit
from ekf_jax.drivers.users_functions import RecordFunction, check_record
from ekf_jax.inputs.clock import Unit, without_clock
from ekf_jax.inputs.rows import Rows
from ekf_jax.inputs.sparse import Ragged
from ekf_jax.inputs.weights import ALWAYS_SAFE, too_heavy
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.row_inputs import check_takes
from ekf_jax.learners.single_steps import REMEDY
from ekf_jax.learners.sizes import check_horizon
from ekf_jax.learners.states import ALWAYS_FITS, first_state, state_shapes
from ekf_jax.learners.timing import awaited_by, read_times, with_clock
from ekf_jax.learners.wrappers.adaptor import as_learner
from ekf_jax.numerics.noise import Key, seed_of


def _horizon_of(learner: Learner[State], state: State, default: int) -> int:
    try:
        return max((horizon for _, horizon in learner.kept_rows(state)), default=default)
    except (AttributeError, TypeError, ValueError):
        return default  # It is another learner's state, which is refused next.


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


def _check_record_fits(work: Run, rows: Rows, trials: int) -> None:
    if work.recorded is None or jax.export.is_symbolic_dim(steps := rows.shape[-1]):
        return
    if (needed := trials * steps * nbytes(work.recorded)) > ALWAYS_FITS:
        remedy = "record less of the state, or run fewer rows or trials at a time"
        checks.fits_in_memory("the record", needed, remedy, executor.memory_for(rows))


def check_input(learner: Learner, rows: Rows, fit: Fit) -> None:
    """Raise if a failure comes from bad input."""
    learner.check_rows(*rows.check(learner.family))
    check_horizon(learner, fit.state)


def finite_steps(losses: np.ndarray) -> int:
    """How many of a trial's first losses are finite."""
    return int(np.append(np.isfinite(losses), False).argmin())


def _warn_of_breakdown(rows: Rows, fit: Fit) -> None:
    ok, losses = np.atleast_1d(fit.ok), np.atleast_2d(fit.losses)
    trial = int(ok.argmin())
    step = finite_steps(losses[trial])
    where = (
        f" of trial {trial} ({(~ok).sum()} of {len(ok)} trials failed)" if rows.X.ndim == 3 else ""
    )
    message = f"the arithmetic broke down by step {step}{where}, so ok is False. {REMEDY}"
    warnings.warn(message, checks.BreakdownWarning, stacklevel=5)


def _warn_of_weights(learner: Learner, rows: Rows) -> None:
    is_at_hand = all(
        getattr(array, "is_fully_addressable", True) for array in jax.tree.leaves(rows)
    )
    if learner.takes_any_weight or not is_at_hand:
        return
    y, weights, mask = jax.device_get((rows.y, rows.weights, rows.mask))
    if weights.max(initial=0) <= ALWAYS_SAFE:
        return
    if problem := too_heavy(np.where(rows.are_labelled(y, mask), weights, 0)):
        remedy = "Rescale weights that are not counts, and fit counts with KalmanClassifier.fit"
        warnings.warn(f"{problem}. {remedy}", stacklevel=5)


def _warn_if_no_constants(learner: Learner, work: Run, fit: Fit) -> None:
    """The user has asked for m1 and m2 by `samples=`."""
    if fit.diagnostics is not None and "m1" not in fit.diagnostics and fit.logits.size:
        name = type(learner).__name__
        cause = f"{name} is no Kalman filter" if work.from_prior else "it goes on from a state"
        warnings.warn(f"this run's diagnostics have no m1 and m2, since {cause}", stacklevel=5)


@transfers_deliberately
def run(
    learner: object,
    X: Any,
    y: ArrayLike,
    *,
    state: object = None,
    key: Key | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    queries: Any = None,
    gates: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    times: Any = None,
    time_unit: Unit | None = None,
    known_at: Any = None,
    horizon: int | None = None,
    record: RecordFunction | None = None,
    diagnostics: Diagnostics | bool | None = None,
    fast: bool = True,
    threads: int | None = None,
) -> Fit:
    """Take a learner over the rows in order, predicting each before it learns from it.

    It computes in X's floating dtype, and works under `jit`, `vmap`, `grad` and `jvp`. Outside
    them, bad input raises and a breakdown warns; inside, both clear `ok`.

    Args:
        learner: One of the library's, or any object with `init`, `predict` and `update`.
        X: Features, of shape (steps, dim) or (trials, steps, dim): an array, a sparse matrix
            of SciPy's or JAX's, or `ej.sparse(...)`.
        y: Labels: -1/+1, 0/1, booleans or probabilities. A row labelled NaN is only predicted.
            Several outputs, or the classes' probabilities, lie along a further axis.
        state: The state to continue from: one for each trial, or one for all.
        key: For a new state of a learner that draws random numbers. Each trial gets the key that
            it has in a study of this key; for one trial alone, pass `fold_in(key, its number)`.
        mask: False for rows to skip. They may hold anything, and count as features of 0.
        weights: Multiply the rows' losses. One above 10 plus a twentieth of those before it in
            this call is too large for one update, and gets a warning.
        queries: Features like X. Each is predicted after its row is learnt, for `fit.answers`.
        gates: For a Kalman filter, a number in [0, 1] for each row, labelled or not. Before the row
            is predicted, the belief moves back towards the prior, as by the `gate` of `ej.ekf`.
            A gate of 0 starts afresh.
        offsets: A known logit for each row, which is added to the learner's; not to an answer.
        times: Each row's time, in numbers or datetimes that never go back. A learner then drifts
            by the time before each row, labelled or not, and its state remembers the last time.
        time_unit: For datetimes, the time in which a learner drifts by its `process_noise`, `gate`
            or `forgetting`: "second", "minute", "hour", "day", "week", "year", or a timedelta.
        known_at: The time at which each label arrives, of the same kind as `times`: in any order,
            and NaN, NaT or infinity for never. A row is predicted from the earlier rows whose
            labels have arrived by its time. The state keeps those that are still to come.
        horizon: Room for rows in a new state that keeps them; by default, those of this call.
        record: A function of the state, to be kept after every row.
        diagnostics: True, or `ej.diagnostics(...)`, to record what `ej.bounds` needs.
        fast: False takes the plain path, `vmap` of `scan`, which gives the same numbers.
            `ej.paths_taken` tells which path a call took.
        threads: The most threads to spread the trials over; by default, one for each core.

    Examples:
        >>> import ekf_jax as ej
        >>> fit = ej.run(ej.ekf(), [[1.0], [1.0]], [1, 1])
        >>> print(fit.logits, fit.ok)
        [0.  0.4] True
    """
    learner = as_learner(learner)
    rows = Rows.of(learner.family, X, y, weights, mask, gates, offsets, queries)
    awaited = awaited_by(state, can_learn_them=times is not None)
    state, clock = without_clock(state)
    gaps, clock = read_times(learner, times, time_unit, clock, rows.shape, rows.mask)
    rows = rows._replace(gaps=gaps)
    horizon = None if horizon is None else checks.count("horizon", horizon)
    threads = None if threads is None else checks.count("threads", threads)
    if record is not None:
        check_record(record)
    work = Run(learner, record, resolve(diagnostics))
    schedule = late.schedule(rows, times, known_at, clock, awaited)
    if schedule is not None and work.diagnostics is not None:
        raise ValueError("diagnostics= is for labels that come at once, and not for known_at=")
    if key is not None and state is not None:
        raise ValueError("key= is for a new state: the one that you pass holds its own")
    seed = None if key is None else seed_of(key)
    fit = run_on(work, rows, state, horizon, schedule, seed=seed, fast=fast, threads=threads)
    state = with_clock(learner, fit.state, clock, schedule and schedule.awaited)
    return dataclasses.replace(fit, state=state)


def run_on(
    work: Run,
    rows: Rows,
    state: object = None,
    horizon: int | None = None,
    schedule: late.Schedule | None = None,
    *,
    seed: object = None,
    fast: bool = True,
    threads: int | None = None,
) -> Fit:
    """Do the work of `run`, for arguments that are checked, and a state without its clock."""
    learner, (*leading, steps, dim) = work.learner, rows.X.shape
    dtype, room = checks.float_dtype(rows.X.dtype), horizon or steps or 1
    copies = leading[0] if leading and not jax.export.is_symbolic_dim(leading[0]) else 1
    if state is not None:
        learner = learner.continuing(state)
        room = _horizon_of(learner, state, room)
    shapes = state_shapes(learner, dim, room, dtype, copies, lambda: executor.memory_for(rows))
    if state is not None:
        state = _check_state(state, shapes, tuple(leading))
    check_takes(learner, rows.further_names)
    work = Run(learner, work.record, work.diagnostics, state is None)
    work = work.pinned(shapes, dim, dtype, rows.further_names)
    _check_record_fits(work, (rows if schedule is None else schedule.events), copies)

    def first(horizon: int = room) -> object:
        if state is not None:
            return state
        sizes = {"dim": dim, "horizon": horizon, "trials": tuple(leading)}
        return first_state(learner, seed, dtype=dtype, **sizes)

    def whole(function: Callable[..., Any], state: object, rows: Rows) -> Any:
        how: Any = {"X": rows.placed, "carried": size(shapes), "fast": fast, "threads": threads}
        return executor.over_trials(function, (), (work, None), (state, rows), **how)

    def over(rows: Rows) -> Fit:
        if by_entries.can_take(learner, shapes, work, rows):
            is_shared = isinstance(rows.X, Ragged) and executor.is_on_the_host((work, state, rows))
            start = (
                first() if tracing.holds_code(learner) else state
            )  # Users' `start` is not pinned.
            if fast and is_shared:
                return pieces.in_one_piece(work, start, rows)
            return whole(by_entries.sparse_fit, start, rows)
        if not fast or not rows.X.size:
            rows = rows.aligned()
            return executor.on_plain_path(plain_fit, work, (first(), rows), X=rows.placed)
        if pieces.can_take(work, state, rows):
            return pieces.by_shared_programs(work, learner, first, rows, room, shapes, threads)
        return whole(fast_fit, first(), rows.aligned())[0]

    fit = over(rows) if schedule is None else schedule.by_row(over(schedule.events))
    if not tracing.is_transformed() and not jax.device_get(fit.ok).all():
        check_input(learner, rows, fit)
        _warn_of_breakdown(rows, fit)
    if rows.weights is not None and not tracing.is_transformed():
        _warn_of_weights(learner, rows)
    if work.diagnostics is not None and work.diagnostics.samples:
        _warn_if_no_constants(learner, work, fit)
    logits, losses, answers = jax.tree.map(
        lambda a: executor.sharded_like_rows(a, rows.placed), (fit.logits, fit.losses, fit.answers)
    )
    return dataclasses.replace(fit, logits=logits, losses=losses, answers=answers)
