"""Rows: which of them are data, and which are units, repeated headers, totals or notes."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Chunk, Notices, counted, fold
from ekf_jax.tables.totals import FOOTER, Totals

# The parser puts these before a line that has too few cells to be data. No text begins with them.
NOTE, SHORT_TOTAL = "\ufdd1", "\ufdd2"
# Which columns hold numbers is told from the top left corner of this size.
_TOP_ROWS, _TOP_COLUMNS = 500, 50


def _filled(chunk: Chunk, first: int = 0) -> np.ndarray:
    """Whether each row has any text, from a column on."""
    found = np.zeros(len(chunk), bool)
    for column in chunk.columns[first:]:
        if found.all():
            break
        found |= pc.binary_length(column).to_numpy() > 0
    return found


def _equal_to(chunk: Chunk, row: Sequence[str]) -> np.ndarray:
    """Whether each row has these cells, in any case. Joined files keep their byte-order marks."""
    same = np.ones(len(chunk), bool)
    for column, cell in zip(chunk.columns, row, strict=True):
        if not same.any():
            break
        spelt = pc.utf8_lower(pc.utf8_trim(column, '\ufeff"'))
        same &= np.asarray(pc.is_in(spelt, cells.texts([cell.lower(), fold(cell)])))
    return same


def _without_padding(chunks: Iterable[Chunk], least: int, notice: Notices) -> Iterator[Chunk]:
    """Leave out the empty rows at the end, which a spreadsheet saves if they were once used."""
    held: list[Chunk] = []
    for chunk in chunks:
        if end := len(np.trim_zeros(_filled(chunk), "b")):
            yield from held
            yield chunk if end == len(chunk) else chunk[:end]
            held = []
        held += [chunk[end:]] if end < len(chunk) else []
    if (count := sum(map(len, held))) >= least:
        notice(f"Left out at the end of the file: {counted(count, 'empty row')}.")
    else:
        yield from held


def _with_whole_ends(chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, bool]]:
    """Yield each chunk, and whether it is the last. Neither the top nor the footer is divided."""
    held = None
    for chunk in chunks:
        if held is not None and min(len(held), len(chunk)) > FOOTER:
            yield held, False
        elif held is not None:
            chunk = Chunk.joined([held, chunk])
        held = chunk
    if held is not None:
        yield held, True


class _Sieve:
    """What the first chunk shows of the columns, and what has been left out so far."""

    def __init__(self, names: Sequence[str], first: Chunk) -> None:
        top = first[:_TOP_ROWS]
        below = top[1:] if len(top) > 2 else top
        full = below[is_full] if (is_full := _filled(below, 1)).any() else below  # Without notes.
        marks = {
            i: cells.mark_if_numeric(column) for i, column in enumerate(full.columns[:_TOP_COLUMNS])
        }
        numeric = {index: mark for index, mark in marks.items() if mark is not None}
        self._numeric, self._totals = numeric.keys(), Totals(numeric, len(names))
        # A lone column of words may well hold its own name.
        self._patterns = {"repeated header": names} if len(names) > 1 or numeric else {}
        if len(top) > 2 and self._holds_units(row := [c[0].as_py() for c in top.columns], below):
            self._patterns["units row"] = row
        self._counts, self._firsts = Counter[str](), dict[str, str]()

    def _holds_units(self, row: list[str], below: Chunk) -> bool:
        """Whether a row gives units: words above numbers, and elsewhere none of the values."""

        def is_data(index: int, cell: str) -> bool:
            if index in self._numeric:
                return cells.is_number(cell) or re.match(cells.FAILED_NUMBER, cell) is not None
            return bool(cell and pc.any(pc.equal(below.columns[index], cell)).as_py())

        has_words = not all(cells.is_missing_number(row[index]) for index in self._numeric)
        has_only_dashes = set(row) == {"", "-"}  # For numbers without a unit.
        return (has_words or has_only_dashes) and not any(
            itertools.starmap(is_data, enumerate(row[:_TOP_COLUMNS]))
        )

    def _notes(self, chunk: Chunk, *, keeps_empty: bool) -> np.ndarray:
        """Find the comments, and the rows with only words in a first cell that is for numbers.

        Where rows may be empty, a text may also begin with # and have nothing beside it.
        """
        starts = (NOTE,) if keeps_empty else (NOTE, "# ")
        found = ~_filled(chunk, 1) & (len(chunk.columns) > 1)
        for row in np.flatnonzero(found):
            cell = chunk.columns[0][row].as_py()
            is_word = not (cells.is_number(cell) or cells.is_missing_number(cell))
            found[row] = is_word and (0 in self._numeric or cell.startswith(starts))
        return found

    def _without(self, chunk: Chunk, kind: str, found: np.ndarray) -> Chunk:
        if not found.any():
            return chunk
        self._counts[kind] += int(found.sum())
        self._firsts.setdefault(kind, chunk.place(int(found.argmax())))
        return chunk[~found]

    def sift(self, chunk: Chunk, *, keeps_empty: bool, is_last: bool) -> Chunk:
        for kind, row in self._patterns.items():
            chunk = self._without(chunk, kind, _equal_to(chunk, row))
        is_short_total = np.asarray(pc.starts_with(chunk.columns[0], SHORT_TOTAL))
        chunk = self._without(chunk, "totals row", is_short_total)
        chunk = self._without(chunk, "note", self._notes(chunk, keeps_empty=keeps_empty))
        if not keeps_empty:
            chunk = self._without(chunk, "empty row", ~_filled(chunk))
        return self._without(chunk, "totals row", self._totals.find(chunk, is_last))

    def tell(self, notice: Notices) -> None:
        for kind, count in self._counts.items():
            place = f"{'the first ' * (count > 1)}at {self._firsts[kind]}"
            notice(f"Left out as not data: {counted(count, kind)}, {place}.")


def only_data(
    names: Sequence[str], chunks: Iterable[Chunk], notice: Notices, *, keeps_empty: bool
) -> Iterator[Chunk]:
    """Leave out the rows that are not data.

    Rows keep their numbers. With `keeps_empty`, a row of empty cells is data.
    """
    sieve = None
    for chunk, is_last in _with_whole_ends(_without_padding(chunks, min(len(names), 2), notice)):
        sieve = sieve or _Sieve(names, chunk)
        yield sieve.sift(chunk, keeps_empty=keeps_empty, is_last=is_last)
    if sieve is not None:
        sieve.tell(notice)
