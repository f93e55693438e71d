"""Rows' times: the gaps between them, and the clock from which a later call goes on.

A clock holds its times as the *words* of `times.py`, so that only the gaps are rounded.
"""

import datetime
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax.core import checks
from ekf_jax.core.pytree import Forwarding, array_module, is_traced, node, static
from ekf_jax.inputs.times import NUMBERS, Times, as_times, between, never_unless

State = TypeVar("State")
Unit = str | datetime.timedelta | np.timedelta64

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_SECONDS["year"] = 31_557_600  # 365.25 days
UNITS = tuple(_SECONDS)
_TOO_COARSE = (
    "too large for {dtype}, which has rounded their gaps: pass whole numbers, datetimes or NumPy's "
    "float64, or count from the first time"
)


class Gap(NamedTuple):
    """The time since the row before.

    Attributes:
        time: In the unit of the times.
        rows: As a multiple of the mean gap so far, and so free of that unit.
    """

    time: Array
    rows: Array


@node
class Clock:
    """The words of the first and the last time, and the count of rows that had one.

    Attributes:
        unit: In seconds for datetimes, and None for numbers.
        kind: That of `Times`. It is None for numbers, and in a clock of release 0.3.0.
    """

    first: Array
    last: Array
    count: Array
    unit: float | None = static()
    kind: str | None = static(default=None)


@node
class Awaited:
    """Rows whose labels are still to come, and the words of the times at which they are `due`."""

    X: Any
    y: Array
    weights: Array | None
    due: Array


@node
class Timed(Forwarding, Generic[State]):
    """The state of a learner that drifts, or awaits labels. It has the attributes of `inner`."""

    inner: State
    clock: Clock
    awaited: Awaited | None = None


def without_clock(state: Any) -> tuple[Any, Clock | None]:
    return (state.inner, state.clock) if isinstance(state, Timed) else (state, None)


def _seconds(unit: Unit) -> float:
    if isinstance(unit, str):
        return float(_SECONDS[checks.choice("time_unit", unit.removesuffix("s") or unit, UNITS)])
    is_pythons = isinstance(unit, datetime.timedelta)
    second: Any = datetime.timedelta(seconds=1) if is_pythons else np.timedelta64(1, "s")
    try:
        seconds = float(unit / second)
    except TypeError:
        seconds = np.nan
    if not seconds > 0:
        raise ValueError(f"time_unit must be one of {UNITS}, or a positive timedelta; got {unit!r}")
    return seconds


def _unit_of(
    times: Times, unit: Unit | None, clock: Clock | None, needs_unit: bool
) -> float | None:
    """The unit of the times in seconds, or None for numbers.

    If none is given, datetimes keep that of the clock.
    """
    is_dated = times.kind != NUMBERS
    if not is_dated and unit is not None:
        raise ValueError("time_unit is for datetimes: numbers are in the unit of the drift already")
    seconds = None if unit is None else _seconds(unit)
    if is_dated and seconds is None and clock is not None:
        seconds = clock.unit
    if is_dated and seconds is None and not needs_unit:
        seconds = 1.0
    if is_dated and seconds is None:
        raise ValueError(
            'datetimes need time_unit=, such as "day" or "year": the span of time that '
            "process_noise and forgetting are given for"
        )
    if clock is not None and seconds != clock.unit:
        before = "numbers" if clock.unit is None else f"datetimes in units of {clock.unit:g} s"
        raise ValueError(f"this state's earlier times were {before}, and so must these be")
    if clock is not None and clock.kind not in (None, times.kind):
        raise ValueError(f"this state's earlier times were {clock.kind}; these are {times.kind}")
    return seconds


def _refuse(is_wrong: np.ndarray, times: np.ndarray, rule: str, problem: str) -> None:
    if is_wrong.any():
        where = np.unravel_index(is_wrong.argmax(), is_wrong.shape)
        place, time = checks.place_of(where, "row"), np.broadcast_to(times, is_wrong.shape)[where]
        raise ValueError(f"times must {rule}, but {place} is at {time}{problem}")


def _are_blurred(words: Any, is_used: Any, gaps: Any, has_gap: Any, exact_up_to: float) -> Any:
    """Whether floats are too coarse for each trial's times, as measured by this call's mean gap.

    Where they skip whole numbers, they may round by a hundredth of it. Below that, whole numbers
    are taken as exact, and fractions may be rounded by a quarter of it.
    """
    xp = array_module((words, is_used, gaps))
    size = xp.where(is_used, abs(words[..., 0]), 0).max(-1, initial=0)
    rounding, span = size / exact_up_to * has_gap.sum(-1).astype(size.dtype), gaps.sum(-1)
    has_fractions = (is_used & (words[..., 0] % 1 != 0)).any(-1) & (span > 0)
    return xp.where(
        size > exact_up_to, rounding > span / 100, has_fractions & (rounding > span / 4)
    )


def _words_of_rows(name: str, times: Times, shape: tuple[int, ...]) -> Any:
    if (given := times.words.shape[:-1]) not in (shape, shape[-1:]):
        raise ValueError(f"{name} must have shape {shape} to match X; got {given}")
    return array_module(times.words).broadcast_to(times.words, (*shape, 3))


