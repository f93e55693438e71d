"""A learner's state in time: the clock that it keeps, and the labels that it awaits."""

from typing import Any, NamedTuple

import numpy as np

from ekf_jax import tracing
from ekf_jax.core.pytree import array_module, cast, is_tracer
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.core.varying import varying_together
from ekf_jax.inputs import clock
from ekf_jax.inputs.clock import Awaited, Clock, Gap, Timed, Unit, without_clock
from ekf_jax.inputs.times import between
from ekf_jax.learners.states import state_dtype
from ekf_jax.numerics.arithmetic import full_precision


def with_clock(
    learner: Any, state: Any, after: Clock | None, awaited: Awaited | None = None
) -> Any:
    """Wrap a state with its clock, if the learner drifts or awaits labels."""
    is_needed = learner.drifts or awaited is not None
    return Timed(state, after, awaited) if after is not None and is_needed else state


def awaited_by(state: object, *, can_learn_them: bool) -> Awaited | None:
    """The rows whose labels a state waits for. They must not be lost unnoticed."""
    awaited = state.awaited if isinstance(state, Timed) else None
    if awaited is not None and not can_learn_them:
        raise ValueError(
            "this state awaits labels of known_at=, which only ej.run with times= can give it. To "
            "drop them, go on from state.inner"
        )
    return awaited


def read_times(
    learner: Any,
    times: object,
    unit: Unit | None,
    before: Clock | None,
    shape: tuple[int, ...],
    mask: object = None,
) -> tuple[Gap | None, Clock | None]:
    """Read the times of rows that go on from a learner's state, as `clock.read` does."""
    if times is None and before is not None and learner.drifts:
        raise ValueError(
            "this state has drifted in time, so its further rows need times too. To count each "
            "row as one unit of time from here on, go on from state.inner"
        )
    return clock.read(times, unit, before, shape, mask, needs_unit=learner.drifts)


class Moment(NamedTuple):
    """What a single step meets at its time.

    Attributes:
        learner: The one for that step, which drifts no further.
        state: Drifted to that time, and without its clock.
        ok: False if the time is not valid, or awaited labels are due by then. That raises unless
            it is traced.
    """

    learner: Any
    state: Any
    clock: Clock | None
    ok: Any = True


@transfers_deliberately
def at_time(learner: Any, state: Any, time: Any, unit: Unit | None) -> Moment:
    """Bring a learner and its state to the time of a single step."""
    awaited = awaited_by(state, can_learn_them=True)
    state, before = without_clock(state)
    if np.ndim(time):
        raise ValueError("a single step takes one time: use ej.run for many")
    times = None if time is None else time[None] if is_tracer(time) else [time]
    gaps, after = read_times(learner, times, unit, before, (1,))
    if gaps is None or after is None:
        return Moment(learner, state, after)
    ok = gaps.time[0] >= 0
    if awaited is not None:
        ok &= ~_any_is_due(awaited, after)
    if learner.drifts:
        learner, state = learner.without_drift(), _elapse(learner, state, gaps)
    return Moment(learner, state, after, ok)


def for_prediction(learner: Any, state: Any, time: Any, unit: Unit | None) -> Moment:
    """Do as `at_time` does. Without a time, a state that has a clock stays at its own."""
    if time is not None:
        return at_time(learner, state, time, unit)
    is_timed = isinstance(state, Timed) and learner.drifts
    return Moment(learner.without_drift() if is_timed else learner, *without_clock(state))


def _any_is_due(awaited: Awaited, now: Clock) -> Any:
    xp = array_module((awaited.due, now))
    due, last = xp.asarray(awaited.due), xp.asarray(now.last)[None]
    is_due = (between(due, last) >= 0).any()
    if xp is np and is_due:
        raise ValueError(
            "this state awaits labels that are due by that time, which a single step cannot learn. "
            "Learn them first, by ej.run with times= on a row labelled NaN"
        )
    return is_due


@tracing.Jitted
@full_precision
def _elapse(learner: Any, state: Any, gaps: Gap) -> Any:
    learner, state, gaps = varying_together(cast((learner, state, gaps), state_dtype(state)))
    return learner.elapse(state, Gap(gaps.time[0], gaps.rows[0]))
