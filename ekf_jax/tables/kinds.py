"""Columns: whether one holds numbers, yes and no, or categories, or is better left out."""

import math
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.tables import cells, hashing
from ekf_jax.tables.chunk import Column, as_option

_ID = r"(?i:(.*[ _.-])?(id|uuid|guid))|.*[a-z]I[dD]"
_COUNTER = r"(?i:(.*[ _.-])?(idx|row|key|no\.?|nr\.?)|(row[ _.-])?index|#|serial|obs)"
# These say so whatever they hold: R gives rows names such as 1.1 and 1.2.
_ROW_NAMES = r"(?i)row[ _.]?(names?|num(ber)?)|unnamed: \d+|__index_level_\d+__"
# Without a telling name, fewer rows than this show nothing: 1, 2, 3, 4 may be a measurement.
_ENOUGH = 10
# A column with at most this many values is no identifier, and may mix codes such as 3, 4 and 5+.
_FEW = 20
# In a script without spaces, a cell is a phrase if it has about this many letters or more.
_LETTERS_IN_A_WORD = 6
EMPTY = "it is empty"
_IDENTIFIER, _FREE = "it looks like an identifier", "it looks like an identifier or free text"


class Verdict(NamedTuple):
    """What a column is taken for.

    `kind` is "number", "boolean", "category" or "words"; or None, and then `remark` says why.
    """

    kind: str | None
    remark: str = ""
    advice: str = ""


def _is_evenly_spread(ordered: np.ndarray) -> bool:
    """Whether sorted values are uniform, by Kolmogorov's test at 1%.

    Measurements are not: they crowd around a centre.
    """
    places = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    distance = abs(places - np.linspace(0, 1, len(ordered))).max()
    return bool(distance < max(0.05, 1.63 * len(ordered) ** -0.5))


def _repeats_too_seldom(count: int, different: np.ndarray) -> bool:
    """Whether whole numbers repeat far less than any independent draws from their range would."""
    from scipy.special import pdtr

    room, repeats = different[-1] - different[0] + 1, count - len(different)
    expected = count + room * math.expm1(count * math.log1p(-1 / room))
    return bool(3 * repeats < expected and pdtr(repeats, expected) < 1e-3)


def _is_a_counter(values: np.ndarray, different: np.ndarray) -> bool:
    """Whether whole numbers go up or down by one, or never repeat where chance would."""
    count, steps = len(values), np.diff(values)
    if len(different) < _ENOUGH:
        return False
    by_one = max((steps == 1).mean(), (steps == -1).mean())
    if len(different) < 0.8 * count:  # Several files may have been joined.
        return bool(by_one >= 0.98 and 4 * len(different) >= count)
    return bool(by_one >= 0.8) or _repeats_too_seldom(count, different)


def _may_be_an_identifier(values: np.ndarray, different: np.ndarray) -> bool:
    """Whether numbers rise evenly through the file, or are long codes. So may a dose, or a time."""
    if len(different) < max(0.8 * len(values), _FEW):
        return False
    steps = np.diff(values)
    in_order = max((steps >= 0).mean(), (steps <= 0).mean()) >= 0.95
    is_long_code = different[0] >= 1e7 and len(f"{different[0]:.0f}") == len(f"{different[-1]:.0f}")
    return bool(in_order or is_long_code) and _is_evenly_spread(different)


def _predicts_like_a_measurement(values: np.ndarray, classes: np.ndarray) -> bool:
    """Whether the classes differ in it beyond chance, by Kruskal and Wallis' test at 1%.

    But not if it puts them in unbroken blocks, as the row numbers of a sorted table do.
    """
    from scipy.special import chdtrc

    is_labelled = classes >= 0
    ordered = classes[is_labelled][np.argsort(values[is_labelled], kind="stable")]
    _, ordered, sizes = np.unique(ordered, return_inverse=True, return_counts=True)
    count = len(ordered)
    if len(sizes) < 2 or np.count_nonzero(np.diff(ordered)) < len(sizes) + count // 100:
        return False
    rank_sums = np.bincount(ordered, np.arange(count) - (count - 1) / 2)
    statistic = 12 / (count * (count + 1)) * (rank_sums**2 / sizes).sum()
    return bool(chdtrc(len(sizes) - 1, statistic) < 0.01)


def _is_named(pattern: str, name: str, different: int, count: int) -> bool:
    """Whether a column is named as an identifier, and few of its values repeat."""
    return count > 2 and different >= 0.7 * count and bool(re.fullmatch(pattern, name))


def _has_meaningful_zeros(column: Column) -> bool:
    """Whether leading zeros do more than pad whole numbers to one width, as in 042 and 0042."""
    padded = column.filter(pa.array(cells.matches(column, r"^0\d+$")))
    whole = column.filter(pa.array(cells.matches(column, r"^\d+$")))
    lengths = [pc.utf8_length(numerals).to_numpy() for numerals in (padded, whole)]
    return bool(len(padded) and lengths[0].max() > lengths[1].min())


