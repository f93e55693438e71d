"""The column that gives the rows' times."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.inputs.times import NAIVE, NUMBERS, ZONED, Times, as_times, between, words_of
from ekf_jax.tables import cells, dates
from ekf_jax.tables.chunk import Column, Notices, TableError

_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST = map(list, cells.YEAR_MONTH_DAY)


def _dates(column: Column, order: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The words of each cell's date, which are NaN if it is not valid; and each one's kind."""
    column = column.cast(pa.string())
    for zone, kind in (None, NAIVE), ("UTC", ZONED):
        with contextlib.suppress(pa.ArrowInvalid):  # Arrow is the quickest, and reads only ISO's.
            stamps = column.cast(pa.timestamp("us", zone)).to_numpy(zero_copy_only=False)
            return as_times(stamps).words, np.full(len(column), kind, object)
    spellings, positions = cells.distinct(column)
    found = [dates.instant(text, tuple(order)) or (0, np.nan, "") for text in spellings]
    seconds, nanoseconds, kinds = zip(*found, strict=True)
    words = words_of(np.array(seconds), np.array(nanoseconds) / 1e9)
    return words[positions], np.array(kinds, object)[positions]


def _numbers(column: Column, conventions: cells.Conventions) -> Times:
    """Read numbers. Whole ones and plain decimals keep all their digits."""
    times = as_times(conventions.numbers(column))
    if pa.types.is_floating(column.type):
        return as_times(times.values.astype(column.type.to_pandas_dtype()))
    pattern = rf"^(?P<whole>-?\d{{1,19}})(?:[{conventions.decimal or '.'}](?P<fraction>\d*))?$"
    parts = pc.extract_regex(column.cast(pa.string()), pattern)
    is_plain = np.asarray(parts.is_valid()) & (abs(times.values) < 2.0**63)
    whole, digits = parts.filter(is_plain).flatten()
    fraction = pc.binary_join_element_wise("0.", digits, "").cast(pa.float64()).to_numpy()
    fraction = np.copysign(fraction, times.values[is_plain])
    times.words[is_plain] = words_of(whole.cast(pa.int64()).to_numpy(), fraction)
    return dataclasses.replace(times, exact_up_to=None) if is_plain.all() else times


@dataclasses.dataclass
class TimeColumn:
    """The column of times, and how its dates are written.

    Attributes:
        order: For dates, the places of the year, the month and the day. None for numbers.
        last: The words of the latest time so far.
        kind: That of the times, once one has been read.
    """

    name: str
    order: list[int] | None
    last: Any = None
    kind: str | None = None

    @classmethod
    def infer(cls, name: str, column: Column, notice: Notices) -> "TimeColumn":
        """Find how the times are written, from the first rows.

        Dates are read in the one order in which they are valid and rise.
        """
        texts = column.cast(pa.string())
        if cells.matches(texts, dates.PACKED).all():
            notice(f"The times in {name!r} are read as dates, which begin with a year and a month.")
            return cls(name, _YEAR_FIRST)
        if cells.mark_if_numeric(column) is not None:
            return cls(name, None)
        orders = [_YEAR_FIRST] if cells.matches(column, r"^\D*\d{4}").any() else [_DAY_FIRST]
        if orders == [_DAY_FIRST] and not cells.matches(column, r"^\d+\.\d+\.").any():
            orders.append(_MONTH_FIRST)
        readings = [_dates(column, order)[0] for order in orders]
        faults = [(np.isnan(a[:, 0]).sum(), (between(a[:-1], a[1:]) < 0).sum()) for a in readings]
        if faults == [(0, 0)] * 2 and not np.array_equal(readings[0], readings[1]):
            raise TableError(
                f"the dates in {name!r} could have the day or the month first: write them as in "
                "2024-12-31"
            )
        return cls(name, orders[faults.index(min(faults))])

    def read(self, column: Column, conventions: cells.Conventions) -> tuple[Times, np.ndarray]:
        """Read the times, and flag those of another kind than the column's first.

        The words of what is no time are not finite.
        """
        if self.order is None:
            self.kind = NUMBERS
            return _numbers(column, conventions), np.zeros(len(column), bool)
        words, kinds = _dates(column, self.order)
        self.kind = self.kind or kinds[0]
        return Times(words, self.kind, words[:, 0]), kinds != self.kind

    def going_back(self, times: Times) -> np.ndarray:
        """Whether each of these times, the next in the table, lies before the one above it."""
        words = times.words
        before = np.vstack([words[0] if self.last is None else self.last, words[:-1]])
        self.last = words[-1].tolist()
        return between(before, words) < 0
