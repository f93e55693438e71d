"""The one reader of users' times: `times=`, `known_at=`, `time=` and the command's `--time`.

Seconds since 1970 need more digits than float32 has. So a time is held as three float32 *words*
that add up to it. Times that are not traced stay in NumPy until then, where they are exact.
"""

import dataclasses
import datetime
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ekf_jax.core.pytree import array_module, is_float, is_traced

# The kinds of time. Two times can be compared only if they are of one kind. Files hold these names.
NUMBERS, DURATIONS = "numbers", "durations"
NAIVE, ZONED = "datetimes without a zone", "datetimes with a zone"


@dataclasses.dataclass(frozen=True)
class Times:
    """Some times, with all their digits.

    Attributes:
        words: Of shape (..., 3), and not finite for a missing time. Datetimes are in seconds since
            1970, in UTC if they have a zone.
        kind: One of the kinds above.
        values: The times as they came, for messages.
        exact_up_to: If they came as floats, the size beyond which those skip whole numbers.
    """

    words: Any
    kind: str
    values: Any
    exact_up_to: float | None = None


def as_times(times: Any, name: str = "times") -> Times:
    """Read numbers, datetimes or durations, from Python, NumPy, JAX, pandas, Polars or Arrow."""
    if isinstance(times, Times):
        return times
    if is_traced(times):
        return _of_array(jnp.asarray(times))
    if _has_zone(times):
        unit = getattr(getattr(times, "dtype", None), "unit", None)  # Else pandas gives objects.
        return _of_array(np.asarray(times, unit and f"datetime64[{unit}]"), has_zone=True)
    array = np.asarray(times)
    if np.ma.is_masked(times) and array.dtype == object:
        array = np.where(times.mask, None, array)  # type: ignore[call-overload]
    elif _may_have_lost_digits(times, array):
        array = np.array(_as_list(times), object)
    if array.dtype == object:
        return _of_objects(array, name)
    if array.dtype.kind not in "iufmM":
        raise ValueError(f"{name} must be numbers or datetimes; got the dtype {array.dtype}")
    return _of_array(array, is_missing=times.mask if np.ma.is_masked(times) else None)


def _has_zone(times: Any) -> bool:
    """Whether a column's type has a zone, by the attributes of pandas, Arrow and Polars."""
    dtype = getattr(times, "dtype", None) if hasattr(times, "dtype") else getattr(times, "type", 0)
    return bool(getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None))


def _may_have_lost_digits(times: Any, array: np.ndarray) -> bool:
    """Whether NumPy had to find one dtype for the times, and that may not hold them all.

    Whole numbers with a gap become floats, and a far year wraps round in nanoseconds.
    """
    if array.dtype == "datetime64[ns]":
        return isinstance(times, list | tuple)
    is_converted = not isinstance(getattr(times, "dtype", None), np.dtype)
    if not is_converted or array.dtype != float:
        return False
    return bool((abs(array[np.isfinite(array)]) >= 2**53).any())


def _as_list(times: Any) -> Any:
    methods = (getattr(times, name, None) for name in ("to_pylist", "to_list", "tolist"))
    return next(filter(None, methods), lambda: times)()


def _is_missing(time: object) -> bool:
    """Whether an object is None, NaN, NaT or pandas' NA. All but None differ from themselves."""
    is_itself = time == time
    return time is None or not (isinstance(is_itself, bool | np.bool_) and is_itself)


