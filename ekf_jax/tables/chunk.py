"""What passes between the stages: chunks of rows, errors, and notices."""

import dataclasses
import shlex
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

# An Arrow array of trimmed text, or of numbers if the format has them. It may hold nulls.
Column = Any


class TableError(ValueError):
    """A file cannot be read as it is. The message says where, and what to do."""


class Notices:
    """Tells the user what was decided without being asked: once, though a file is read twice.

    A notice's `advice` names options of the command, and so is not for every user.
    """

    def __init__(self, say: Callable[[str], None], *, advises: bool = True) -> None:
        self._say, self._advises, self._topics = say, advises, set[str]()

    def __call__(self, text: str, topic: str | None = None, *, advice: str = "") -> None:
        if (topic or text) not in self._topics:
            self._topics.add(topic or text)
            self._say(f"{text} {advice}" if advice and self._advises else text)


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().strip("\0\ufeff")


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def listed(texts: Sequence[str], most: int = 8) -> str:
    return ", ".join([repr(text[:40]) for text in texts[:most]] + ["…"] * (len(texts) > most))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def as_option(flag: str, name: str) -> str:
    """Write a flag with one name of its list, as it must be typed in a shell."""
    item = '"{}"'.format(name.replace('"', '""')) if set(name) & set(',"') else name
    return f"{flag}{'=' if name.startswith('-') else ' '}{shlex.quote(item)}"


@dataclasses.dataclass
class Chunk:
    """A run of a table's rows, as Arrow's columns.

    Attributes:
        rows: Their numbers, from 1 below the header.
        lines: Where they begin in the file; 0 in a format without lines.
    """

    columns: list[Column]
    rows: np.ndarray
    lines: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, index: int) -> str:
        line = f" (line {self.lines[index]})" if self.lines[index] else ""
        return f"row {self.rows[index]}{line}"

    def __getitem__(self, part: slice | np.ndarray) -> "Chunk":
        """Select some of the rows, by a slice, a mask or positions."""
        if isinstance(part, slice):
            columns = [column[part] for column in self.columns]
        else:
            positions = pa.array(np.arange(len(self))[part])
            columns = [column.take(positions) for column in self.columns]
        return Chunk(columns, self.rows[part], self.lines[part])

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        if len(chunks) == 1:
            return chunks[0]
        columns = zip(*(chunk.columns for chunk in chunks), strict=True)
        rows, lines = zip(*((chunk.rows, chunk.lines) for chunk in chunks), strict=True)
        return cls([*map(pa.concat_arrays, columns)], np.concatenate(rows), np.concatenate(lines))


@dataclasses.dataclass
class Contents:
    """The names and the cells that a format's reader finds in a file.

    Attributes:
        blocks: Each block's columns, and its rows' lines if it has any.
        has_layout: Whether people lay it out, so that a row may be a total or a note.
        has_typed_numbers: Whether the format has numbers, which then have a decimal point.
        may_group_by_points: Whether 1.234 may well be a thousand and more, as beside semicolons.
        unreadable: Columns of neither text nor numbers, with what they hold. It may grow later.
        row_count: If the format states it.
        declared: The columns that it states to be categories.
        is_libsvm: Whether its two columns are those of `libsvm.py`.
    """

    names: list[str]
    blocks: Iterator[tuple[list[Column], np.ndarray | None]]
    has_layout: bool = False
    has_typed_numbers: bool = True
    may_group_by_points: bool = False
    unreadable: dict[int, str] = dataclasses.field(default_factory=dict)
    row_count: int | None = None
    declared: frozenset[int] = frozenset()
    is_libsvm: bool = False
