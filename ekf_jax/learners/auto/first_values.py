"""A robust centre and scale for each column, from its first values."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.pytree import node
from ekf_jax.numerics.arithmetic import laid_over, magnitude

# Up to five of this many values can be odd.
_ROOM = 12
# Two copies make the usual value of a sparse column its median. More would let a frequent code,
# such as -9999, fill the sample.
_COPIES = 2
# In the scale, a distance from the centre counts as at most this many typical ones.
_FARTHEST = 8
# A column of -1, 1 and 0.99999994 has two values, and no outlier. So beside a larger distance, one
# within this share of the centre is float32's rounding, unless there are as many as in timestamps.
ROUNDING_32, _MOST_ROUNDED = 4e-7, 6
# A new centre or scale changes the meaning of the rows already learnt. So the centre is final
# after this many rows, and the scale after this many rows whose feature was not 0.
SETTLING_ROWS = 16


@node
class FirstValues:
    """A sorted sample of each column's first values.

    Attributes:
        values: Of shape (room, columns). The largest value also fills the unused places.
        held: How many values the sample holds.
        centre: Their median, which is always one of them.
        departures: The rows so far that differed from the column's origin.
    """

    values: Array
    held: Array
    centre: Array
    departures: Array

    @classmethod
    def empty(cls, dim: int, dtype: DTypeLike) -> "FirstValues":
        zeros = jnp.zeros(dim, dtype)
        return cls(jnp.zeros((_ROOM, dim), dtype), zeros, zeros, zeros)

    def widened(self, dim: int, rows: Array) -> "FirstValues":
        """The sample with further columns, which have been 0 in all the rows so far."""
        empty = FirstValues.empty(dim, rows.dtype)
        zeros = dataclasses.replace(empty, held=empty.held + jnp.minimum(rows, _COPIES))
        return jax.tree.map(laid_over, self, zeros)

    def may_take(self, x: Array, rows: Array) -> Array:
        """Whether each column might take this value: a quick test that soon fails for good."""
        is_open = (self.held < _ROOM) & (self.departures < SETTLING_ROWS)
        return is_open & ((rows < SETTLING_ROWS) | (x != self.centre))

    def after(self, departed: Array) -> "FirstValues":
        departures = self.departures + departed.astype(self.departures.dtype)
        return dataclasses.replace(self, departures=departures)

    def offered(self, x: Array, rows: Array) -> tuple["FirstValues", Array]:
        """The sample after the row `x`, and for each column whether it took the value."""
        values = jnp.where(rows == 0, x[None], self.values)
        centre = jnp.where(rows == 0, x, self.centre)
        in_use = _places(x) < self.held[None]
        copies = _count(in_use & (values == x[None]), x)
        taken = self.may_take(x, rows) & (copies < _COPIES)

        # In sorted order, each place gets whichever of x, its value and the one before is between.
        smaller = jnp.where(in_use & (values < x[None]), values, x[None])
        moved = jnp.where(values[:-1] > smaller[1:], values[:-1], smaller[1:])
        values = jnp.where(taken[None], jnp.concatenate([smaller[:1], moved]), values)
        held = self.held + taken.astype(x.dtype)

        # Of two middle values, the one nearer to the last centre is the median.
        low, high = _at(values, jnp.floor((held - 1) / 2)), _at(values, jnp.floor(held / 2))
        median = jnp.where(centre <= low, low, high)
        centre = jnp.where(taken & (rows < SETTLING_ROWS), median, centre)
        return FirstValues(values, held, centre, self.departures), taken

    def _offsets(self) -> Array:
        """The values less their centre; 0 in an unused place, and for a difference of rounding."""
        offsets = self.values - self.centre[None]
        offsets = jnp.where(_places(self.held) < self.held[None], offsets, 0)
        near = magnitude(offsets) <= ROUNDING_32 * magnitude(self.centre)[None]
        few = _count(near & (offsets != 0), offsets) <= _MOST_ROUNDED
        return jnp.where(near & (few & ~near.all(0))[None], 0, offsets)

    @property
    def scale(self) -> Array:
        """The mean distance from the centre, of the values that differ from it; 0 if none does.

        A typical distance is the median one on a side of the centre. Odd values can fill one
        side, as in a column of 0, 1 and 99, so the side with the smaller distance decides.
        """
        offsets = self._offsets()
        below, above = _count(offsets < 0, offsets), _count(offsets > 0, offsets)
        left = -_at(offsets, jnp.floor(below / 2))
        right = _at(offsets, self.held - 1 - jnp.floor(above / 2))
        typical = jnp.where((above == 0) | ((below > 0) & (left < right)), left, right)
        distances = jnp.minimum(magnitude(offsets), _FARTHEST * typical[None])
        return distances.sum(0) / jnp.maximum(below + above, 1)


def _places(like: Array) -> Array:
    return jnp.arange(_ROOM, dtype=like.dtype)[:, None]


def _count(flags: Array, like: Array) -> Array:
    return flags.astype(like.dtype).sum(0)


def _at(values: Array, places: Array) -> Array:
    """Read one value of each column, at that column's place, without a gather."""
    return jnp.where(_places(values) == places[None], values, 0).sum(0)
