"""Rows that sum up other rows. A word is not proof: "Total" or "average" may be a category."""

import itertools
import re

import numpy as np

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Chunk

_WORDS = (
    "(sub-?)?totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?|insgesamt|итого"
    "|всего|合计|合計|总计|average|mean|median"
)
_TITLE = rf"(?i)^(\S+ ){{0,2}}({_WORDS})( ?:| \S+| ?\(.*\))?$"
_BARE_TITLE = rf"(?i)^(grand )?({_WORDS})( ?:)?$"
# Under the data, this many rows may sum it up without showing sums, as a mean does.
FOOTER = 4
# Titles are looked for in the first few columns, and sums in the first few of numbers.
_TITLE_COLUMNS, _SUM_COLUMNS = 3, 8
# A last row without a title is a total only under this many rows: under fewer, chance makes sums.
_ROWS_FOR_A_BARE_TOTAL = 8
# A number this many times the largest above it is not one of them.
_FAR = 4


def is_title(text: str) -> bool:
    return re.match(_TITLE, text) is not None


class Totals:
    """Finds the rows of totals in a table's chunks, in order.

    `marks` has each numeric column's decimal mark.
    """

    def __init__(self, marks: dict[int, str], width: int) -> None:
        self._marks = dict(itertools.islice(marks.items(), _SUM_COLUMNS))
        self._is_numeric = np.isin(np.arange(width), list(marks))
        # Over all the data so far, and over those since the last total.
        self._sums, self._rows = np.zeros((2, len(self._marks))), 0
        self._data_have_titles = self._has_many_titles = False

    def _share_of_sums(self, values: np.ndarray) -> float:
        """The share of a row's numbers that are sums of the rows above, up to their rounding."""
        given = np.isfinite(values) & (values != 0)
        are_sums = np.isclose(values, self._sums, rtol=1e-3, atol=0) & given
        are_sums &= (are_sums & (values != 1)).any(1, keepdims=True)  # A 1 may be any label.
        return are_sums.sum(1).max() / max(given.sum(), 1)

    def _is_unlike_the_data(self, chunk: Chunk, values: np.ndarray, footer: int, row: int) -> bool:
        """Whether a row of the footer has what no row above it has.

        That is a number among words, a fraction among whole numbers, a number far beyond the
        others, or else a gap in a column without any, beside numbers and a title of one word.
        """
        above, numbers = np.where(np.isfinite(values[:footer]), values[:footer], 0), values[row]
        numbers = np.where(np.isfinite(numbers), numbers, 0)
        is_odd = (numbers % 1 != 0) & ~(above % 1).any(0)
        if (is_odd | (abs(numbers) > _FAR * abs(above).max(0, initial=1))).any():
            return True
        titles = (column[row].as_py() for column in chunk.columns[:_TITLE_COLUMNS])
        shows_gaps = numbers.any() and any(re.match(_BARE_TITLE, title) for title in titles)
        for column, is_numeric in zip(chunk.columns, self._is_numeric, strict=True):
            cell, data = column[row].as_py(), column[:footer]
            if not cell and shows_gaps and cells.matches(data, ".").all():
                return True
            if not is_numeric and cells.is_number(cell) and not cells.matches(data, r"\d").any():
                return True
        return False

    def _is_bare_total(self, chunk: Chunk, values: np.ndarray) -> bool:
        texts = (c[-1].as_py() for c in itertools.compress(chunk.columns, ~self._is_numeric))
        is_large = self._rows >= _ROWS_FOR_A_BARE_TOTAL and bool((abs(values) > 1).any())
        return is_large and self._share_of_sums(values) == 1 and not any(texts)

    def find(self, chunk: Chunk, is_last: bool) -> np.ndarray:
        """Find the totals.

        A titled row is one if the title is among numbers, or if it adds up. So are the titled rows
        that end the table, from the first that is such a total or is unlike the data.
        """
        length, values = len(chunk), np.zeros((len(chunk), len(self._marks)))
        for place, (index, mark) in enumerate(self._marks.items()):
            values[:, place] = cells.numbers(chunk.columns[index], mark)
        words = dict(zip(self._marks, np.logical_or.reduce(np.isinf(values)), strict=True))
        titles = np.zeros((min(len(chunk.columns), _TITLE_COLUMNS), length), bool)
        for index in (index for index in range(len(titles)) if words.get(index, True)):
            titles[index] = cells.matches(chunk.columns[index], _TITLE)
        is_titled = np.logical_or.reduce(titles)
        found = np.logical_or.reduce(titles[self._is_numeric[:_TITLE_COLUMNS]])
        footer = max(len(np.trim_zeros(~is_titled, "b")), length - FOOTER * is_last)
        self._data_have_titles |= bool((is_titled & ~found)[:footer].any())
        has_footer = not self._data_have_titles and self._rows + footer > 1

        if not self._has_many_titles:
            sums = self._adding_up(chunk, values, is_titled, found, is_last)
            # Among many rows of a category called "Total", a few add up by chance.
            self._has_many_titles = (is_titled & ~found & ~sums).sum() > max(sums.sum(), 2)
            found |= sums & (not self._has_many_titles)
        for row in range(footer, length) if has_footer else ():
            if found[row] or self._is_unlike_the_data(chunk, values, footer, row):
                found[row:] = True
        return found

    def _adding_up(
        self,
        chunk: Chunk,
        values: np.ndarray,
        is_titled: np.ndarray,
        is_known: np.ndarray,
        is_last: bool,
    ) -> np.ndarray:
        """The titled rows, and the very last, that show sums. Totals are not added to them."""
        length, addends = len(chunk), np.where(np.isfinite(values), values, 0)
        found, start = np.zeros(length, bool), 0
        for row in np.flatnonzero(is_titled | (np.arange(length) == length - is_last)).tolist():
            self._add(addends[start:row])
            if is_titled[row]:
                found[row] = self._rows > 1 and self._share_of_sums(values[row]) > 0.5
            else:
                found[row] = self._is_bare_total(chunk, values[row])
            start = row
            if found[row] or is_known[row]:
                start, self._sums[1] = row + 1, 0
        self._add(addends[start:])
        return found

    def _add(self, values: np.ndarray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += values.sum(0)
        self._rows += len(values)
