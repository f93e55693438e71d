"""The column that gives the rows' times."""

import contextlib
import dataclasses
import datetime
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Column, Notices, TableError

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_PACKED_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$"
_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST = map(list, cells.YEAR_MONTH_DAY)


def _written(text: str, order: Sequence[int]) -> datetime.datetime:
    """Raises unless it is a date with at most hours, minutes and seconds, or those alone."""
    numbers = cells.date_numbers(text)
    if re.match(r"\d\d?:", text):
        numbers[:3], order = (1970, 1, 1), _YEAR_FIRST
    elif re.match(r"(\d\d?[ -])?[^ -@]{3}", text):  # The month has a name.
        order = _DAY_FIRST if text[0].isdigit() else _MONTH_FIRST
    year, month, day = (numbers[place] for place in order)
    year += (2000 if year < 69 else 1900) * (year < 100)
    hour, minute, second = numbers[3:] + [0] * (6 - len(numbers))
    return datetime.datetime(year, month, day, hour, minute, second)


def _in_seconds(text: str, order: Sequence[int]) -> float:
    """Since 1970, in UTC if it names no zone; NaN if it is no date in this order."""
    try:
        time = datetime.datetime.fromisoformat(text)
    except ValueError:
        try:
            time = _written(text, order)
        except (OverflowError, ValueError):
            return np.nan
    return (time.replace(tzinfo=time.tzinfo or datetime.UTC) - _EPOCH).total_seconds()


def _dates(column: Column, order: Sequence[int]) -> np.ndarray:
    column = column.cast(pa.string())
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            ticks = column.cast(pa.timestamp("us", zone)).cast(pa.int64())
            return ticks.to_numpy(zero_copy_only=False) / 1e6
    spellings, positions = cells.distinct(column)
    return np.array([_in_seconds(text, order) for text in spellings])[positions]


@dataclasses.dataclass
class TimeColumn:
    """
    Attributes:
        order: For dates, the places of the year, the month and the day. None for numbers.
        last: The latest time so far.
    """

    name: str
    order: list[int] | None
    last: float | None = None

    @classmethod
    def infer(cls, name: str, column: Column, notice: Notices) -> "TimeColumn":
        """From the first rows. Dates are read in the one order in which they are valid and rise."""
        if cells.matches(column.cast(pa.string()), _PACKED_DATE).all():
            notice(f"The times in {name!r} are read as dates: a year, a month and a day.")
            return cls(name, _YEAR_FIRST)
        if not cells.is_text(column) or cells.are_dates(column).mean() <= 0.5:
            return cls(name, None)
        orders = [_YEAR_FIRST] if cells.matches(column, r"^\d{4}").any() else [_DAY_FIRST]
        if orders == [_DAY_FIRST] and not cells.matches(column, r"^\d+\.\d+\.").any():
            orders.append(_MONTH_FIRST)
        readings = [_dates(column, order) for order in orders]
        faults = [(np.isnan(own).sum(), (np.diff(own) < 0).sum()) for own in readings]
        if faults == [(0, 0)] * 2 and not np.array_equal(readings[0], readings[1]):
            raise TableError(
                f"the dates in {name!r} could have the day or the month first: write them as in "
                "2024-12-31"
            )
        return cls(name, orders[faults.index(min(faults))])

    def read(self, column: Column, conventions: cells.Conventions) -> np.ndarray:
        """Dates in seconds. What is no time is not finite."""
        return conventions.numbers(column) if self.order is None else _dates(column, self.order)

    def going_back(self, times: np.ndarray) -> np.ndarray:
        """Which of these, the next in the table, lie before the one that precedes them."""
        before, self.last = times[0] if self.last is None else self.last, float(times[-1])
        return np.diff(times, prepend=before) < 0
