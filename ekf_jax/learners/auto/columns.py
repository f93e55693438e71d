"""What `ej.auto` knows of its columns, and the features that it makes of a row."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.branching import early_branch
from ekf_jax.core.pytree import node, select
from ekf_jax.learners.auto.first_values import ROUNDING_32, SETTLING_ROWS, FirstValues
from ekf_jax.numerics.arithmetic import is_largest, laid_over, magnitude

# The origin stays within this many scales of the first values' centre, and the unit within this
# factor of their scale.
_ORIGIN_REACH, _UNIT_FACTOR = 1.5, 2
# The spread, per scale, that the first values suggest: between an indicator's and a Gaussian's.
_FIRST_SPREAD = 0.7
# In spreads: how far one value can pull on the mean, and on the spread.
_MEAN_PULL, _SPREAD_PULL = 1, 4
# In spreads: where a tamed value stops growing, and from where it fades back to the mean.
_FENCE, _ABSURD = 3, 100
# The share of a value by which a short computation can miss it, in float64.
_ROUNDING_64 = 4e-15


def _inverse(value: Array) -> Array:
    """1 / value, or 0 for 0."""
    return jnp.where(value == 0, 0, 1 / jnp.where(value == 0, 1, value))


def _with_one(values: Array) -> Array:
    return jnp.concatenate([jnp.ones(1, values.dtype), values])


@node
class Columns:
    """The statistics of the columns, each in its *frame*, where a value is (x - origin) / unit.

    The origin is the first row, and the unit is the first deviation from it, or 0 until there is
    one. A frame moves only if the column's first values show it to be far off. The rows already
    learnt keep their features, so an odd value among them counts as an ordinary one.

    `spread` is the mean distance from the running `mean`, over the rows where the column changed.
    It is 0.8 standard deviations for Gaussian values, and 1/2 for an indicator however rare.
    `code` is the last absurd value. If it comes again, as -9999 does, these statistics skip it.
    """

    origin: Array
    unit: Array
    last: Array
    mean: Array
    spread: Array
    changes: Array
    count: Array
    code: Array
    first: FirstValues

    @classmethod
    def empty(cls, dim: int, dtype: DTypeLike) -> "Columns":
        zeros, first = jnp.zeros(dim, dtype), FirstValues.empty(dim, dtype)
        spread, count = zeros + _FIRST_SPREAD, jnp.zeros((), dtype)
        return cls(zeros, zeros, zeros, zeros, spread, zeros, count, zeros, first)

    def widened(self, dim: int) -> "Columns":
        """The statistics with further columns, which have been 0 in all the rows so far."""
        wider = jax.tree.map(laid_over, self, Columns.empty(dim, self.count.dtype))
        return dataclasses.replace(wider, first=self.first.widened(dim, self.count))

    @property
    def varied(self) -> Array:
        return self.unit != 0

    def values(self, x: Array) -> Array:
        """A row's values in the frames, bounded so that a logit's variance cannot overflow."""
        limit = float(jnp.finfo(x.dtype).max) ** 0.5 / 1e4
        values = jnp.clip((x - self.origin) * _inverse(self.unit), -limit, limit)
        return jnp.where(jnp.isfinite(x), values, jnp.nan)  # Infinity is bad input, not an outlier.

    def features(self, x: Array) -> Array:
        return _with_one(self.values(x))

    def tamed_features(self, x: Array) -> Array:
        """The features, with a far value held at a fence, and an absurd one read as missing."""
        values = self.values(x)
        offsets, fence = values - self.mean, _FENCE * self.spread
        distances, absurd = magnitude(offsets), _ABSURD * self.spread
        kept = fence * (absurd / jnp.maximum(distances, absurd)) ** 2
        return _with_one(
            jnp.where(distances > fence, self.mean + jnp.where(offsets < 0, -kept, kept), values)
        )

    def _without_rounding(self, x: Array) -> Array:
        """The row, with a constant column's value for one that only rounding sets apart from it.

        A sum of shares is such a column. It may have been computed in float32, and widened since.
        """
        distance, size = magnitude(x - self.origin), magnitude(self.origin)
        is_narrow = (x.astype(jnp.float32).astype(x.dtype) == x) & (distance < 1)
        near = distance <= jnp.where(is_narrow, ROUNDING_32 * size, _ROUNDING_64 * size)
        return jnp.where(near & (distance > 0) & ~self.varied, self.origin, x)

    @jax.jit  # So that a prediction and the update after it share the call.
    def for_row(self, x: Array) -> tuple["Columns", Array]:
        """The columns in which to read the row `x`, and which of them took it as a first value."""
        x = self._without_rounding(x)
        candidates = self.first.may_take(x, self.count)
        return early_branch(candidates.any(), lambda: self._reframed(x), lambda: (self, candidates))

    def _reframed(self, x: Array) -> tuple["Columns", Array]:
        first, taken = self.first.offered(x, self.count)
        scale, centre = first.scale, first.centre
        # A lone first value before two equal ones sets the scale itself, so that cannot judge it.
        lone = (first.held == 3) & (x == centre) & (x == self.last)
        reach = jnp.where(lone, 0, _ORIGIN_REACH * scale)
        far = taken & (self.count < SETTLING_ROWS) & (magnitude(self.origin - centre) > reach)
        origin = jnp.where(
            far, centre + jnp.where(self.origin < centre, -reach, reach), self.origin
        )
        ratio = jnp.clip(scale * _inverse(self.unit), 1 / _UNIT_FACTOR, _UNIT_FACTOR)
        ratio = jnp.where(self.varied, ratio, 1)
        unit = jnp.where(taken, scale / ratio, self.unit)
        mean = jnp.where(taken, (centre - origin) * _inverse(unit), self.mean)
        spread = jnp.where(taken, _FIRST_SPREAD * ratio, self.spread)
        code = jnp.where(taken, centre, self.code)  # No code yet: the centre is never absurd.
        new = Columns(origin, unit, self.last, mean, spread, self.changes, self.count, code, first)
        return new, taken

    def reading(self, x: Array, weight: Array) -> tuple["Columns", "Columns"]:
        """The columns in which to read a row, and those after it. A weight of 0 skips the row."""
        row_columns, taken = self.for_row(x)
        return row_columns, select(
            weight == 0, self, row_columns._after(self._without_rounding(x), taken)
        )

    def _after(self, x: Array, taken: Array) -> "Columns":
        """The statistics with this row counted.

        Where it is a first value, `for_row` has set them already.
        """
        offsets, most = self.values(x) - self.mean, _MEAN_PULL * self.spread
        absurd = magnitude(offsets) > _ABSURD * self.spread
        usable = ~taken & ~(absurd & (x == self.code))
        changed = (x != self.last) & self.varied
        count, changes = self.count + 1, self.changes + changed.astype(x.dtype)
        # Twice the rate of a plain mean makes up for the clipping.
        mean = self.mean + jnp.where(usable, jnp.clip(offsets, -most, most) * (2 / count), 0)
        surprise = jnp.minimum(magnitude(offsets), _SPREAD_PULL * self.spread) - self.spread
        spread = self.spread + jnp.where(changed & usable, surprise / jnp.maximum(changes, 2), 0)
        code, first = jnp.where(absurd, x, self.code), self.first.after(x != self.origin)
        return Columns(self.origin, self.unit, x, mean, spread, changes, count, code, first)

    def settled(self, count: float) -> "Columns":
        """The statistics, in NumPy, after rows that stand for `count`, with their frames fixed."""
        departures: Any = np.where(self.varied, SETTLING_ROWS, self.first.departures)
        first = dataclasses.replace(self.first, departures=departures)
        rows: Any = np.asarray(max(count, self.count, SETTLING_ROWS), self.count.dtype)
        return dataclasses.replace(self, count=rows, first=first)

    def fences(self) -> tuple[Array, Array]:
        """The two values of each column between which none is tamed, in the caller's units."""
        centre, reach = self.origin + self.unit * self.mean, self.unit * _FENCE * self.spread
        return centre - reach, centre + reach

    def in_callers_units(self, coefficients: Array) -> tuple[Array, Array]:
        """The θ and the intercept that give the logits of these coefficients of the features.

        If a column has been a constant other than 0, the first such carries the intercept.
        """
        slopes = coefficients[1:] * _inverse(self.unit)
        intercept = coefficients[0] - slopes @ self.origin
        constant = ~self.varied & (self.origin != 0)
        carrier = constant & is_largest(constant.astype(jnp.int32))
        theta = jnp.where(carrier, intercept * _inverse(self.origin), slopes)
        return theta, jnp.where(carrier.any(), 0, intercept)

    def linear_features(self, x: Array) -> Array:
        """The features in the present frames. A column's first deviation is one unit."""
        origin = jnp.where(self.count == 0, x, self.origin)
        unit = jnp.where(self.varied, self.unit, magnitude(self._without_rounding(x) - origin))
        return dataclasses.replace(self, origin=origin, unit=unit).features(x)