def _of_objects(array: np.ndarray, name: str) -> Times:
    is_missing = np.array([*map(_is_missing, array.flat)], bool).reshape(array.shape)
    present, words = array[~is_missing], np.full((*array.shape, 3), np.nan)
    if all(isinstance(time, numbers.Real) for time in present):
        is_whole = np.array([isinstance(time, numbers.Integral) for time in present], bool)
        found = words_of(present.astype(float))
        try:
            found[is_whole] = words_of(present[is_whole].astype(np.int64))
        except OverflowError:
            raise ValueError(f"{name} must fit in int64: count from the first time") from None
        has_floats = np.isfinite(found[~is_whole, 0]).any()
        words[~is_missing] = found
        return Times(words, NUMBERS, array, 2.0**53 if has_floats else None)
    if not all(isinstance(time, datetime.date | np.datetime64) for time in present):
        raise ValueError(f"{name} must be numbers or datetimes; got the dtype {array.dtype}")
    seconds, nanoseconds, has_zone = np.array([*map(split_datetime, present)], np.int64).T
    if has_zone.any() != has_zone.all():
        raise ValueError(f"{name} mixes {ZONED} and {NAIVE}: give them all one, or none")
    words[~is_missing] = words_of(seconds, nanoseconds / 1e9)
    return Times(words, ZONED if has_zone.any() else NAIVE, array)


def split_datetime(time: Any) -> tuple[int, int, bool]:
    """A datetime's whole seconds since 1970, its further nanoseconds, and whether it has a zone."""
    if isinstance(time, np.datetime64):
        whole = time.astype("datetime64[s]")
        return int(whole.astype(np.int64)), int((time - whole) / np.timedelta64(1, "ns")), False
    seconds = 86400 * (time.toordinal() - datetime.date(1970, 1, 1).toordinal())
    if not isinstance(time, datetime.datetime):
        return seconds, 0, False
    offset = time.utcoffset()
    seconds += 3600 * time.hour + 60 * time.minute + time.second
    seconds -= 0 if offset is None else int(offset.total_seconds())
    return seconds, 1000 * time.microsecond + getattr(time, "nanosecond", 0), offset is not None


def _of_array(array: Any, *, is_missing: Any = None, has_zone: bool = False) -> Times:
    if array.dtype.kind in "mM":
        whole = array.astype(f"{array.dtype.kind}8[s]")
        words = words_of(whole.astype(np.int64), (array - whole) / np.timedelta64(1, "s"))
        kind = DURATIONS if array.dtype.kind == "m" else ZONED if has_zone else NAIVE
    else:
        words, kind = words_of(array), NUMBERS
    if is_missing is not None:
        words = np.where(is_missing[..., None], np.nan, words)
    exact_up_to = 2.0 ** min(jnp.finfo(array.dtype).nmant + 1, 53) if is_float(array) else None
    return Times(words, kind, array, exact_up_to)


def words_of(times: Any, fraction: Any = 0.0) -> Any:
    """Split numbers, plus a fraction, into three words along a new last axis.

    The words have the widest dtype. If they are traced, the last one carries the derivative.
    """
    xp = array_module(times)

    def rounded(a: Any) -> Any:
        if xp is np:
            return a.astype(np.float32).astype(float)
        return lax.reduce_precision(lax.stop_gradient(a), 8, 23)

    with np.errstate(invalid="ignore", over="ignore"):  # The callers see what is not finite.
        if times.dtype.kind in "iu":  # Without its last bits, a whole number converts exactly.
            times = times.astype(int) if times.dtype.itemsize < 4 else times
            times, fraction = times - times % 2048, (times % 2048).astype(float) + fraction
        times = times.astype(float)
        high = rounded(times + fraction)
        middle = rounded(rest := (times - high) + fraction)
        return xp.stack([high, middle, rounded(rest - middle) if xp is np else rest - middle], -1)


def between(earlier: Any, later: Any) -> Any:
    """The time from one's words to another's.

    In this order, the sums are exact for times that are close.
    """
    half = (later[..., 0] - earlier[..., 0]) / 2
    return (half + later[..., 1]) + (half - earlier[..., 1]) + (later[..., 2] - earlier[..., 2])


def never_unless(flags: Any, words: Any) -> Any:
    """The words where a flag is True, and elsewhere those of a time after all others."""
    xp = array_module((flags, words))
    never = xp.broadcast_to(np.array([np.inf, 0, 0], np.float32), words.shape)
    return xp.where(flags[..., None], xp.asarray(words), never)
