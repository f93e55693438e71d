"""A file of any format as named columns, in chunks of the rows that are data."""

import contextlib
import functools
import lzma
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import ParseError

import numpy as np
import pyarrow as pa

from ekf_jax.tables import delimited, formats, libsvm, rows
from ekf_jax.tables.chunk import Chunk, Contents, Notices, TableError, fold, listed, tidy
from ekf_jax.tables.decoding import Lines
from ekf_jax.tables.options import Request
from ekf_jax.tables.source import ByteSource, other_format

MAX_COLUMNS = 10_000
# The characters from which the dialect is told.
_FIRST_BLOCK = 2**20
_DAMAGE = (
    EOFError,
    OSError,
    ParseError,
    UnicodeError,
    lzma.LZMAError,
    pa.ArrowException,
    zipfile.BadZipFile,
    zlib.error,
)


@contextlib.contextmanager
def _damage_reported(table: "Table | None" = None) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        place = f" after row {table.rows_seen}" if table and table.rows_seen else ""
        raise TableError(f"the file is truncated or damaged{place}: {error}") from None


class Table:
    """A table of named columns, whose chunks of rows can be iterated once.

    Attributes:
        names: A column that has none is "column 1", or whatever its number is.
        unnamed: The indices of those columns.
        rows_seen: So far, with those that are not data.
        encoding: The code page that its text turned out to have, if any.
    """

    def __init__(
        self,
        contents: Contents,
        notice: Notices,
        keeps_empty: bool = True,
        text: Lines | None = None,
    ) -> None:
        if len(contents.names) > MAX_COLUMNS:
            raise TableError(
                f"the file has {len(contents.names):,} columns; the limit is {MAX_COLUMNS:,}"
            )
        self.contents, self.rows_seen, self._text = contents, 0, text
        self._notice, self._keeps_empty = notice, keeps_empty
        self.unnamed = {index for index, name in enumerate(contents.names) if not name}
        self.names = [name or f"column {index + 1}" for index, name in enumerate(contents.names)]

    @classmethod
    def open(
        cls, source: ByteSource, wanted: Sequence[str], request: Request, notice: Notices
    ) -> "Table":
        """Open a file of any format.

        `wanted` names some columns that it must have, to tell the header by.

        Without a target, its rows are to be predicted, so that empty ones count too.
        """
        lines, wanted = None, () if request.merged.header is False else wanted
        with _damage_reported():
            kind, head, stream = ("folder", b"", None) if source.is_folder else source.open()
            if kind == "folder":
                contents = formats.parquet_folder(source.path, notice)
            elif kind == "parquet":
                contents = formats.parquet(stream)
            elif kind == "feather":
                contents = formats.feather(head, stream)
            elif kind == "xlsx":
                contents = formats.workbook(stream, wanted, request, notice)
            else:
                lines = Lines(head, stream, wanted, request, notice)
                contents = _of_text(lines, wanted, request, notice)
        return cls(contents, notice, not request.target, lines)

    @property
    def encoding(self) -> str | None:
        return None if self._text is None else self._text.encoding

    def _numbered(self) -> Iterator[Chunk]:
        for columns, lines in self.contents.blocks:
            if count := len(columns[0]) if columns else 0:
                lines = np.zeros(count, int) if lines is None else lines
                self.rows_seen += count
                yield Chunk(columns, self.rows_seen + np.arange(1 - count, 1), lines)

    def __iter__(self) -> Iterator[Chunk]:
        names, chunks = self.contents.names, self._numbered()
        if self.contents.has_layout:
            chunks = rows.only_data(names, chunks, self._notice, keeps_empty=self._keeps_empty)
        with _damage_reported(self):
            yield from filter(len, chunks)

    @functools.cached_property
    def _by_folded_name(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for index, name in enumerate(self.names):
            found[fold(name)].append(index)
        return dict(found)

    def index(self, name: str) -> int:
        """A column's position. Case matters only where two names differ in nothing else."""
        known = self._by_folded_name
        alike = known.get(fold(name)) or known.get(
            re.sub(r"^(?:column)?(\d+)$", r"column \1", fold(name)), []
        )
        found = [index for index in alike if self.names[index] == tidy(name)] or alike
        if len(found) > 1:
            raise TableError(f"{len(found)} columns are named {name!r}: rename all but one")
        if not found:
            raise TableError(
                f"there is no column {name!r}; the columns are {listed(self.names, 30)}"
            )
        return found[0]


def _of_text(lines: Lines, wanted: Sequence[str], request: Request, notice: Notices) -> Contents:
    first = lines.read(_FIRST_BLOCK)
    if re.match(r"\s*\[\s*[\[{]", first):
        raise other_format(formats.JSON_DOCUMENT)
    if re.match(r'\s*\{\s*["}]', first):
        return formats.json_lines(first, lines, notice)
    if request.reading.header is not True and libsvm.is_libsvm(first):
        return libsvm.read(first, lines, notice)
    libsvm.refuse_vowpal_wabbit(first, request)
    return delimited.read(first, lines, wanted, request, notice)
