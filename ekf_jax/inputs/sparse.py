"""Rows that list only their non-zeros. `sparse_input.py` makes them of what users pass."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import array_module, is_traced, node, static

# Up to this many entries in a row, comparing all pairs of them is quicker than a sort.
_MOST_COMPARED = 64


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
        """Whether each entry's index is that of a feature."""
        return (self.indices >= 0) & (self.indices < self.dim)

    def __getitem__(self, rows: Any) -> "Sparse":
        """Select some of the rows, by an index into the axes before the last."""
        rows = (*rows, slice(None)) if isinstance(rows, tuple) else (rows, slice(None))
        return Sparse(self.indices[rows], self.values[rows], self.dim)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Sparse"]:
        return map(self.__getitem__, range(len(self)))  # JAX raises at no index, however large.

    def todense(self) -> Array:
        """The rows as an array. One with an index out of range gets a NaN."""

        def of_row(indices: Array, values: Array) -> Array:
            return jnp.zeros_like(values, shape=self.dim).at[indices].add(values)

        rows = self.checked()
        return jnp.vectorize(of_row, signature="(k),(k)->(d)")(rows.indices, rows.values)

    def checked(self) -> "Sparse":
        """The rows with a NaN in the first column in place of an entry that is out of range."""
        is_in = self.is_in_range
        values = jnp.where(is_in, self.values.astype(checks.float_dtype(self.dtype)), jnp.nan)
        return Sparse(jnp.where(is_in, self.indices, 0), values, self.dim)

    def merged(self) -> "Sparse":
        """The rows with repeated indices added up.

        The entries left over are 0, at the index `dim`.
        """
        merge = _merged_by_pairs if self.width <= _MOST_COMPARED else _merged_by_sorting
        indices, sums, is_kept = merge(self.indices, self.values)
        return Sparse(jnp.where(is_kept, indices, self.dim), jnp.where(is_kept, sums, 0), self.dim)

    def check(self, mask: np.ndarray | None = None, used: np.ndarray | None = None) -> None:
        """Raise for a bad index in a row of the `mask`, or a bad value in one that is `used`."""
        indices, values = jax.device_get((self.indices, self.values))
        _check(self.dim, indices, values, lambda at: at[:-1], mask, used)


def _merged_by_pairs(indices: Array, values: Array) -> tuple[Array, Array, Array]:
    """Add up repeated indices by comparing all pairs in a row.

    The rows lie end to end, and are compared with themselves shifted, in long loops.
    """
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

    sums, is_first, unshifted = shifted(entries, 0), jnp.ones(count, bool), shifted(keys, 0)
    zeros = jnp.zeros_like(sums)
    for by in range(1, width):
        sums += lax.select(shifted(keys, by) == unshifted, shifted(entries, by), zeros)
        is_first &= shifted(keys, -by) != unshifted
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

    def rows(self, spans: Span, width: int) -> Sparse:
        """The rows at these spans, padded with zeros to `width` entries."""
        xp = array_module((self, spans))
        places = xp.arange(width, dtype=np.int32)[None]
        is_real = places < spans.length[:, None]
        places = xp.where(is_real, spans.start[:, None] + places, 0)
        indices, values = (xp.asarray(a)[places] for a in (self.indices, self.values))
        return Sparse(xp.where(is_real, indices, 0), xp.where(is_real, values, 0), self.dim)

    def padded(self) -> Sparse:
        spans = self.spans
        width = self.widths[-1] if is_traced(spans) else int(spans.length.max(initial=1))
        needed = 24.0 * self.shape[0] * width
        checks.fits_in_memory("rows padded to the longest", needed, "take fewer at a time")
        return self.rows(spans, width)

    def check(self, mask: np.ndarray | None = None, used: np.ndarray | None = None) -> None:
        """Raise for a bad index in a row of the `mask`, or a bad value in one that is `used`."""
        starts, indices, values = jax.device_get((self.starts, self.indices, self.values))

        def row(at: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
            return (np.searchsorted(starts, at[0], "right") - 1,)

        _check(self.dim, indices[: starts[-1]], values[: starts[-1]], row, mask, used)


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


def check_features(X: Array | Sparse | Ragged, mask: Any = None, used: Any = None) -> None:
    """Raise for a bad index in a row of the `mask`, or a bad value in one that is `used`."""
    if isinstance(X, Sparse | Ragged):
        X.check(mask, used)
    else:
        checks.finite_features(X, used)


def rounded_up(count: int, least: int = 1, factor: int = 4) -> int:
    """Round a count up to `least` times a power of the factor, so that shapes are few."""
    while least < count:
        least *= factor
    return least
