"""Columns: whether one holds numbers, yes and no, or categories, or is better left out."""

import math
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Column

_ID = r"(?i:(.*[ _.-])?(id|uuid|guid))|.*[a-z]I[dD]"
_COUNTER = r"(?i:(.*[ _.-])?(index|idx|row|key|no\.?|nr\.?)|#|serial|obs)"
# These say so whatever they hold: R gives rows names such as 1.1 and 1.2.
_ROW_NAMES = r"(?i)row[ _.]?(names?|num(ber)?)|unnamed: \d+|__index_level_\d+__"
# Without a telling name, fewer rows than this show nothing: 1, 2, 3, 4 may be a measurement.
_ENOUGH = 10
# A column with at most this many values is no identifier, and may mix codes such as 3, 4 and 5+.
_FEW = 20
EMPTY = "it is empty"


class Verdict(NamedTuple):
    """`kind` is "number", "boolean" or "category"; or None, and then `remark` says why."""

    kind: str | None
    remark: str = ""


def _is_evenly_spread(ordered: np.ndarray) -> bool:
    """By Kolmogorov's test at 1%. Measurements are not: they crowd around a centre."""
    places = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    distance = abs(places - np.linspace(0, 1, len(ordered))).max()
    return bool(distance < max(0.05, 1.63 * len(ordered) ** -0.5))


def _repeats_too_seldom(count: int, different: np.ndarray) -> bool:
    """Whether whole numbers repeat far less than any independent draws from their range would."""
    from scipy.special import pdtr

    room, repeats = different[-1] - different[0] + 1, count - len(different)
    expected = count + room * math.expm1(count * math.log1p(-1 / room))
    return bool(3 * repeats < expected and pdtr(repeats, expected) < 1e-3)


def _why_a_leak(values: np.ndarray) -> str | None:
    """What gives away row numbers and identifiers that are whole numbers, whatever their name."""
    count, different, steps = len(values), np.unique(values), np.diff(values)
    if count < _ENOUGH or len(different) < _ENOUGH:
        return None
    by_one = max((steps == 1).mean(), (steps == -1).mean())
    if (
        by_one >= 0.8
        and 4 * len(different) >= count
        and (by_one >= 0.98 or len(different) > 0.8 * count)
    ):
        return "it looks like row numbers"
    if len(different) < 0.8 * count:
        return None
    in_order = max((steps >= 0).mean(), (steps <= 0).mean()) >= 0.95
    is_long_code = different[0] >= 1e7 and len(f"{different[0]:.0f}") == len(f"{different[-1]:.0f}")
    if (in_order or is_long_code) and count >= _FEW and _is_evenly_spread(different):
        return "it looks like row numbers or an identifier"
    return "it looks like an identifier" if _repeats_too_seldom(count, different) else None


def _is_named_as_an_identifier(name: str, different: int, count: int) -> bool:
    """A few may repeat."""
    return count > 2 and different >= 0.7 * count and bool(re.fullmatch(f"{_ID}|{_COUNTER}", name))


def _of_numbers(name: str, column: Column, values: np.ndarray) -> Verdict:
    values = values[np.isfinite(values)]
    if not len(values) or (values % 1).any() or abs(values).max() > 1e30:
        return Verdict("number")
    different = len(np.unique(values))
    # The number of a subject with several rows is no measurement either.
    names_groups = different > _FEW and re.fullmatch(_ID, name)
    has_leading_zeros = cells.is_text(column) and cells.matches(column, r"^0\d{3}").any()
    is_code = has_leading_zeros and different > max(0.8 * len(values), _FEW)
    if names_groups or is_code or _is_named_as_an_identifier(name, different, len(values)):
        return Verdict(None, "it looks like an identifier")
    return Verdict(None, why) if (why := _why_a_leak(values)) else Verdict("number")


def _of_text(name: str, column: Column, exact: bool) -> Verdict:
    spellings, count = cells.distinct(column)[0], len(column)
    levels = set(map(cells.level, spellings[: _FEW + 1]))
    is_a_lone_letter = len(levels) == 1 and levels <= set("yntf")  # F may be followed by M.
    if len(spellings) <= _FEW and cells.are_truths(levels) and not (exact or is_a_lone_letter):
        return Verdict("boolean")
    if cells.are_dates(column).mean() > 0.5:
        return Verdict(None, "it holds dates or times")
    is_free = len(spellings) > max(0.8 * count, _FEW) or len(spellings) == count >= _ENOUGH
    if is_free or _is_named_as_an_identifier(name, len(spellings), count):
        return Verdict(None, "it looks like an identifier or free text")
    return Verdict("category")


def infer(name: str, column: Column, votes: cells.Votes, conventions: cells.Conventions) -> Verdict:
    """From a column's first cells, in the file's order."""
    if re.fullmatch(_ROW_NAMES, name):
        return Verdict(None, "it holds the rows' names or numbers")
    values = cells.numbers(column, cells.mark_shown([votes]) or ".", conventions.missing or ())
    if not (is_present := ~np.isnan(values)).any():
        is_blank = not cells.is_text(column) or all(
            map(conventions.is_missing, cells.distinct(column)[0])
        )
        return Verdict(None, EMPTY) if is_blank else Verdict("category")
    if not cells.is_text(column) or not (is_odd := np.isinf(values)).any():
        return _of_numbers(name, column, values)
    present = column.filter(pa.array(is_present))
    if 2 * is_odd.sum() > len(present):
        return _of_text(name, present, conventions.is_exact(name))
    # A stray word among numbers is a slip, to be reported with its row. Many are codes.
    words = column.filter(pa.array(is_odd & ~cells.matches(column, cells.FAILED_NUMBER)))
    different = len(pc.unique(present))
    is_short_list = len(words) >= 2 and different <= min(_FEW, len(present) / 2)
    if is_short_list or len(pc.unique(words)) > max(_ENOUGH, different / 10):
        verdict = _of_text(name, present, conventions.is_exact(name))
        remark = f"it mixes numbers and text, such as {words[0].as_py()[:40]!r}"
        return Verdict("category", remark) if verdict.kind == "category" else verdict
    return _of_numbers(name, column, values)
