"""Rows of any kind, put together or in another order. What is not traced stays in NumPy."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ekf_jax.core.pytree import array_module, is_key, is_traced
from ekf_jax.inputs.sparse import Ragged, Sparse
from ekf_jax.inputs.sparse_input import as_features

T = TypeVar("T")


def aligned(X: Any) -> Any:
    """The features in arrays that have an axis of rows: ragged rows are padded."""
    return X.padded() if isinstance(X, Ragged) else X


def _listed(X: Any) -> Sparse:
    if isinstance(X, Sparse | Ragged):
        return aligned(X)
    return Sparse(np.indices(X.shape, np.int32)[-1], X, X.shape[-1])  # type: ignore[arg-type]


def _in_scipy(X: Any) -> Any:
    import scipy.sparse

    if isinstance(X := jax.device_get(X), Ragged):
        return scipy.sparse.csr_array((X.values, X.indices, X.starts), X.shape)
    X = _listed(X)
    starts = X.width * np.arange(len(X) + 1)
    return scipy.sparse.csr_array((X.values.ravel(), X.indices.ravel(), starts), X.shape)


def joined(first: Any, second: Any, *, axis: int) -> Any:
    """Concatenate two arrays or sets of sparse rows along their axis of rows.

    Features are dense or sparse as the second are.
    """
    xp = array_module((first, second))
    if isinstance(second, Ragged) and xp is np:
        import scipy.sparse

        both = scipy.sparse.vstack([_in_scipy(first), _in_scipy(second)], "csr")
        return as_features("X", both)
    if isinstance(second, Sparse | Ragged):
        parts = _listed(first), _listed(second)
        width = max(part.width for part in parts)

        def widened(a: Any) -> Any:
            return xp.pad(a, [*[(0, 0)] * (a.ndim - 1), (0, width - a.shape[-1])])

        return jax.tree.map(lambda a, b: joined(widened(a), widened(b), axis=axis), *parts)
    if isinstance(first, Sparse | Ragged):
        first = aligned(first).todense()
    dtype = np.result_type(first.dtype, second.dtype)
    return xp.concatenate([xp.asarray(part, dtype) for part in (first, second)], axis)


def taken(tree: T, rows: Any) -> T:
    """Select rows from each part of a tree. `rows` has a first axis of trials if the parts have."""

    def of(part: Any) -> Any:
        if isinstance(part, Ragged):
            if is_traced((part, rows)):
                return taken(part.padded(), rows)
            return as_features("X", _in_scipy(part)[rows])
        array = (jnp if is_key(part) else array_module((part, rows))).asarray(part)
        return array[rows] if rows.ndim == 1 else array[np.arange(len(rows))[:, None], rows]

    return jax.tree.map(of, tree, is_leaf=lambda part: isinstance(part, Ragged))
