"""Data frames, encoded as files are."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ekf_jax.tables import formats
from ekf_jax.tables.chunk import Notices
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.options import Reading, Request
from ekf_jax.tables.schema import Schema
from ekf_jax.tables.table import Table


def _as_arrow(frame: Any) -> Any:
    """Convert a frame of pandas, or any other that Arrow can take, such as one of Polars."""

    def column(series: Any) -> Any:
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError):  # It mixes types, or is sparse.
            cells = zip(series, series.isna(), strict=True)
            return pa.array([None if is_missing else str(cell) for cell, is_missing in cells])

    if not hasattr(frame, "iloc"):
        return pa.table(frame)
    return pa.table([column(series) for _, series in frame.items()], [*map(str, frame.columns)])


def is_frame(X: object) -> bool:
    return isinstance(X, pa.Table | pa.RecordBatch) or (
        hasattr(X, "columns") and hasattr(X, "dtypes")
    )


def with_visible_names(X: Any) -> Any:
    """Turn Arrow's record batch into a table, whose column names scikit-learn can see."""
    return pa.table(X) if isinstance(X, pa.RecordBatch) else X


def is_all_numbers(frame: Any) -> bool:
    """Whether a frame is a plain matrix: its columns are of numbers, and no cell is missing."""
    if hasattr(frame, "iloc"):
        types = frame.infer_objects().dtypes
        return all(dtype.kind in "biuf" for dtype in types) and not frame.isna().any(axis=None)
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
    return all(
        any(is_kind(column.type) for is_kind in kinds)
        and not np.isnan(np.asarray(column, float)).any()
        for column in _as_arrow(frame).columns
    )


def has_rising_dates_for_an_index(frame: Any) -> bool:
    index = frame.index if hasattr(frame, "iloc") else None
    return index is not None and index.dtype.kind == "M" and index.is_monotonic_increasing


class Encoding(NamedTuple):
    """How a model's columns become features. `exact` names the declared categories."""

    schema: Schema
    exact: Sequence[str] = ()

    @classmethod
    def plain(cls, frame: Any) -> "Encoding":
        """The encoding of a frame of numbers, in which every column is a feature as it is."""
        first = _as_arrow(frame[:1])
        fills = {
            name: float(column[0].as_py())
            for name, column in zip(first.schema.names, first.columns, strict=True)
        }
        return cls(Schema(dict.fromkeys(fills, "number"), fills, []))


def encoded(
    frame: Any, known: Encoding | None, classes: np.ndarray | None
) -> tuple[np.ndarray, Encoding, bool]:
    """The features but the constant one, their encoding, and whether a new one saw rising dates.

    Rows that have `classes` are to be learnt, and a copy of the encoding grows with them.
    """
    arrow, notice = _as_arrow(frame), Notices(warnings.warn, advises=False)
    learns, (schema, exact) = classes is not None, known or (None, ())

    def table() -> Table:
        return Table(formats.from_arrow(arrow.schema, arrow.to_batches(), len(arrow)), notice)

    schema = copy.deepcopy(schema) if learns else schema
    dataset = Dataset(table(), Request(saved=Reading(exact=exact)), notice, schema, classes=classes)
    if known is None:
        dataset.look_through(table)
    X = dataset.whole(grow=learns)[0]
    dataset.tell_of_unseen()
    encoding = Encoding(dataset.schema, dataset.reading.exact or ())
    return X[:, 1:], encoding, dataset.survey.dates.column is not None
