"""The first rows of a table, and what they show: the columns' kinds, and the decimal mark."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ekf_jax.tables import cells, kinds, libsvm
from ekf_jax.tables.chunk import Chunk, Column, Notices, TableError, as_option, listed
from ekf_jax.tables.options import Request
from ekf_jax.tables.schema import MAX_FEATURES, too_many_features
from ekf_jax.tables.table import Table

# It has this many rows, or fewer if those have too many cells.
ROWS, _CELLS = 10_000, 2_000_000


class Sample:
    """The first rows of a table, which are read ahead to judge its columns.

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

    def kinds(self, conventions: cells.Conventions, classes: np.ndarray) -> dict[str, str]:
        """The kind of each column that is used.

        `classes` are those of the sample's rows, as for `kinds.infer`.
        """
        table, request, found = self._table, self._request, dict[str, str]()
        if table.contents.is_libsvm:
            return {libsvm.PAIRS: "pairs"}
        named = filter(None, [request.target, request.weight, request.time, *request.ignore])
        apart = set(map(table.index, named))
        forced = dict.fromkeys(
            [*table.contents.declared, *map(table.index, request.categorical)], "category"
        )
        forced |= {table.index(name): "number" for name in request.numeric}
        forced |= {table.index(name): "words" for name in request.text}
        for index in (index for index in range(len(table.names)) if index not in apart):
            if kind := forced.get(index) or self.kind(index, self.rows, conventions, classes):
                table.index(table.names[index])  # It refuses two columns of one name.
                found[table.names[index]] = kind
            if len(found) >= MAX_FEATURES and request.bits is None:
                raise too_many_features(len(found) + 1)
        return found

    def kind(
        self, index: int, rows: Chunk, conventions: cells.Conventions, classes: np.ndarray
    ) -> str | None:
        """The kind of one column, judged by these rows. A notice tells of any surprise."""
        table, column = self._table, rows.columns[index]
        votes = self._votes(index) if rows is self.rows else cells.Votes.of(column)
        name, content = table.names[index], table.contents.unreadable.get(index)
        if content is not None:
            verdict = kinds.Verdict(None, f"it holds {content}")
        else:
            verdict = kinds.infer(name, column, votes, conventions, classes)
        if self._request.bits is not None:
            verdict = kinds.if_hashed(verdict, name, column)
        if index in table.unnamed:
            if verdict.remark == kinds.EMPTY:  # A separator ends each line.
                return None
            verdict = kinds.Verdict(None, "it has no name")
        kind, remark, advice = verdict
        self.left_out.pop(name, None)
        if kind is None:
            self.left_out[name] = remark
            option = as_option("--numeric" if votes.share == 1 else "--categorical", name)
            option += ", or fit --learner auto-sparse," * kinds.suits_hashing(verdict)
            if remark != kinds.EMPTY:  # It may have values later.
                self._notice(
                    f"Column {name!r} is left out: {remark}.", advice=f"{option} would keep it."
                )
        elif remark:
            taken = "words" if kind == "words" else "categories"
            self._notice(f"Column {name!r} is taken as {taken}: {remark}.", advice=advice)
        return kind

    def decimal_mark(self, numeric: Sequence[str]) -> str | None:
        """The decimal mark of these columns; None if no cell here depends on it."""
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
        doubts = ((name, vote.doubtful.get(mark)) for name, vote in votes.items() for mark in marks)
        if (doubt := next((pair for pair in doubts if pair[1]), None)) is None:
            return saved
        problem = "{!r} has {!r}, whose mark could be for decimals or for thousands".format(*doubt)
        if saved is None:
            raise TableError(
                f"column {problem}: say which is the decimal mark, with --decimal . or --decimal ,"
            )
        self._notice(f"Column {problem}. The model's decimal mark, {saved!r}, is taken.")
        return saved
