"""The first rows of a table, and what they show: the columns' kinds, and the decimal mark."""

import functools
from collections.abc import Iterator, Sequence

from ekf_jax.tables import cells, kinds
from ekf_jax.tables.chunk import Chunk, Column, Notices, TableError, as_option, listed
from ekf_jax.tables.options import Request
from ekf_jax.tables.schema import MAX_FEATURES, too_many_features
from ekf_jax.tables.table import Table

# It has this many rows, or fewer if those have too many cells.
ROWS, _CELLS = 10_000, 2_000_000


class Sample:
    """
    Attributes:
        chunks: Those that have been taken from the table.
        rest: The others.
        left_out: The columns that are not used although nobody said so, with the reason.
    """

    def __init__(self, table: Table, request: Request, notice: Notices) -> None:
        self._table, self._request, self._notice = table, request, notice
        self.rest: Iterator[Chunk] = iter(table)
        self.chunks, self.left_out = list[Chunk](), dict[str, str]()
        length = min(ROWS, max(_CELLS // max(len(table.names), 1), 100))
        while sum(map(len, self.chunks)) < length and (chunk := next(self.rest, None)):
            self.chunks.append(chunk)
        if not self.chunks:
            raise TableError("the file has a header but no rows")
        self.rows = Chunk.joined(self.chunks)[:length]
        self._votes = functools.cache(lambda index: cells.Votes.of(self.rows.columns[index]))

    def column(self, name: str) -> Column:
        return self.rows.columns[self._table.index(name)]

    def kinds(self, conventions: cells.Conventions) -> dict[str, str]:
        """Of the columns that are used."""
        table, request, found = self._table, self._request, dict[str, str]()
        named = filter(None, [request.target, request.weight, *request.ignore])
        apart = set(map(table.index, named))
        forced = {table.index(name): "category" for name in request.categorical}
        forced |= {table.index(name): "number" for name in request.numeric}
        for index, name in enumerate(table.names):
            if index not in apart and (kind := forced.get(index) or self._kind(index, conventions)):
                table.index(name)  # It refuses two columns of one name.
                found[name] = kind
            if len(found) >= MAX_FEATURES:
                raise too_many_features(len(found) + 1)
        return found

    def _kind(self, index: int, conventions: cells.Conventions) -> str | None:
        table, votes = self._table, self._votes(index)
        name, content = table.names[index], table.contents.unreadable.get(index)
        if content is not None:
            kind, remark = None, f"it holds {content}"
        else:
            kind, remark = kinds.infer(name, self.rows.columns[index], votes, conventions)
        if index in table.unnamed:
            if remark == kinds.EMPTY:  # A separator ends each line.
                return None
            kind, remark = None, "it has no name"
        if kind is None:
            self.left_out[name] = remark
            option = as_option("--numeric" if votes.share == 1 else "--categorical", name)
            self._notice(
                f"Column {name!r} is left out: {remark}.", advice=f"{option} would keep it."
            )
        elif remark:
            self._notice(
                f"Column {name!r} is taken as categories: {remark}.",
                advice="If that marks a missing number, list it with --missing.",
            )
        return kind

    def decimal_mark(self, numeric: Sequence[str]) -> str | None:
        """Of these columns. None if no cell here depends on it."""
        votes = {name: self._votes(self._table.index(name)) for name in numeric}
        for name in numeric:
            if votes[name].share == 1 and len(units := cells.units_of(self.column(name))) > 1:
                self._notice(
                    f"Column {name!r} mixes the units {listed(units)}. A per cent is read as a "
                    "hundredth, and currencies are not converted."
                )
        if self._request.reading.decimal is not None:
            return self._request.reading.decimal
        saved, shown = self._request.saved.decimal, cells.mark_shown([*votes.values()])
        if saved and shown and shown != saved:
            self._notice(f"This file's decimal mark is {shown!r}; the model's was {saved!r}.")
        contents = self._table.contents
        if shown or (saved and contents.has_typed_numbers):
            return shown
        marks = ",." if contents.may_group_by_points or saved == "," else ","
        doubts = ((name, own.doubtful.get(mark)) for name, own in votes.items() for mark in marks)
        if (doubt := next((pair for pair in doubts if pair[1]), None)) is None:
            return saved
        problem = "{!r} has {!r}, whose mark could be for decimals or for thousands".format(*doubt)
        if saved is None:
            raise TableError(
                f"column {problem}: say which is the decimal mark, with --decimal . or --decimal ,"
            )
        self._notice(f"Column {problem}. The model's decimal mark, {saved!r}, is taken.")
        return saved
