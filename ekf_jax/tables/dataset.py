"""A table as batches of features, labels and weights."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ekf_jax.inputs.times import Times
from ekf_jax.tables import cells, libsvm, order
from ekf_jax.tables.chunk import Chunk, Column, Notices, TableError, counted, fold, listed
from ekf_jax.tables.hashing import SPLITTING, HashedSchema
from ekf_jax.tables.kinds import EMPTY
from ekf_jax.tables.labels import MAX_CLASSES, Labels
from ekf_jax.tables.options import Reading, Request
from ekf_jax.tables.sample import Sample
from ekf_jax.tables.schema import Schema
from ekf_jax.tables.survey import Survey
from ekf_jax.tables.table import Table
from ekf_jax.tables.times import TimeColumn

# Rows are encoded this many at a time, since a few bytes may become a thousand features.
_BATCH = 8192
# Sparse rows take little room, and each batch of them costs a copy of the learner's state.
_SPARSE_BYTES = 2**22


class Batch(NamedTuple):
    """Some rows as a learner takes them.

    `X` has shape (rows, features), and is a sparse matrix if the schema says so.
    """

    X: Any
    y: np.ndarray
    weights: np.ndarray
    chunk: Chunk
    times: Times | None


def widened(X: Any, width: int) -> Any:
    """Pad a batch's features with columns of 0."""
    if isinstance(X, np.ndarray):
        return np.pad(X, ((0, 0), (0, width - X.shape[1])))
    return type(X)((X.data, X.indices, X.indptr), (X.shape[0], width))


def _new_schema(table: Table, request: Request) -> Schema:
    if table.contents.is_libsvm:
        return libsvm.IndexedSchema({}, {}, [])
    if request.bits is not None:
        return HashedSchema({}, {}, [], bits=request.bits, splitting=SPLITTING)
    return Schema({}, {}, [])


def _check_format(table: Table, request: Request, schema: Schema | None) -> None:
    """Raise if a LIBSVM file meets a model or an option for named columns, or the reverse."""
    is_libsvm = table.contents.is_libsvm
    if schema is not None and isinstance(schema, libsvm.IndexedSchema) != is_libsvm:
        this, models = ("is", "was not") if is_libsvm else ("is not", "was")
        raise TableError(f"this file {this} in LIBSVM's format, but the model's {models}")
    if not is_libsvm:
        return
    for option in "weight", "time", "ignore", "categorical", "numeric", "text":
        if getattr(request, option):
            raise TableError(f"--{option} names columns, and a LIBSVM file has none")
    if request.target and table.index(request.target):
        raise TableError("the label of a LIBSVM file is column 1, and needs no --target")


