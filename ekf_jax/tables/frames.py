"""Data frames, encoded as files are."""

import copy
import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from ekf_jax.tables import formats
from ekf_jax.tables.chunk import Notices
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.options import Request
from ekf_jax.tables.schema import Schema
from ekf_jax.tables.table import Table


def _as_arrow(frame: Any) -> Any:
    """Of pandas, or any other that Arrow can take, such as one of Polars."""

    def column(series: Any) -> Any:
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError):  # It mixes types, or is sparse.
            cells = zip(series, series.isna(), strict=True)
            return pa.array([None if is_missing else str(cell) for cell, is_missing in cells])

    if not hasattr(frame, "iloc"):
        return pa.table(frame)
    return pa.table([column(own) for _, own in frame.items()], [*map(str, frame.columns)])


def is_all_numbers(frame: Any) -> bool:
    """Whether it is a plain matrix, with no text, categories or missing cells."""
    if any(str(dtype).lower().startswith(("categor", "date")) for dtype in frame.dtypes):
        return False
    try:
        return not np.isnan(np.asarray(frame, float)).any()
    except (TypeError, ValueError):
        return False


def plain_schema(frame: Any) -> Schema:
    """For a matrix of numbers: every column is a feature as it is."""
    names = [*map(str, frame.columns)]
    fills = dict(zip(names, np.asarray(frame[:1], float).ravel().tolist(), strict=False))
    return Schema(dict.fromkeys(names, "number"), fills, [])


def encoded(frame: Any, schema: Schema | None, *, learn: bool) -> tuple[np.ndarray, Schema]:
    """The features but the constant one, and the schema: a new one, or one grown in learning."""
    arrow, notice = _as_arrow(frame), Notices(warnings.warn, advises=False)
    table = Table(formats.from_arrow(arrow.schema.names, arrow.to_batches(), len(arrow)), notice)
    declared = [
        name
        for name, field in zip(table.names, arrow.schema, strict=True)
        if pa.types.is_dictionary(field.type)
    ]
    schema = copy.deepcopy(schema) if learn else schema
    dataset = Dataset(table, Request(categorical=declared), notice, schema)
    if schema is None:
        dataset.look_through(
            lambda: Table(formats.from_arrow(table.names, arrow.to_batches()), notice)
        )
    X = dataset.whole(grow=learn)[0]
    dataset.tell_of_unseen()
    return X[:, 1:], dataset.schema