def _are_merged_as_floats(column: Column, values: np.ndarray) -> bool:
    """Whether different whole numbers have become one float64, as happens beyond 2⁵³."""
    is_long = np.isfinite(values) & (abs(values) >= 2**53)
    if not is_long.any() or pa.types.is_floating(column.type):
        return False
    is_long &= cells.matches(column.cast(pa.string()), r"^-?[1-9]\d+$")
    return len(pc.unique(column.filter(pa.array(is_long)))) > len(np.unique(values[is_long]))


def _of_numbers(name: str, column: Column, values: np.ndarray, classes: np.ndarray) -> Verdict:
    if _are_merged_as_floats(column, values):
        verdict = _of_text(
            name, column.filter(pa.array(~np.isnan(values))).cast(pa.string()), False
        )
        remark = "its whole numbers are too long to tell apart as measurements"
        return Verdict("category", remark) if verdict.kind == "category" else verdict
    values, classes = values[is_finite := np.isfinite(values)], classes[is_finite]
    if not len(values) or (values % 1).any() or abs(values).max() > 1e30:
        return Verdict("number")
    different, count = np.unique(values), len(values)
    is_padded = cells.is_text(column) and cells.matches(column, r"^0\d").any()
    # The number of a subject with several rows is no measurement either.
    names_groups = len(different) > _FEW and re.fullmatch(_ID, name)
    is_code = is_padded and len(different) > max(0.8 * count, _FEW)
    if names_groups or _is_named(_ID, name, len(different), count):
        return Verdict(None, _IDENTIFIER)
    is_suspect = is_code or _is_named(_COUNTER, name, len(different), count)
    if _is_a_counter(values, different) or (
        (is_suspect or _may_be_an_identifier(values, different))
        and not _predicts_like_a_measurement(values, classes)
    ):
        return Verdict(None, "it looks like row numbers or an identifier")
    if is_padded and not is_code and _has_meaningful_zeros(column):
        advice = f"{as_option('--numeric', name)} would read them as numbers."
        return Verdict("category", "its leading zeros vary, as those of codes do", advice)
    return Verdict("number")


def _of_text(name: str, column: Column, exact: bool) -> Verdict:
    spellings, count = cells.distinct(column)[0], len(column)
    levels = set(map(cells.level, spellings[: _FEW + 1]))
    is_a_lone_letter = len(levels) == 1 and levels <= set("yntf")  # F may be followed by M.
    if len(spellings) <= _FEW and cells.are_truths(levels) and not (exact or is_a_lone_letter):
        return Verdict("boolean")
    if cells.are_dates(column).mean() > 0.5:
        return Verdict(None, "it holds dates or times")
    is_free = len(spellings) > max(0.8 * count, _FEW) or len(spellings) == count >= _ENOUGH
    if is_free or _is_named(f"{_ID}|{_COUNTER}", name, len(spellings), count):
        return Verdict(None, _FREE)
    return Verdict("category")


def suits_hashing(verdict: Verdict) -> bool:
    """Whether a column is left out only for having too many levels."""
    return verdict.remark in (_IDENTIFIER, _FREE)


def if_hashed(verdict: Verdict, name: str, column: Column) -> Verdict:
    """The verdict where levels need not be few."""
    if verdict.kind != "category" and not suits_hashing(verdict):
        return verdict
    spellings = [text for text in cells.distinct(column)[0] if text]
    is_varied = len(spellings) > _FEW or verdict.kind is None
    words = sum(len(text.split()) for text in spellings)
    for pattern, share in (hashing.EMOJI, 1), (hashing.UNSPACED, 1 / _LETTERS_IN_A_WORD):
        words += share * pc.count_substring_regex(cells.texts(spellings), pattern).to_numpy().sum()
    if is_varied and words >= 2 * len(spellings):
        advice = f"{as_option('--categorical', name)} would take each cell whole."
        return Verdict("words", "its cells are phrases", advice)
    return verdict if verdict.kind else Verdict("category", verdict.remark)


def infer(
    name: str,
    column: Column,
    votes: cells.Votes,
    conventions: cells.Conventions,
    classes: np.ndarray,
) -> Verdict:
    """Judge a column by some of its cells, in the file's order, and by their rows' classes.

    A class of -1 stands for none.
    """
    if re.fullmatch(_ROW_NAMES, name):
        return Verdict(None, "it holds the rows' names or numbers")
    values = cells.numbers(column, cells.mark_shown([votes]) or ".", conventions.missing or ())
    if not (is_present := ~np.isnan(values)).any():
        is_blank = not cells.is_text(column) or all(
            map(conventions.is_missing, cells.distinct(column)[0])
        )
        return Verdict(None, EMPTY) if is_blank else Verdict("category")
    if not cells.is_text(column) or not (is_odd := np.isinf(values)).any():
        return _of_numbers(name, column, values, classes)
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
        advice = "If that marks a missing number, list it with --missing."
        return Verdict("category", remark, advice) if verdict.kind == "category" else verdict
    return _of_numbers(name, column, values, classes)
