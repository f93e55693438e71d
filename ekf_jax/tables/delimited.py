"""Text with separators, such as CSV, parsed by Arrow a block at a time."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ekf_jax.tables import cells, dialect, quoting, rows, totals
from ekf_jax.tables.chunk import Column, Contents, Notices, TableError
from ekf_jax.tables.decoding import Lines
from ekf_jax.tables.options import Request

BLOCK = 2**20
# Wider tables get longer blocks, since each column of a block costs a call.
_COLUMNS_IN_A_BLOCK = 256
# A line of only these is blank. DOS ended files with \x1a, and Markdown fences them with `.
_NOTHING = " \t\0\x1a`\xa0"


def read(
    first: str, lines: Lines, wanted: Sequence[str], request: Request, notice: Notices
) -> Contents:
    """Read delimited text, of which `first` is the first block of lines."""
    between_singles = quoting.single_quoted(first, wanted)

    def usual(text: str) -> str:
        return quoting.with_double_quotes(text, between_singles) if between_singles else text

    first = usual(first)
    separator, layout = dialect.find_separator(first, wanted)
    names, skipped = dialect.names_of(layout, wanted, request.reading, request.saved, notice)
    parser = _Parser(separator, len(names), skipped + 1)

    def blocks() -> Iterator[tuple[list[Column], np.ndarray]]:
        size = BLOCK * -(-len(names) // _COLUMNS_IN_A_BLOCK)
        text = "".join(first.split("\n", skipped)[skipped:]) or usual(lines.read(size))
        while text:
            found = quoting.strict(text, separator, len(names), lambda: lines.read(size // 16))
            if found.strays:
                notice("Some cells begin with a quote that closes no cell. It is read as text.")
            if found.has_rows_in_a_cell:
                notice(
                    "Some quoted cells hold lines that look like rows. Each is read as one cell."
                )
            yield parser.parse(found.text)
            text = usual(lines.read(size))

    return Contents(
        names,
        blocks(),
        has_layout=True,
        has_typed_numbers=False,
        may_group_by_points=separator == ";" and len(names) > 1,
    )


class _Parser:
    def __init__(self, separator: str, width: int, line: int) -> None:
        self._separator, self._width, self._line, self._row = separator, width, line, 1

    def parse(self, text: str) -> tuple[list[Column], np.ndarray]:
        """The columns of strict text, and each row's line."""
        records, has_breaks = text.split("\n")[:-1], quoting.BREAK in text
        heights = np.ones(len(records), int)
        if has_breaks:
            heights += [record.count(quoting.BREAK) for record in records]
        lines = self._line + heights.cumsum() - heights
        self._line += int(heights.sum())
        nothing = _NOTHING.replace(self._separator, "") if self._separator != " " else _NOTHING
        if self._width == 1:  # Its missing cells are blank lines.
            records = [record if record.strip(nothing) else '""' for record in records]
        elif re.search(f"\n[{nothing}]*\n", f"\n{text}"):
            is_row = [bool(record.strip(nothing)) for record in records]
            records, lines = np.array(records, object)[is_row].tolist(), lines[is_row]
        columns, ragged = self._columns(records)
        if ragged:
            for index in ragged:
                records[index] = self._mended(records[index], self._row + index, lines[index])
            columns, _ = self._columns(records)
        self._row += len(records)
        for mark in filter(text.__contains__, (quoting.BREAK, quoting.RETURN)):
            columns = [pc.replace_substring(column, mark, "\n") for column in columns]
        return [*map(pc.utf8_trim_whitespace, columns)], lines

    def _columns(self, records: list[str]) -> tuple[list[Column], list[int]]:
        """Parse records into columns, and list those that have another number of cells."""
        ragged, names = [], [*map(str, range(self._width))]

        def note(row: Any) -> str:
            ragged.append(row.number - 1)
            return "skip"

        if not records:
            return [pa.array([], pa.string())] * self._width, []
        data = "\n".join([*records, ""]).encode()
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=self._separator, invalid_row_handler=note),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        return [column.combine_chunks() for column in table.columns], ragged

    def _mended(self, record: str, row: int, line: int) -> str:
        """Give a record the table's number of cells, or raise.

        Empty cells past the last column are dropped. Only a note or a total may be short.
        """
        row_cells = dialect.split(record, self._separator)
        is_lone_text = len(row_cells) == 1 < self._width and not cells.is_number(row_cells[0])
        is_short = len(row_cells) < self._width and any(row_cells)
        if is_lone_text or record.startswith("#"):
            row_cells = [f"{rows.NOTE}{record}"]
        elif is_short and totals.is_title(row_cells[0]):
            row_cells = [f"{rows.SHORT_TOTAL}{record}"]
        elif is_short or any(row_cells[self._width :]):
            raise TableError(
                f"row {row} (line {line}) has {len(row_cells)} cells, but the header has "
                f"{self._width} columns: {record[:80]!r}"
            )
        row_cells = [cell.replace("\n", quoting.BREAK).replace('"', '""') for cell in row_cells]
        return self._separator.join(
            f'"{cell}"' for cell in (row_cells + [""] * self._width)[: self._width]
        )
