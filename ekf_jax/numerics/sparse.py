"""Rows that list only their non-zeros, and the conversion of other libraries' formats to them."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.numerics import checks
from ekf_jax.numerics.pytree import is_traced, node, static

T = TypeVar("T")

_LARGEST_INDEX = 2**31 - 1
# Up to this many entries in a row, comparing all pairs of them is quicker than a sort.
_MOST_COMPARED = 64
# Rows are padded to a multiple of this many entries.
_VECTOR = 8
# A further width must save padding this many entries.
_LEAST_SAVED = 2**15


class _Listed:
    """What both kinds of sparse rows share with an array."""

    indices: Array
    values: Array
    dim: int

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def astype(self, dtype: DTypeLike) -> Self:
        return dataclasses.replace(self, values=self.values.astype(dtype))  # type: ignore[type-var]


@node
class Sparse(_Listed):
    """What `ej.sparse` returns: rows that all have the same number of entries."""

    indices: Array
    values: Array
    dim: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], self.dim)

    @property
    def width(self) -> int:
        return self.values.shape[-1]

    @property
    def is_in_range(self) -> Array:
        """For each entry."""
        return (self.indices >= 0) & (self.indices < self.dim)

    def __getitem__(self, rows: Any) -> "Sparse":
        """Some of the rows, by an index into the axes before the last."""
        rows = (*rows, slice(None)) if isinstance(rows, tuple) else (rows, slice(None))
        return Sparse(self.indices[rows], self.values[rows], self.dim)

    def __len__(self) -> int:
        return self.shape[0]

    def todense(self) -> Array:
        """The rows as an array. One with an index out of range gets a NaN."""

        def of_row(indices: Array, values: Array) -> Array:
            return jnp.zeros_like(values, shape=self.dim).at[indices].add(values)

        rows = self.checked()
        return jnp.vectorize(of_row, signature="(k),(k)->(d)")(rows.indices, rows.values)

    def checked(self) -> "Sparse":
        """With a NaN in the first column in place of an entry that is out of range."""
        is_in = self.is_in_range
        values = jnp.where(is_in, self.values.astype(checks.float_dtype(self.dtype)), jnp.nan)
        return Sparse(jnp.where(is_in, self.indices, 0), values, self.dim)

    def merged(self) -> "Sparse":
        """With no index twice in a row. The entries left over are 0, at the index `dim`."""
        merge = _merged_by_pairs if self.width <= _MOST_COMPARED else _merged_by_sorting
        indices, sums, is_kept = merge(self.indices, self.values)
        return Sparse(jnp.where(is_kept, indices, self.dim), jnp.where(is_kept, sums, 0), self.dim)

    def check(self, mask: np.ndarray | None = None, used: np.ndarray | None = None) -> None:
        """Raise for a bad index in a row of the `mask`, or a bad value in one that is `used`."""
        indices, values = jax.device_get((self.indices, self.values))
        _check(self.dim, indices, values, lambda at: at[:-1], mask, used)


def _merged_by_pairs(indices: Array, values: Array) -> tuple[Array, Array, Array]:
    """All the rows lie end to end, and are compared with themselves shifted, in long loops."""
    width, count = indices.shape[-1], indices.size
    # No shift reaches beyond the next row, so one bit keeps the rows apart.
    parity = jnp.arange(count // width, dtype=np.uint32)[:, None] % 2
    keys = (2 * indices.reshape(-1, width).astype(np.uint32) + parity).ravel()
    keys, entries = (
        jnp.pad(keys, width, constant_values=~np.uint32(0)),
        jnp.pad(values.ravel(), width),
    )

    def shifted(a: Array, by: int) -> Array:
        return lax.slice_in_dim(a, width + by, width + by + count)

    sums, is_first, own = shifted(entries, 0), jnp.ones(count, bool), shifted(keys, 0)
    zeros = jnp.zeros_like(sums)
    for by in range(1, width):
        sums += lax.select(shifted(keys, by) == own, shifted(entries, by), zeros)
        is_first &= shifted(keys, -by) != own
    return indices, sums.reshape(values.shape), is_first.reshape(values.shape)


@functools.partial(jnp.vectorize, signature="(k),(k)->(k),(k),(k)")
def _merged_by_sorting(indices: Array, values: Array) -> tuple[Array, Array, Array]:
    indices, values = lax.sort((indices, values), num_keys=1)
    firsts = jnp.searchsorted(indices, indices)
    return indices, jnp.zeros_like(values).at[firsts].add(values), firsts == jnp.arange(len(firsts))


class Span(NamedTuple):
    """Where a row's entries lie among those of a `Ragged`."""

    start: Array
    length: Array


