"""A file as a sequence of batches of features, labels and weights."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ekf_jax.tables import cells
from ekf_jax.tables.reader import Chunk, Table, TableError
from ekf_jax.tables.schema import (
    MAX_CLASSES,
    SAMPLE,
    Labels,
    Schema,
    infer_kind,
    misfit,
    read_numbers,
    sample,
)

_KINDS = ("number", "boolean", "category")


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user said about a file and its columns."""

    path: str
    target: str = ""
    encoding: str | None = None
    decimal: str | None = None
    positive: str | None = None
    classes: Sequence[str] = ()
    weight: str | None = None
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()


class Batch(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    chunk: Chunk


class Dataset:
    """The kinds of the columns come from a saved `schema`, or else from the first rows.

    Attributes:
        left_out: The columns that are not used although nobody said so, with the reason.
        unseen: By column, how many cells had a level that the schema does not know.
    """

    def __init__(
        self,
        table: Table,
        request: Request,
        schema: Schema | None = None,
        labels: Labels | None = None,
    ) -> None:
        self.table, self._request, self._rest = table, request, iter(table)
        self._first: list[Chunk] = []
        while sum(map(len, self._first)) < SAMPLE and (chunk := next(self._rest, None)):
            self._first.append(chunk)
        for name in filter(
            None, [request.target, request.weight, *(schema.kinds if schema else ())]
        ):
            table.index(name)
        if not self._first:
            raise TableError("the file has a header but no rows")
        self.left_out: dict[str, str] = {}
        self.unseen: Counter[str] = Counter()
        kinds = schema.kinds if schema else self._infer_kinds()
        numeric = [name for name, kind in kinds.items() if kind == "number"] + [
            *filter(None, [request.weight])
        ]
        samples = [(name, sample(self._first, table.index(name))) for name in numeric]
        self._mark = request.decimal or cells.decimal_mark(samples, table.separator)
        fills = {
            name: self._first_value(name, kind)
            for name, kind in kinds.items()
            if kind != "category" and not schema
        }
        self.schema = schema or Schema(kinds, fills, [])
        self.labels = labels or (self._infer_labels() if request.target else None)

    def _infer_kinds(self) -> dict[str, str]:
        table, request, kinds = self.table, self._request, {}
        apart = {
            table.index(name)
            for name in filter(None, [request.target, request.weight, *request.ignore])
        }
        forced = {table.index(name): "category" for name in request.categorical}
        forced |= {table.index(name): "number" for name in request.numeric}
        for index, name in enumerate(table.names):
            if index not in apart:
                kind = forced.get(index) or infer_kind(name, sample(self._first, index))
                if kind in _KINDS:
                    kinds[table.names[table.index(name)]] = kind
                elif name or kind != "it is empty":
                    self.left_out[name or f"column {index + 1}"] = kind
        return kinds

    def _first_value(self, name: str, kind: str) -> float:
        values = np.concatenate(
            [read_numbers(chunk, self.table, name, kind, self._mark) for chunk in self._first]
        )
        return float(next(iter(values[~np.isnan(values)]), 0.0))

    def _infer_labels(self) -> Labels:
        request, index = self._request, self.table.index(self._request.target)
        name = self.table.names[index]
        texts = list(request.classes) or cells.distinct(sample(self._first, index))[0]
        if (
            not request.classes
            and request.path != "-"
            and self.table.fraction is not None
            and sum(map(len, self._first)) >= SAMPLE
            and self._may_hide_classes(index)
        ):
            with Table(request.path, [name], request.encoding) as again:
                for chunk in again:
                    texts = list(dict.fromkeys(texts + cells.distinct(chunk.columns[index])[0]))[
                        : 10 * MAX_CLASSES
                    ]
        labels = Labels.infer(name, texts, request.positive)
        if len(labels.classes) < 2:
            raise TableError(
                f"the target {name!r} needs two classes, but has {labels.classes}: list "
                "them with --classes"
            )
        return labels

    def _may_hide_classes(self, index: int) -> bool:
        """Whether the first rows look sorted by the target."""
        texts, positions = cells.distinct(sample(self._first, index))
        return bool(np.count_nonzero(np.diff(positions)) < len(texts))

    def batches(self) -> Iterator[Batch]:
        """With a target, the schema grows as new levels appear, and X grows with it."""
        table, weight = self.table, self._request.weight
        for chunk in itertools.chain(self._first, self._rest):
            X, unseen = self.schema.encode(chunk, table, self._mark, grow=self.labels is not None)
            self.unseen += unseen
            y = np.full(len(X), np.nan) if self.labels is None else self.labels.encode(chunk, table)
            weights = (
                read_numbers(chunk, table, weight, "number", self._mark)
                if weight
                else np.ones(len(X))
            )
            if weight and (bad := ~(weights >= 0) & ~np.isnan(y)).any():
                raise misfit(
                    chunk, table, weight, int(bad.argmax()), "is not a weight of 0 or more"
                )
            yield Batch(X, y, np.where(np.isnan(y), 0, weights), chunk)

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """All the rows that have a label."""
        parts = [
            (batch.X[batch.weights > 0], batch.y[batch.weights > 0]) for batch in self.batches()
        ]
        dim = len(self.schema.features)
        X = np.concatenate([np.pad(X, ((0, 0), (0, dim - X.shape[1]))) for X, _ in parts])
        return X, np.concatenate([y for _, y in parts])
