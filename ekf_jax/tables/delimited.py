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
    """`first` is the first block of the lines."""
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
            text, strays = quoting.strict(text, separator, lambda: lines.read(size // 16))
            if strays:
                notice("Some cells begin with a quote that closes no cell. It is read as text.")
            yield parser.parse(text)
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
            heights += [own.count(quoting.BREAK) for own in records]
        lines = self._line + heights.cumsum() - heights
        self._line += int(heights.sum())
        nothing = _NOTHING.replace(self._separator, "") if self._separator != " " else _NOTHING
        if self._width == 1:  # Its missing cells are blank lines.
            records = [own if own.strip(nothing) else '""' for own in records]
        elif re.search(f"\n[{nothing}]*\n", f"\n{text}"):
            is_row = [bool(own.strip(nothing)) for own in records]
            records, lines = np.array(records, object)[is_row].tolist(), lines[is_row]
        columns, ragged = self._columns(records)
        if ragged:
            for index in ragged:
                records[index] = self._mended(records[index], self._row + index, lines[index])
            columns, _ = self._columns(records)
        self._row += len(records)
        if has_breaks:
            columns = [pc.replace_substring(column, quoting.BREAK, "\n") for column in columns]
        return [*map(pc.utf8_trim_whitespace, columns)], lines

    def _columns(self, records: list[str]) -> tuple[list[Column], list[int]]:
        """And the records that have another number of cells."""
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
        """Without empty cells past the last column. Only a note or a total may be short."""
        own = dialect.split(record, self._separator)
        is_lone_text = len(own) == 1 < self._width and not cells.is_number(own[0])
        if is_lone_text or record.startswith("#"):
            own = [f"{rows.COMMENT}{record}"]
        is_short = len(own) < self._width and not own[0].startswith(rows.COMMENT)
        is_short = is_short and any(own) and not totals.is_title(own[0])
        if is_short or any(own[self._width :]):
            raise TableError(
                f"row {row} (line {line}) has {len(own)} cells, but the header has {self._width} "
                f"columns: {record[:80]!r}"
            )
        own = [cell.replace("\n", quoting.BREAK).replace('"', '""') for cell in own]
        return self._separator.join(
            f'"{cell}"' for cell in (own + [""] * self._width)[: self._width]
        )
