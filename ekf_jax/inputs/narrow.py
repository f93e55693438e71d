"""A state narrowed to the features of one sparse row, on which the usual formulas then work.

`arrays` are the leaves of a tree that run over the features, as `Learner.coefficient_arrays` gives
them. Without them, the row is made dense instead.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.core.pytree import array_module, is_traced
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.inputs.sparse import Ragged, Span, Sparse, rounded_up

T = TypeVar("T")
R = TypeVar("R")

# Rows are worked on in batches of about this many entries.
_ENTRIES = 2**16


def places(tree: object, arrays: Sequence[object]) -> tuple[int, ...]:
    """The positions of these arrays among the tree's leaves."""
    wanted, leaves = set(map(id, arrays)), [*map(id, jax.tree.leaves(tree))]
    if not wanted.issubset(leaves):
        raise ValueError("coefficient_arrays must give leaves of the state or of the learner")
    return tuple(i for i, leaf in enumerate(leaves) if leaf in wanted)


def by_feature(array: Array, dim: int) -> Array:
    """Reshape an array to a column for each feature.

    Its last axis may hold the features several times, class by class.
    """
    return array.reshape(-1, dim)


def shaped_like(lines: Array, like: Any) -> Array:
    """Undo `by_feature`, for any number of columns."""
    return lines.reshape(*like.shape[:-1], -1).astype(like.dtype)


def _mapped(function: Callable[..., Array], arrays: Sequence[Array], tree: T, *others: T) -> T:
    wanted, numbers = places(tree, arrays), itertools.count()
    return jax.tree.map(
        lambda *a: function(*a) if next(numbers) in wanted else a[-1], tree, *others
    )


def _narrowed(tree: T, arrays: Sequence[Array], x: Sparse) -> T:
    def narrowed(array: Array) -> Array:
        return shaped_like(jnp.take(by_feature(array, x.dim), x.indices, 1, mode="clip"), array)

    return _mapped(narrowed, arrays, tree)


def map_rows(
    function: Callable[[T, Array], R], tree: T, arrays: Sequence[Array] | None, X: Sparse
) -> R:
    """Compute `function(tree, x)` for each sparse row, on the tree narrowed to its features.

    A row with an index out of range holds a NaN.
    """

    def of_row(x: Sparse) -> R:
        if arrays is None:
            return function(tree, x.todense())
        return function(_narrowed(tree, arrays, x), x.values)

    rows = jax.tree.map(lambda a: a.reshape(-1, X.width), X)
    rows = rows if arrays is None else rows.checked().merged()
    batch = max(_ENTRIES // (X.dim if arrays is None else X.width), 1)
    results = (
        lax.map(of_row, rows, batch_size=batch) if len(rows) > batch else jax.vmap(of_row)(rows)
    )
    return jax.tree.map(lambda a: a.reshape(X.shape[:-1] + a.shape[1:]), results)


def changed(
    function: Callable[[T, Array], T], tree: T, arrays: Sequence[Array] | None, x: Sparse
) -> T:
    """Update a tree by `function(tree, x)`, which sees only the sparse row's features."""
    if arrays is None:
        return function(tree, x.todense())
    x = x.checked().merged()

    def with_part(array: Array, part: Array) -> Array:
        lines = (
            by_feature(array, x.dim).at[:, x.indices].set(by_feature(part, x.width), mode="drop")
        )
        return shaped_like(lines, array)

    return _mapped(with_part, arrays, tree, function(_narrowed(tree, arrays, x), x.values))


def _in_its_width(function: Callable[[Sparse], R], X: Ragged, span: Span) -> R:
    def at(width: int) -> R:
        results = function(X.rows(Span(span.start[None], span.length[None]), width))
        return jax.tree.map(lambda a: a[0], results)

    number = jnp.searchsorted(jnp.array(X.widths, span.length.dtype), span.length)
    return lax.switch(number, [functools.partial(at, width) for width in X.widths])


@transfers_deliberately
def by_width(function: Callable[[Sparse], R], X: Ragged) -> R:
    """Apply a function of many rows to ragged rows, in groups of a similar length.

    So no row is padded to the longest. The result has a first axis of rows.
    """
    if not X.shape[0]:
        return function(X.padded())
    if is_traced(X.starts):
        return lax.map(functools.partial(_in_its_width, function, X), X.spans)
    spans = jax.device_get(X.spans)
    groups = np.searchsorted(X.widths, spans.length)
    members = {X.widths[k]: np.flatnonzero(groups == k) for k in np.unique(groups)}

    def of_group(width: int, numbers: np.ndarray) -> R:
        padded = np.resize(numbers, rounded_up(len(numbers)))
        results = function(X.rows(Span(spans.start[padded], spans.length[padded]), width))
        results = results if is_traced(results) else jax.device_get(results)
        return jax.tree.map(lambda a: a[: len(numbers)], results)

    order = np.concatenate([*members.values()]).argsort()
    parts = [of_group(*pair) for pair in members.items()]
    xp = array_module(parts)
    return jax.tree.map(lambda *a: jax.device_put(xp.concatenate(a)[order]), *parts)