def read_arrivals(times: Any, known_at: Any, gaps: Gap, is_used: Any) -> tuple[Any, Any, Any]:
    """The words of the rows' times and of their labels', which sort as those times do.

    Last is whether rounding may have changed each trial's order. That raises unless it is traced.
    """
    now = as_times(times)
    due = now if known_at is None else as_times(known_at, "known_at")
    has_times = is_traced(due.words) or np.isfinite(due.words[..., 0]).any()
    if has_times and now.kind != due.kind:  # "Never" suits times of any kind.
        raise ValueError(
            "known_at must be times of the same kind as times, and not delays; got "
            f"{due.kind} beside {now.kind}"
        )

    def words(name: str, times: Times) -> Any:
        rounded = _words_of_rows(name, times, is_used.shape).astype(np.float32)
        return never_unless(rounded[..., 0] < np.inf, rounded)

    asked, arrived = words("times", now), words("known_at", due)
    xp, is_blurred = (
        array_module((asked, arrived, is_used, gaps)),
        np.zeros(is_used.shape[:-1], bool),
    )
    if has_times and now.exact_up_to != due.exact_up_to:
        # Only one of the two is rounded, so a label may miss the row whose time it shares.
        coarse = min(now, due, key=lambda times: times.exact_up_to or np.inf)
        limit, used = coarse.exact_up_to or np.inf, xp.where(is_used[..., None], asked, 0)
        if limit < 2**53:
            is_blurred = (abs(used[..., 0]) > limit).any(-1)
        else:
            is_blurred = _are_blurred(used, is_used, gaps.time, gaps.time > 0, limit)
        if xp is np and is_blurred.any():
            raise ValueError(
                f"times and known_at are {_TOO_COARSE.format(dtype=coarse.values.dtype)}"
            )
    return asked, arrived, is_blurred


def read(
    times: Any,
    unit: Unit | None,
    clock: Clock | None,
    shape: tuple[int, ...],
    mask: Any = None,
    *,
    needs_unit: bool = True,
) -> tuple[Gap | None, Clock | None]:
    """The gap before each of some rows of this shape, and the clock after them, if they have times.

    A masked row's time is not read. A bad time raises, or gets the gap NaN if it is traced.
    """
    if times is None:
        if unit is not None:
            raise ValueError("time_unit needs times")
        return None, None
    times = as_times(times)
    seconds, (*trials, steps) = _unit_of(times, unit, clock, needs_unit), shape
    xp = array_module((times.words, clock, mask))
    words = xp.asarray(_words_of_rows("times", times, shape))
    never: Any = np.zeros(3, np.float32)
    clock = clock or Clock(never, never, never[0].astype(np.int32), seconds)
    first, last = (
        xp.broadcast_to(a, (*trials, 3)).astype(words.dtype)[..., None, :]
        for a in (clock.first, clock.last)
    )
    before = xp.broadcast_to(clock.count, trials)[..., None]
    is_used = xp.ones(shape, bool) if mask is None else xp.asarray(mask).astype(bool)
    is_missing = is_used & ~xp.isfinite(words).all(-1)
    if xp is np:
        _refuse(is_missing, times.values, "be finite", ": fill it in, or skip the row with mask=")

    # From here on, the clock is a row before the others.
    words = xp.concatenate([last, xp.where(is_used[..., None], words, 0)], -2)
    counts = xp.concatenate([before, is_used.astype(np.int32)], -1).cumsum(-1, dtype=np.int32)
    if mask is not None:  # A masked row takes the time of the last that is not.
        places = xp.where(is_used, xp.broadcast_to(xp.arange(1, steps + 1), shape), 0)
        places = xp.concatenate([0 * before, places.astype(np.int32)], -1)
        words = xp.take_along_axis(words, xp.maximum.accumulate(places, axis=-1)[..., None], -2)
    earliest = xp.take_along_axis(words, (counts > 0).argmax(-1)[..., None, None], -2)
    first = xp.where(before[..., None] > 0, first, earliest)
    gaps = xp.where(counts[..., :-1] > 0, between(words[..., :-1, :], words[..., 1:, :]), 0)
    spans = between(first, words[..., 1:, :])
    in_rows = gaps * counts[..., :-1].astype(gaps.dtype) / xp.where(spans > 0, spans, 1)

    is_wrong = is_missing | (gaps < 0)
    if xp is np:
        _refuse(
            is_wrong, times.values, "not go back", ", which is before the time that precedes it"
        )
    if times.exact_up_to is not None:
        has_gap = is_used & (counts[..., :-1] > 0)
        is_blurred = _are_blurred(words[..., 1:, :], is_used, gaps, has_gap, times.exact_up_to)
        if xp is np and is_blurred.any():
            raise ValueError(f"these times are {_TOO_COARSE.format(dtype=times.values.dtype)}")
        is_wrong |= is_blurred[..., None]
    first, last = (a[..., -1, :].astype(np.float32) for a in (first, words))
    found = (xp.where(is_wrong, np.nan, a) for a in (gaps / (seconds or 1), in_rows))
    after = Clock(first, last, counts[..., -1], seconds, None if seconds is None else times.kind)
    return Gap(*found), jax.tree.map(jnp.asarray, after)
