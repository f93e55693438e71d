"""Dialect: which character separates the cells, and which of the first rows is the header."""

import csv
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ekf_jax.tables import cells, quoting
from ekf_jax.tables.chunk import Notices, TableError, counted, fold, listed, tidy
from ekf_jax.tables.options import Reading

# The dialect is told from this many lines.
FIRST_LINES = 200
# Where two fit equally well, the earlier wins: a comma may well be a decimal mark.
_SEPARATORS = "\t;|, "


class Record(NamedTuple):
    """A row near the top of a file, with the number of lines before it and up to its end."""

    cells: list[str]
    start: int
    end: int


class HeaderLayout(NamedTuple):
    """Where the header lies among a file's first rows.

    Attributes:
        header: The cells of the header, or of the first row if there is none.
        above: The rows that come before it.
        below: Those that follow.
        width: The commonest number of cells in a row.
        found: How many of the wanted names the header holds.
    """

    header: Record
    above: list[Record]
    below: list[Record]
    width: int
    found: int


def split(line: str, separator: str) -> list[str]:
    """Split one line of strict CSV into its cells."""
    try:
        parts = next(csv.reader([line], delimiter=separator))
    except csv.Error:  # A cell is longer than Python's limit, and so is no name.
        parts = line.split(separator)
    return [tidy(part.replace(quoting.BREAK, "\n").replace(quoting.RETURN, "\n")) for part in parts]


def _records(text: str, separator: str) -> list[Record]:
    lines = quoting.strict(text, separator).text.split("\n")
    ends = [0, *itertools.accumulate(1 + line.count(quoting.BREAK) for line in lines)]
    records = map(Record, (split(line, separator) for line in lines), ends, ends[1:])
    return [record for record in records if any(record.cells)]


def _values(records: Sequence[Record], column: int, but: Record) -> list[str]:
    """A column's cells, without the rows that repeat `but`."""
    rows = (r.cells for r in records if r.cells != but.cells and column < len(r.cells))
    return [row[column] for row in rows if not cells.is_missing_number(row[column])]


def find_header(records: Sequence[Record], wanted: Sequence[str]) -> HeaderLayout:
    """Find the header: the first row of full width, unless another holds more wanted names.

    Titles may stand above it. A later row must not look like data, where any name may occur.
    """
    if not records:
        raise TableError("the file is empty")
    keys = set(map(fold, wanted))
    width = Counter(len(record.cells) for record in records).most_common(1)[0][0]
    most = max(sum(map(bool, record.cells)) for record in records)
    is_full = [
        len(record.cells) >= width - 1 and 2 * sum(map(bool, record.cells)) > min(most, width) - 1
        for record in records
    ]
    first = [*is_full, True].index(True)

    def found(index: int) -> int:
        record = records[index]
        named = [column for column, cell in enumerate(record.cells) if fold(cell) in keys]
        if named and index > first:
            is_word = [not cells.is_number(cell) for cell in record.cells]
            recurs = any(record.cells[c] in _values(records[first + 1 :], c, record) for c in named)
            if recurs or not all(is_word):
                return 0
        return len({fold(record.cells[column]) for column in named})

    scores = [(found(i), is_full[i], len(r.cells) > 1) for i, r in enumerate(records)]
    best = scores.index(max(scores))
    above, below = list(records[:best]), list(records[best + 1 :])
    width = Counter(len(r.cells) for r in below or [records[best]]).most_common(1)[0][0]
    return HeaderLayout(records[best], above, below, width, scores[best][0])


def find_separator(text: str, wanted: Sequence[str]) -> tuple[str, HeaderLayout]:
    """Find the separator that shows the wanted names, or else gives rows of one width."""
    lines = text.split("\n", 2 * FIRST_LINES)[: 2 * FIRST_LINES]
    quotes = enumerate(itertools.accumulate(line.count('"') for line in lines), 1)
    end = next((n for n, count in quotes if n >= FIRST_LINES and count % 2 == 0), len(lines))
    top = "".join(f"{line}\n" for line in lines[:end])  # It does not end inside a quoted cell.
    layouts = {
        separator: find_header(records, wanted)
        for separator in _SEPARATORS
        if (separator in top or separator == ";") and (records := _records(top, separator))
    }
    if not layouts:
        raise TableError("the file is empty")

    def merit(separator: str) -> tuple[object, ...]:
        header, _, below, width, found = layouts[separator]
        regular = sum(len(record.cells) == width for record in below) / max(len(below), 1)
        splits = len(header.cells) > 1 and (width > 1 or found > 0)
        return found, splits, separator != " ", regular

    best = max(layouts, key=merit)
    return best, layouts[best]


def _looks_like_data(layout: HeaderLayout) -> bool:
    """Whether the header has numbers above all the numbers, and values of the other columns."""
    header, seen = layout.header, Counter[str]()
    counting = ([str(n + first) for n in range(len(header.cells))] for first in (0, 1))
    if header.cells in counting or len(header.cells) != layout.width:  # pandas counts its columns.
        return False
    for column, cell in enumerate(header.cells):
        values = _values(layout.below, column, header)
        if not values or cells.is_missing_number(cell):
            continue
        is_numeric = 2 * sum(map(cells.is_number, values)) > len(values)
        if is_numeric and not cells.is_number(cell):
            return False
        seen["numbers"] += is_numeric
        seen["values"] += cell in values
        seen["words"] += not is_numeric and cell not in values
    # A table of years has numbers for names, but a word too, and none of its own values.
    if seen["numbers"]:
        return seen["values"] > 0 or not seen["words"]
    return seen["values"] > max(2 * seen["words"], 1)


def _positional_names(width: int, positions: Sequence[int] | None) -> list[str]:
    """A file to predict may lack the target's column, and the others then keep their names."""
    fitted, target = positions or (width, None)
    if width not in (fitted, fitted - 1):
        raise TableError(
            f"the file has {counted(width, 'column')} and no header, but the model's had {fitted}"
        )
    return [f"column {index + 1}" for index in range(fitted) if width == fitted or index != target]


def names_of(
    layout: HeaderLayout, wanted: Sequence[str], given: Reading, saved: Reading, notice: Notices
) -> tuple[list[str], int]:
    """A name for each cell of a row, and the number of lines before the first row."""
    header, above, below, width, found = layout
    if above:
        notice(
            f"The table begins on line {header.start + 1}. Left out above it: "
            f"{counted(len(above), 'line')}, {listed([max(r.cells, key=len) for r in above], 3)}."
        )
    has_header = given.over(saved).header
    if has_header is False:
        return _positional_names(max(width, len(header.cells)), saved.positions), header.start
    if has_header is None and not (found == len(wanted) > 1) and _looks_like_data(layout):
        raise TableError(
            f"the file seems to have no header: line {header.start + 1} holds "
            f"{listed(header.cells)}. Use --no-header, and give columns by their numbers from 1, "
            f"as in --target {width}. If those are the names after all, use --header"
        )
    names = header.cells
    if len(names) == width + 1 and names[0] == "#":  # As NumPy's savetxt writes it.
        return names[1:], header.end
    full = [record.cells for record in below if len(record.cells) == width]
    has_row_names = any(row[-1] for row in full) and len({row[0] for row in full}) == len(full)
    if len(names) == width - 1 and has_row_names and len(full) >= len(below) - 1 and len(full) > 1:
        notice("The header is one cell short, as R writes it: the first column names the rows.")
        return ["", *names], header.end
    while len(names) > width and not names[-1]:
        names = names[:-1]
    return names, header.end
