"""CSV, TSV, gzip, Parquet and standard input, as chunks of named columns."""

import codecs
import contextlib
import csv
import dataclasses
import gzip
import io
import itertools
import re
import sys
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

MAX_LINE = 1_000_000
MAX_COLUMNS = 10_000
_BLOCK = 2**20
_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class TableError(ValueError):
    """A file cannot be read as it is. The message says where, and what to do."""


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().strip("\0")


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


@dataclasses.dataclass
class Chunk:
    """Rows that are not blank. Text cells are trimmed; Parquet's numbers stay numbers."""

    columns: list[Any]
    first: int  # The number of the first row, from 1.
    lines: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.columns[0])

    def place(self, index: int) -> str:
        line = "" if self.lines is None else f" (line {self.lines[index]})"
        return f"row {self.first + index}{line}"


def _encoding(head: bytes, given: str | None) -> str:
    if marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        return marked[0]
    if given is not None:
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise TableError(f"--encoding {given} is not an encoding that Python knows") from None
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.6 * len(high):
            return name
    return "utf-8"


def _records(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The first records, each with the number of lines up to its end."""
    reader, records = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), []
    with contextlib.suppress(csv.Error):
        for cells in itertools.islice(reader, 100):
            records.append((reader.line_num, [tidy(cell) for cell in cells]))
    return records


def _find_header(text: str, wanted: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, the header's last line, and the names.

    The header is the row that holds most of the wanted names, and of those the one most like the
    rows around it: so title rows above it do no harm.
    """
    keys, candidates = set(map(fold, wanted)), []
    for separator in _SEPARATORS:
        records = _records(text, separator)
        widths = Counter(len(cells) for _, cells in records if any(cells))
        for line, cells in records:
            score = len(keys.intersection(map(fold, cells))), len(cells) > 1, widths[len(cells)]
            if any(cells):
                candidates.append(
                    ((*score, sum(map(bool, cells)), -line), (separator, line, cells))
                )
    if not candidates:
        raise TableError("the file is empty")
    return max(candidates, key=lambda candidate: candidate[0])[1]


class Table:
    """An open file. `wanted` names some columns that it must have, to tell the header by."""

    def __init__(self, path: str, wanted: Sequence[str], encoding: str | None = None) -> None:
        self.separator, self._line, self._row = ",", 0, 1
        self._raw: Any = sys.stdin.buffer if path == "-" else Path(path).open("rb")  # noqa: SIM115
        self._size = Path(path).stat().st_size if path != "-" and Path(path).is_file() else 0
        self._fraction: float | None = None
        with self._reading():
            stream: Any = self._raw
            if stream.peek(2)[:2] == b"\x1f\x8b":
                stream = io.BufferedReader(gzip.GzipFile(fileobj=stream))  # type: ignore[type-var]
            head = stream.peek(1024)[:1024]
            if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                raise TableError("this is a spreadsheet or a zip archive: save the table as CSV")
            opened = (
                self._parquet(stream)
                if head.startswith(b"PAR1")
                else self._text(stream, _encoding(head, encoding), wanted)
            )
        self.names, self._chunks = opened
        if len(self.names) > MAX_COLUMNS:
            raise TableError(
                f"the file has {len(self.names):,} columns; the limit is {MAX_COLUMNS:,}"
            )

    def __enter__(self) -> "Table":
        return self

    def __exit__(self, *_: object) -> None:
        if self._raw is not getattr(sys.stdin, "buffer", None):
            self._raw.close()

    def __iter__(self) -> Iterator[Chunk]:
        with self._reading():
            for columns, lines in self._chunks:
                if len(chunk := Chunk(columns, self._row, lines)):
                    self._row += len(chunk)
                    yield chunk

    @property
    def fraction(self) -> float | None:
        """How much has been read, if the size is known."""
        if not self._size:
            return None
        return self._fraction or (1.0 if self._raw.closed else self._raw.tell() / self._size)

    def index(self, name: str) -> int:
        """A column's position. Case matters only where two names differ in nothing else."""
        found = [i for i, own in enumerate(self.names) if own == tidy(name)]
        found = found or [i for i, own in enumerate(self.names) if fold(own) == fold(name)]
        if len(found) > 1:
            raise TableError(f"{len(found)} columns are named {name!r}: rename all but one")
        if not found:
            listed = ", ".join(repr(own[:40]) for own in self.names[:30])
            raise TableError(f"there is no column {name!r}; the columns are {listed}")
        return found[0]

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, OSError, UnicodeError, pa.ArrowException) as error:
            raise TableError(
                f"the file is truncated or damaged near row {self._row}: {error}"
            ) from None

    def _parquet(self, stream: Any) -> tuple[list[str], Iterator[Any]]:
        if stream is not self._raw or not self._size:
            raise TableError("Parquet must be a file of its own, and not piped or gzipped")
        file = pyarrow.parquet.ParquetFile(stream, buffer_size=_BLOCK, pre_buffer=False)

        def plain(column: Any) -> Any:
            if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
                return column
            if pa.types.is_nested(column.type):
                return pa.nulls(len(column), pa.string())
            return pc.utf8_trim_whitespace(column.cast(pa.string()))

        def chunks() -> Iterator[Any]:
            for batch in file.iter_batches(
                max(2**17 // len(file.schema_arrow), 64), use_threads=False
            ):
                self._fraction = (self._row + len(batch) - 1) / max(file.metadata.num_rows, 1)
                yield [plain(column) for column in batch.columns], None

        return [tidy(name) for name in file.schema_arrow.names], chunks()

    def _text(
        self, stream: Any, encoding: str, wanted: Sequence[str]
    ) -> tuple[list[str], Iterator[Any]]:
        blocks = self._blocks(io.TextIOWrapper(stream, encoding, "surrogateescape"), encoding)
        first = next(blocks, "")
        self.separator, self._line, names = _find_header(first, wanted)
        rest = "".join(first.split("\n", self._line)[self._line :])
        return names, (
            self._parse(text, len(names)) for text in itertools.chain([rest], blocks) if text
        )

    def _blocks(self, text: io.TextIOWrapper, encoding: str) -> Iterator[str]:
        """Whole records, with line ends as newlines."""
        lines = 0
        while block := text.read(_BLOCK):
            block += text.readline(MAX_LINE)
            while self._in_quotes(block):
                more = text.read(_BLOCK // 8) + text.readline(MAX_LINE)
                block += more
                if not more or len(block) > _BLOCK + 2 * MAX_LINE:
                    line = lines + block.count("\n", 0, block.rfind('"')) + 1
                    raise TableError(f"a quote that opens on or before line {line} is never closed")
            rows = block.split("\n")
            if max(map(len, rows)) > MAX_LINE:
                line = lines + 1 + next(i for i, row in enumerate(rows) if len(row) > MAX_LINE)
                raise TableError(f"line {line} is longer than the limit of {MAX_LINE:,} characters")
            if not block.isascii() and (bad := _UNDECODED.search(block)):
                line = lines + block.count("\n", 0, bad.start()) + 1
                raise TableError(
                    f"line {line} is not valid {encoding} (byte "
                    f"{ord(bad[0]) - 0xDC00:#x}). If the file "
                    "is in a Windows code page, name that encoding, as in --encoding cp1252"
                )
            lines += len(rows) - 1
            yield block

    @staticmethod
    def _in_quotes(block: str) -> bool:
        """A quote in the middle of a cell, as in 5" nail, opens nothing."""
        if block.count('"') % 2 == 0:
            return False
        cells = re.finditer(rf'(?:^|[{_SEPARATORS}\n]) *"(?:[^"]|"")*+("?)', block)
        return any(not cell[1] for cell in cells)

    def _parse(self, text: str, width: int) -> tuple[list[Any], np.ndarray]:
        blank: list[int] = []
        ragged: list[Any] = []

        def irregular(row: Any) -> str:
            if row.text.strip(f' \t\0\x1a"`{self.separator}'):
                ragged.append(row)
            blank.append(row.number)
            return "skip"

        if f'{self.separator} "' in text:
            text = re.sub(
                rf'("(?:[^"]|"")*+")|(?<={re.escape(self.separator)}) +(?=")', r"\1", text
            )
        data, names = text.encode(), [str(i) for i in range(width)]
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=irregular,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        columns = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
        numbers = np.delete(np.arange(1, len(table) + len(blank) + 1), np.array(blank, int) - 1)
        filled = np.sum([pc.binary_length(column).to_numpy() for column in columns], axis=0) > 0
        if ragged:
            row = ragged[0]
            raise TableError(
                f"row {self._row + filled[numbers < row.number].sum()} (line "
                f"{self._line + row.number}) has "
                f"{row.actual_columns} cells, but the header has {width} columns: {row.text[:80]!r}"
            )
        lines = self._line + numbers[filled]
        self._line += text.count("\n")
        return columns if filled.all() else [column.filter(filled) for column in columns], lines
