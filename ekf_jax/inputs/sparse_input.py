"""Sparse rows as users pass them: `ej.sparse`, SciPy's formats, and JAX's BCOO and BCSR."""

import dataclasses
import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import array_module, is_traced
from ekf_jax.inputs.sparse import Ragged, Sparse, rounded_up

_LARGEST_INDEX = 2**31 - 1
# Rows are padded to a multiple of this many entries.
_VECTOR = 8
# A further width must save padding this many entries.
_LEAST_SAVED = 2**15


def sparse(indices: ArrayLike, values: ArrayLike, dim: int) -> Sparse:
    """Rows given by their non-zeros, as a pytree that `jit`, `vmap`, `scan` and `grad` can take.

    Repeated indices in a row add up. Pad a short row with the value 0, at any valid index.

    Args:
        indices: The columns, from 0 to `dim` - 1, in shape (..., steps, non-zeros).
        values: Their values, in that shape or in one that broadcasts to it, such as 1.0.
        dim: The number of features.

    Examples:
        >>> print(sparse([[0, 2], [1, 1]], [[1.0, 5.0], [2.0, 1.0]], dim=3).todense())
        [[1. 0. 5.]
         [0. 3. 0.]]
    """
    dim, entries = _checked_dim(checks.count("dim", dim)), checks.as_array("values", values)
    if isinstance(indices, Array) or is_traced(indices):
        columns: Any = jnp.asarray(indices)
    else:
        columns = np.asarray(indices)
    if columns.dtype.kind not in "iu" or not columns.ndim:
        raise ValueError(
            "indices must be whole numbers, in shape (..., non-zeros); "
            f"got the dtype {columns.dtype} and shape {columns.shape}"
        )
    if columns.dtype.itemsize >= 4 and columns.dtype != np.int32:  # None may wrap into the range.
        columns = columns.clip(-_LARGEST_INDEX * (columns.dtype.kind == "i"), _LARGEST_INDEX)
    if entries.shape != columns.shape:
        try:
            xp: Any = jnp if isinstance(entries, Array) or is_traced(columns) else np
            entries = xp.broadcast_to(entries, columns.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"values must have the shape of indices, {columns.shape}; got {entries.shape}"
            ) from None
    if not columns.shape[-1]:
        columns, entries = (np.zeros((*a.shape[:-1], 1), a.dtype) for a in (columns, entries))
    return Sparse(columns if columns.dtype == np.int32 else columns.astype(np.int32), entries, dim)


def _checked_dim(dim: int) -> int:
    if dim >= _LARGEST_INDEX:
        raise ValueError(f"sparse rows can have {_LARGEST_INDEX - 1:,} features; got {dim:,}")
    return dim


