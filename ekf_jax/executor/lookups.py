"""What a step on sparse rows does with arrays that are far larger than its row.

These are the definitions. The "sparse" path knows them by name, and has quicker ways.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.pytree import known_by_name


@jax.jit(static_argnums=2)
@known_by_name
def entries_from(entries: Array, start: Array, count: int) -> Array:
    """Read `count` entries from `start` on, which must all exist.

    Unlike a slice's, the reverse mode of this costs by the count.
    """
    places = start + jnp.arange(count, dtype=start.dtype)
    return entries.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def in_parts(lines: Array, heights: tuple[int, ...]) -> list[Array]:
    """Transpose a table's lines to columns, and cut them into parts of these heights."""
    ends = itertools.accumulate(heights, initial=0)
    return [
        lax.slice_in_dim(lines, start, end, axis=1).T for start, end in itertools.pairwise(ends)
    ]


def as_lines(parts: list[Array], dtype: jnp.dtype) -> Array:
    """Undo `in_parts`: join parts, with a column for each line, into a table's lines."""
    return jnp.concatenate([part.T.astype(dtype) for part in parts], 1)


@jax.jit(static_argnums=3)
@known_by_name
def look_up(table: Array, indices: Array, count: Array, heights: tuple[int, ...]) -> list[Array]:
    """Read some of the table's lines, and cut them as `in_parts` does.

    Its last line is a spare one. Only that may be repeated, and all beyond the count are that one.
    """
    return in_parts(table.at[indices].get(mode="promise_in_bounds"), heights)


@jax.jit
@known_by_name
def write_back(
    table: Array, indices: Array, count: Array, old: list[Array], new: list[Array]
) -> Array:
    """The table with new parts in the lines that were looked up.

    The spare line may or may not change.
    """
    return _replaced(table, indices, as_lines(old, table.dtype), as_lines(new, table.dtype))


@jax.custom_jvp
def _replaced(table: Array, indices: Array, old: Array, new: Array) -> Array:
    return table.at[indices].set(new, mode="promise_in_bounds", unique_indices=True)


@_replaced.defjvp
def _replaced_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Write the tangent as a sum.

    Reverse mode then writes what it has read, or XLA would copy the table for it.
    """
    (table, indices, _, _), (dtable, _, dold, dnew) = primals, tangents
    change = jnp.where((indices == len(table) - 1)[:, None], 0, dnew - dold)
    return _replaced(*primals), dtable.at[indices].add(change, mode="promise_in_bounds")