@node
class Ragged(_Listed):
    """Rows of any lengths, one after the other, whose indices are in range and not repeated.

    Attributes:
        starts: The place of each row's first entry, and last the number of entries.
        widths: Rising. Each row is worked on in the first that holds it.
    """

    starts: Array
    indices: Array
    values: Array
    dim: int = static()
    widths: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.starts.shape[0] - 1, self.dim

    @property
    def spans(self) -> Span:
        return Span(self.starts[:-1], self.starts[1:] - self.starts[:-1])

    def rows(self, spans: Span, width: int, filling: int = 0) -> Sparse:
        """Padded with zeros at the index `filling`."""
        xp: Any = jnp if is_traced((self, spans)) else np
        places = xp.arange(width, dtype=np.int32)[None]
        is_real = places < spans.length[:, None]
        places = xp.where(is_real, spans.start[:, None] + places, 0)
        indices, values = (xp.asarray(a)[places] for a in (self.indices, self.values))
        return Sparse(xp.where(is_real, indices, filling), xp.where(is_real, values, 0), self.dim)

    def padded(self) -> Sparse:
        spans = self.spans
        width = self.widths[-1] if is_traced(spans) else int(spans.length.max(initial=1))
        needed = 24.0 * self.shape[0] * width
        checks.fits_in_memory("rows padded to the longest", needed, "take fewer at a time")
        return self.rows(spans, width)

    def check(self, mask: np.ndarray | None = None, used: np.ndarray | None = None) -> None:
        """As for `Sparse`."""
        starts, indices, values = jax.device_get((self.starts, self.indices, self.values))

        def row(at: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
            return (np.searchsorted(starts, at[0], "right") - 1,)

        _check(self.dim, indices[: starts[-1]], values[: starts[-1]], row, mask, used)


Features = Array | Sparse | Ragged


def _check(
    dim: int,
    indices: np.ndarray,
    values: np.ndarray,
    row_of: Callable[[tuple[np.ndarray, ...]], tuple[np.ndarray, ...]],
    mask: np.ndarray | None,
    used: np.ndarray | None,
) -> None:
    def first(is_wrong: np.ndarray, counts: np.ndarray | None) -> tuple[Any, Any, Any] | None:
        entries = np.nonzero(is_wrong)
        rows = row_of(entries)
        for k in range(len(entries[0])) if counts is None else np.flatnonzero(counts[rows]):
            entry = tuple(axis[k] for axis in entries)
            return tuple(axis[k] for axis in rows), indices[entry], values[entry]
        return None

    if found := first((indices < 0) | (indices >= dim), mask):
        row = checks.place_of(found[0], "row") if found[0] else "the row"
        raise ValueError(f"indices must be from 0 to {dim - 1}, but {row} has {found[1]}")
    if found := first(~np.isfinite(values), used):
        raise checks.not_finite((*found[0], found[1]), found[2])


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
            xp: Any = jnp if isinstance(entries, Array) else np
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


def rounded_up(count: int, least: int = 1, factor: int = 4) -> int:
    """`least` times the first power of the factor that reaches the count. So programs are few."""
    while least < count:
        least *= factor
    return least


def _widths(counts: np.ndarray, dim: int) -> tuple[int, ...]:
    """For rows with these counts of entries. Each width is compiled, so it must save much work."""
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
    """Its padding is the zeros whose indices lie out of range."""
    *leading, dim = matrix.shape
    if matrix.n_dense or matrix.n_batch > len(leading):  # It stores whole rows.
        return matrix.todense()
    places, values = matrix.indices, matrix.data
    if matrix.n_batch == len(leading):
        indices = jnp.broadcast_to(places[..., 0], (*leading, matrix.nse))
        is_padding = (indices >= dim) & (values == 0)
        return sparse(jnp.where(is_padding, 0, indices), values, dim)
    if len(leading) > 1:
        flat = matrix.update_layout(n_batch=0).reshape(math.prod(leading), dim)
        rows: Any = _from_bcoo(flat)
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


def _from_traced_entries(matrix: Any) -> Ragged:
    """Any row may hold all the entries. One out of range makes every value NaN."""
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


def check_features(X: Features, mask: Any = None, used: Any = None) -> None:
    """Raise for a bad index in a row of the `mask`, or a bad value in one that is `used`."""
    if isinstance(X, Sparse | Ragged):
        X.check(mask, used)
    else:
        checks.finite_features(X, used)