class Dataset:
    """A table as batches of features.

    The columns' kinds come from a saved `schema`, or else from the first rows.

    To learn from it, call `look_through` before `batches`. If the target is not in the table,
    `classes` numbers each row's class.

    Attributes:
        survey: Of the first rows; of all, once they have been looked through or learnt.
        unseen: By column, how many cells had a level that the schema does not know.
        width: The number of features that the survey leads one to expect.
        time: The column of times, if one was asked for.
    """

    def __init__(
        self,
        table: Table,
        request: Request,
        notice: Notices,
        schema: Schema | None = None,
        labels: Labels | None = None,
        classes: np.ndarray | None = None,
        time: TimeColumn | None = None,
    ) -> None:
        _check_format(table, request, schema)
        self.table, self._request, self._notice = table, request, notice
        self._given_classes, self._has_encoded = classes, schema is not None
        self._is_new, self._learns = schema is None, schema is None or bool(request.target)
        self._target, self._weight = (
            table.names[table.index(name)] if name else ""
            for name in (request.target, request.weight)
        )
        for name in schema.kinds if schema else ():
            table.index(name)
        declared = [table.names[index] for index in sorted(table.contents.declared)]
        exact = request.merged.exact or ()
        if self._is_new and "*" not in exact:
            exact = [table.names[table.index(name)] for name in dict.fromkeys([*exact, *declared])]
        self._conventions = cells.Conventions(None, request.merged.missing, exact, declared)

        self._sample = Sample(table, request, notice)
        self.left_out, self.unseen = self._sample.left_out, Counter[str]()
        first_rows = self._sample.rows
        if schema:
            found = schema.kinds
        else:
            found = self._sample.kinds(self._conventions, self._classes(first_rows)[1])
        numeric = [name for name, kind in found.items() if kind == "number"]
        if time is None and request.time:
            name = table.names[table.index(request.time)]
            time = TimeColumn.infer(name, self._sample.column(name), notice)
        self.time = time
        numeric += [time.name] if time and time.order is None else []
        decimal = self._sample.decimal_mark([*numeric, *filter(None, [self._weight])])
        self._conventions = dataclasses.replace(self._conventions, decimal=decimal)
        self.schema, self.labels = schema or _new_schema(table, request), labels
        if self._is_new:
            self.schema.waiting = [name for name, why in self.left_out.items() if why == EMPTY]
            for name, kind in found.items():
                self._add_column(name, kind, first_rows)

        self.survey, self.width = Survey(table.names), self.schema.width
        self._reopen: Callable[[], Table] | None = None
        if self._learns:
            for chunk in self._sample.chunks:
                self._look_at(chunk)
            self._decide()

    @property
    def reading(self) -> Reading:
        """How this file was read, for a model to keep."""
        given, conventions = self._request.merged, self._conventions
        positions = None
        if given.header is False and self._is_new and not self.table.contents.is_libsvm:
            positions = [len(self.table.names), self.table.index(self._target)]
        return Reading(
            encoding=given.encoding or self.table.encoding,
            # A file with plain decimal points says nothing of what 1,234 would mean in another.
            decimal="," if conventions.decimal == "," else None,
            exact=list(conventions.exact) or None,
            positions=positions,
        ).over(given)

    def _column(self, chunk: Chunk, name: str) -> Column:
        return chunk.columns[self.table.index(name)]

    def _refuse(self, chunk: Chunk, name: str, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            cell = str(self._column(chunk, name)[row := int(wrong.argmax())].as_py())
            raise TableError(f"{chunk.place(row)}, column {name!r}: {cell[:60]!r} {problem}")

    def _values(self, chunk: Chunk, name: str, kind: str | None = None) -> np.ndarray:
        column, conventions = self._column(chunk, name), self._conventions
        if (kind or self.schema.kinds.get(name)) == "boolean":
            values, due = conventions.truths(column), "yes or no"
        else:
            values = conventions.numbers(column)
            due = f"a finite number (the decimal mark is {conventions.decimal or '.'!r})"
        remedies = "list it with --missing, or use --categorical or --ignore for the column"
        self._refuse(chunk, name, np.isinf(values), f"is not {due}. Correct the cell, {remedies}")
        return values

    def _classes(self, chunk: Chunk) -> tuple[list[str], np.ndarray]:
        """The labels that these rows have, and each row's position among them; -1 for none."""
        if not self._target:
            given = self._given_classes
            return [], np.full(len(chunk), -1) if given is None else given[chunk.rows - 1]
        conventions = self._conventions.of(self._target)

        def label(text: str) -> str:
            is_missing = conventions.is_missing(text) and text not in self._request.classes
            return "" if is_missing else cells.level(text, exact=conventions.is_exact(self._target))

        spellings, positions = cells.distinct(self._column(chunk, self._target))
        labels, merged = np.unique(["", *map(label, spellings)], return_inverse=True)
        return labels[1:].tolist(), merged[1:][positions] - 1

    def _add_column(self, name: str, kind: str, chunk: Chunk) -> None:
        values = self._values(chunk, name, kind) if kind in cells.VALUED else np.zeros(0)
        self.schema.add_column(name, kind, values[~np.isnan(values)], is_late=self._has_encoded)

    def _times(self, chunk: Chunk) -> Times | None:
        if self.time is None:
            return None
        times, is_other_kind = self.time.read(
            self._column(chunk, self.time.name), self._conventions
        )
        due = "a number" if self.time.order is None else "a date, such as 2024-12-31 23:59"
        is_no_time = ~np.isfinite(times.words[:, 0])
        self._refuse(chunk, self.time.name, is_no_time, f"is not {due}: every row needs a time")
        problem = (
            f"cannot be compared with the earlier times, which are {times.kind}: its zone is "
            "missing, or one of the two is ambiguous. Give every time an offset, such as +01:00"
        )
        self._refuse(chunk, self.time.name, is_other_kind, problem)
        return times

    def _admit_columns(self, chunk: Chunk) -> None:
        """Add to the schema the columns that were empty, and have their first values here."""
        apart = {
            *map(fold, self._request.ignore),
            fold(self._weight),
            fold(self._request.time or ""),
        }
        for name in list(self.schema.waiting):
            if self.table.names.count(name) != 1 or fold(name) in apart:
                continue
            index, classes = self.table.index(name), self._classes(chunk)[1]
            kind = self._sample.kind(index, chunk, self._conventions, classes)
            if self.left_out.get(name) != EMPTY:
                self.schema.waiting.remove(name)
            if kind == "number" and self._conventions.decimal is None:
                mark = cells.mark_shown([cells.Votes.of(chunk.columns[index])])
                self._conventions = dataclasses.replace(self._conventions, decimal=mark)
            if kind is not None:
                self._add_column(name, kind, chunk)

    def _look_at(self, chunk: Chunk) -> None:
        """Add a chunk to the survey.

        That also finds the cells that do not fit, before any time is spent on learning.
        """
        survey = self.survey
        self._admit_columns(chunk)
        survey.count_rows(chunk)
        for name, kind in self.schema.kinds.items():
            if kind in cells.VALUED:
                survey.count_values(name, self._values(chunk, name))
            if kind in ("boolean", "category"):
                survey.count_spellings(name, self._column(chunk, name))
            if kind == "pairs":
                survey.count_indices(libsvm.entries(self._column(chunk, name))[1])
        if self.time is not None and (times := self._times(chunk)) is not None:
            problem = "is before the time that precedes it: sort the rows by time"
            self._refuse(chunk, self.time.name, self.time.going_back(times), problem)
        if self._weight:
            survey.count_weights(self._values(chunk, self._weight))
        if self._target:
            survey.count_spellings(self._target, self._column(chunk, self._target))
            labels, classes = self._classes(chunk)
            survey.runs.add(labels, classes[classes >= 0])

    def _decide(self) -> None:
        """Settle a new model's classes and pooling, from the survey so far."""
        request, survey = self._request, self.survey
        if self._is_new and self._target:
            counts, options = survey.spellings[self._target], (request.classes, request.positive)
            conventions = self._conventions.of(self._target)
            self.labels = Labels.infer(self._target, counts, *options, conventions)
        if self._is_new and isinstance(self.schema, libsvm.IndexedSchema):
            self.schema.settle(survey.indices, is_sparse=request.is_sparse)
        if self._is_new:
            self.width = self.schema.pool(survey.spellings, len(survey.gaps), self._conventions)

    def look_through(self, reopen: Callable[[], Table] | None) -> None:
        """Survey all the rows, if the table can be opened again. Then settle the classes."""
        for chunk in self._sample.rest if reopen else ():
            self._reopen = reopen
            self._look_at(chunk)
            if self._is_new and len(self.survey.spellings.get(self._target, ())) > MAX_CLASSES:
                self._decide()  # It refuses too many classes now, and not at the file's end.
        self._decide()
        self._tell()
        for name in self.schema.waiting if self._is_new else ():
            self._notice(f"Column {name!r} is left out until it has values: it is empty.")
        if self.labels is not None and len(self.labels.classes) < 2:
            remedy = "" if reopen else ", or use --shuffle if the rows are sorted"
            raise TableError(
                f"the target {self._target!r} needs two classes, but has {self.labels.classes}: "
                f"list them with --classes{remedy}"
            )

    def _tell(self) -> None:
        self.survey.tell(self.schema, self.labels, self._conventions, self._notice)

    def tell_of_unseen(self) -> None:
        for name, count in self.unseen.items():
            if self.table.contents.is_libsvm:
                self._notice(f"Left out: {counted(count, 'value')} of features that fit never saw.")
                continue
            self._notice(
                f"Column {name!r} has a category or a gap that fit never saw, in "
                f"{counted(count, 'cell')}."
            )

    def _chunks(self) -> Iterator[Chunk]:
        if self._reopen is not None:
            yield from self._reopen()
            return
        yield from self._sample.chunks
        for chunk in self._sample.rest:
            if self._learns:
                self._look_at(chunk)
            yield chunk

    def _labels_and_weights(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        weights = self._values(chunk, self._weight) if self._weight else np.ones(len(chunk))
        if self.labels is None:
            return np.full(len(chunk), np.nan), weights
        spellings, positions = cells.distinct(self._column(chunk, self._target))
        conventions = self._conventions.of(self._target)
        y = np.array([self.labels.code(text, conventions) for text in spellings])[positions]
        problem = f"is not one of the classes {listed(self.labels.classes, 20)}. If it is another"
        self._refuse(chunk, self._target, np.isinf(y), f"{problem}, list them all with --classes")
        is_wrong = ~(weights >= 0) & ~np.isnan(y)
        self._refuse(chunk, self._weight, is_wrong, "is not a weight of 0 or more")
        return y, np.where(np.isnan(y), 0, weights)

    def batches(self, seed: int | None = None, *, grow: bool = False) -> Iterator[Batch]:
        """Yield the rows in batches: in the table's order, or with a seed in a random one.

        With a target, a new schema or `grow`, the schema takes new levels, and X grows with it.
        """
        chunks = self._chunks()
        chunks = chunks if seed is None else order.shuffled(chunks, self.survey.size, seed)
        is_sparse = self.schema.is_sparse
        for whole in order.in_groups(chunks, _SPARSE_BYTES) if is_sparse else chunks:
            length = len(whole) if is_sparse else _BATCH
            for chunk in (whole[at : at + length] for at in range(0, len(whole), length)):
                if grow:
                    self._admit_columns(chunk)
                self._has_encoded = True
                y, weights = self._labels_and_weights(chunk)
                X, unseen = self.schema.encode(
                    len(chunk),
                    functools.partial(self._column, chunk),
                    functools.partial(self._values, chunk),
                    self._conventions,
                    weights > 0 if self._learns or grow else None,
                )
                self.unseen += unseen
                yield Batch(X, y, weights, chunk, self._times(chunk))
        if self._learns:
            self._tell()

    def whole(self, *, grow: bool = False) -> tuple[Any, np.ndarray]:
        """The features and labels of all the rows; with a target, of those that have a label."""
        parts = [(b.X[b.weights > 0], b.y[b.weights > 0]) for b in self.batches(grow=grow)]
        blocks = [widened(X, self.schema.width) for X, _ in parts]
        labels = np.concatenate([y for _, y in parts])
        if not self.schema.is_sparse:
            return np.concatenate(blocks), labels
        import scipy.sparse

        return scipy.sparse.vstack(blocks, "csr"), labels