def _widths(counts: np.ndarray, dim: int) -> tuple[int, ...]:
    """Choose the widths to which rows with these counts of entries are padded.

    Each width is compiled, so it must save much work.
    """
    longest = int(counts.max(initial=1))
    widest = -(-longest // _VECTOR) * _VECTOR if longest <= 64 else rounded_up(longest, factor=2)
    lengths, rows = np.arange(longest + 1), np.bincount(counts, minlength=longest + 1)

    def work(widths: list[int]) -> int:
        return int(rows @ np.take(widths, np.searchsorted(widths, lengths)))

    widths = [min(widest, dim)]
    narrower = [width for n in range(30) if (width := _VECTOR << n) < widths[0]]
    while narrower:
        more = min((sorted({*widths, width}) for width in narrower), key=work)
        if work(widths) - work(more) < max(work(widths) / 8, _LEAST_SAVED):
            break
        widths = more
    return tuple(widths)


def _from_scipy(matrix: Any) -> Sparse | Ragged:
    if matrix.ndim != 2:  # One row, or trials of rows.
        rows: Any = _from_scipy(matrix.tocoo().reshape(-1, matrix.shape[-1]))
        return jax.tree.map(lambda a: a.reshape(*matrix.shape[:-1], -1), rows.padded())
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers; got the dtype {matrix.dtype}")
    dim, rows = _checked_dim(matrix.shape[1]), matrix.tocsr()
    if rows.nnz >= _LARGEST_INDEX:
        raise checks.TooLargeError(f"X has {rows.nnz:,} non-zeros: take fewer rows at a time")
    used = rows.indices[: rows.nnz]
    if rows.nnz and not 0 <= used.min() <= used.max() < dim:  # SciPy does not look.
        Ragged(rows.indptr, used, 0 * used, dim, ()).check()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    counts, entries = np.diff(rows.indptr), slice(rows.nnz)
    indices, values = rows.indices[entries], checks.as_array("X", rows.data[entries])
    if not rows.nnz:  # There must be an entry to read.
        indices, values = np.zeros(1, np.int32), np.zeros(1, values.dtype)
    widths = _widths(counts, dim)
    starts, indices = (a.astype(np.int32, copy=False) for a in (rows.indptr, indices))
    return Ragged(starts, indices, values, dim, widths)


def _from_bcoo(matrix: Any) -> Array | Sparse | Ragged:
    """Convert JAX's BCOO, whose padding is the zeros with indices out of range."""
    *leading, dim = matrix.shape
    if matrix.n_dense or matrix.n_batch > len(leading):  # It stores whole rows.
        return matrix.todense()
    places, values = matrix.indices, matrix.data
    if matrix.n_batch == len(leading):
        indices = jnp.broadcast_to(places[..., 0], (*leading, matrix.nse))
        is_padding = (indices >= dim) & (values == 0)
        return sparse(jnp.where(is_padding, 0, indices), jnp.where(is_padding, 0, values), dim)
    if len(leading) > 1:
        rows: Any = _from_bcoo(_with_one_axis_of_rows(matrix))
        return jax.tree.map(lambda a: a.reshape(*leading, -1), rows.padded())
    if is_traced(places):
        return _from_traced_entries(matrix)
    places = np.asarray(places)
    is_real = ((places >= 0) & (places < np.array(matrix.shape))).all(1)
    if not is_traced(values) and (strays := places[~is_real & (np.asarray(values) != 0)]).size:
        raise ValueError(f"indices must lie in the shape {matrix.shape}; got {strays[0].tolist()}")
    import scipy.sparse

    def in_scipy(entries: np.ndarray) -> Any:
        return scipy.sparse.coo_array((entries[is_real], places[is_real].T), matrix.shape)

    if not is_traced(values):
        return _from_scipy(in_scipy(np.asarray(values)))
    widths = _from_scipy(in_scipy(np.ones(len(places)))).widths  # type: ignore[union-attr]
    return dataclasses.replace(_from_traced_entries(matrix), widths=widths)


def _with_one_axis_of_rows(matrix: Any) -> Any:
    """Join a BCOO's leading axes. Its own `reshape` numbers all the cells, and overflows int32."""
    *leading, dim = matrix.shape
    listed, rows = matrix.update_layout(n_batch=0), math.prod(leading)
    xp = array_module(listed.indices)
    *places, columns = xp.asarray(listed.indices).astype(np.int32).T
    is_in = [(place >= 0) & (place < size) for place, size in zip(places, leading, strict=True)]
    row = xp.where(xp.stack(is_in).all(0), xp.ravel_multi_index(places, leading, "clip"), rows)
    indices = xp.stack([row.astype(np.int32), columns], 1)
    return type(matrix)((listed.data, indices), shape=(rows, dim))


def _from_traced_entries(matrix: Any) -> Ragged:
    """Convert a BCOO whose indices are not known, so that any row may hold all the entries.

    An entry out of range makes every value NaN.
    """
    (steps, dim), places = matrix.shape, matrix.indices
    is_stray = ((places < 0) | (places >= jnp.array(matrix.shape)[None])).any(1)
    stain = jnp.where((is_stray & (matrix.data != 0)).any(), jnp.nan, 0)
    matrix = matrix.sum_duplicates(nse=max(matrix.nse, 1), remove_zeros=False)
    rows, indices = matrix.indices.T.astype(np.int32)
    starts = jnp.searchsorted(rows, jnp.arange(steps + 1, dtype=np.int32)).astype(np.int32)
    widest = min(max(matrix.nse, 1), dim)
    widths = (*(width for width in (32, 256, 2048) if 2 * width < widest), widest)
    return Ragged(starts, indices, matrix.data + stain, _checked_dim(dim), widths)


def as_features(name: str, value: Any) -> Any:
    """Sparse rows of any library as ours, and anything else as `checks.as_array` gives it."""
    if isinstance(value, np.ndarray | Array | list):
        return checks.as_array(name, value)
    if isinstance(value, Sparse | Ragged):
        return value
    # Whoever has such a matrix has imported its library.
    if (scipy := sys.modules.get("scipy.sparse")) and scipy.issparse(value):
        return _from_scipy(value)
    if hasattr(type(value), "to_bcoo"):
        value = value.to_bcoo()
    if hasattr(type(value), "nse"):
        if not hasattr(value, "update_layout"):
            raise TypeError(f"{name} is a {type(value).__name__}: use JAX's BCOO or BCSR")
        return _from_bcoo(value)
    return checks.as_array(name, value)


def for_scipy(value: Any) -> Any:
    """Ours or JAX's sparse matrix as SciPy's. Any other value stays as it is."""
    import scipy.sparse

    if not isinstance(value, Sparse) and not hasattr(type(value), "nse"):
        return value
    rows = jax.device_get(as_features("X", value))
    if rows.ndim != 2:
        raise ValueError(f"X must have shape (rows, features); got {rows.shape}")
    if isinstance(rows, Sparse):
        rows.check()
        starts = rows.width * np.arange(len(rows) + 1)
        arrays: Any = rows.values.flatten(), rows.indices.flatten(), starts
    elif isinstance(rows, Ragged):
        arrays = rows.values, rows.indices, rows.starts
    else:
        return rows
    return scipy.sparse.csr_array(arrays, rows.shape)
