"""What the sparse learner knows of each column: its usual size, and whether to centre it.

Each function works on all the columns at once, and takes only a row's own from sparse rows.
"""

import jax.numpy as jnp
from jax import Array

from ekf_jax.core.pytree import node
from ekf_jax.numerics.arithmetic import magnitude

# No value counts as more than this many times its column's usual size.
FENCE = 20
# Until a column has had so many values of one size, a far one sets its size anew.
_SETTLED = 3
# A column is centred once it has had this many values, a share of the rows has it, and its size is
# so many times its spread. It stays so down to the second of each pair.
_ENOUGH, _SHARES, _RATIOS = 10, (0.8, 0.6), (4, 2.5)
# With this share, hardly any row loses by counting as one at the centre, so half the ratio does.
_ALL = 0.99


def _is_normalised(x: Array) -> Array:
    """Whether a row has the length 1, as the weights of a text's words do, beside any 1s.

    A common word's weight then varies only with the text's length, and is not worth centring.
    """
    rest = jnp.where(x == 1, 0, x)
    return abs(rest @ rest - 1) < 1e-4


@node
class SparseColumns:
    """Running means over the values that are not 0, weighted to later rows.

    Attributes:
        size: The mean of |x|.
        count: The number of values in it. It is negative for a column that is centred.
        spread: The mean distance of x from ±`size`, with the sign that x usually has. It is kept up
            only while the column is common. A state of release 0.3.0 has None, and centres nothing.
    """

    size: Array
    count: Array
    spread: Array | None

    @property
    def centre(self) -> Array:
        """What is subtracted from a value that is not 0."""
        if self.spread is None:
            return jnp.zeros_like(self.size)
        return jnp.where(self.count < 0, jnp.where(self.spread < 0, -self.size, self.size), 0)

    @property
    def unit(self) -> Array:
        """What a value is then divided by. It is 1 for a column that has had none.

        A centred column's values lie on both sides, and so span two spreads.
        """
        size = jnp.where(self.size == 0, 1, self.size)
        if self.spread is None:
            return size
        return jnp.where(self.count < 0, 2 * abs(self.spread), size)

    def scaled(self, x: Array) -> Array:
        """A row's features, before any is held within the fence."""
        return jnp.where(x == 0, x, x - self.centre) / self.unit

    def change_to(self, later: "SparseColumns") -> tuple[Array, Array]:
        """How far each centre has moved in its unit, and by what factor a centred unit has grown.

        That factor is 0 where centring begins or ends, so that the coefficient starts afresh.
        """
        was_centred, is_centred = self.count < 0, later.count < 0
        moved = jnp.where(is_centred, later.centre - self.centre, 0)
        unit = jnp.where(is_centred, later.unit, self.unit)
        return moved / self.unit, jnp.where(was_centred == is_centred, unit, 0) / self.unit

    def after(self, x: Array) -> "SparseColumns":
        """The columns once they have seen a row's values, before `centred` has its say."""
        value, count = magnitude(x), abs(self.count)
        is_far = (value > FENCE * self.size) | (FENCE * value < self.size)
        is_first = is_far & (count < _SETTLED)
        step = (jnp.minimum(value, FENCE * self.size) - self.size) * (2 / (count + 2))
        # A value that is tiny beside the size votes against it, since it may be that of codes.
        is_against = (FENCE**2 * value < self.size) & (self.spread is not None)
        size = jnp.where(is_first, value, self.size + jnp.where(is_against, 0, step))
        count = jnp.where(is_first, 1, count + jnp.where(is_against, -1, 1).astype(count.dtype))
        spread = None if self.spread is None else jnp.where(is_first, 0, self.spread)
        return SparseColumns(size, jnp.where(self.count < 0, -count, count), spread)

    def may_be_centred(self, x: Array, rows: Array) -> Array:
        """Flag the row's columns that are centred, or are common and vary, after so many rows."""
        is_common = (self.count > 0) & (self.count >= _SHARES[1] * rows)
        return (x != 0) & ((self.count < 0) | (is_common & (magnitude(x) != self.size)))

    def centred(self, x: Array, rows: Array, after: "SparseColumns") -> "SparseColumns":
        """Complete `after` for columns that may be centred: their spreads, and whether they are."""
        assert self.spread is not None
        was_centred, spread, count = self.count < 0, abs(self.spread), abs(after.count)
        rate = 2 / (count + 1)
        is_negative = jnp.where(spread == 0, x, self.spread) < 0
        reach = FENCE * jnp.where(was_centred, spread, self.size)
        distance = jnp.clip(jnp.where(is_negative, -x, x) - self.size, -reach, reach)
        size = jnp.where(was_centred, self.size + distance * rate, after.size)
        spread += (magnitude(distance) - spread) * jnp.where(spread == 0, 1, rate)
        spread = jnp.where(count == 1, 0, spread)  # The size has just been set anew.

        share, ratio = (
            jnp.where(was_centred, stay, enter).astype(x.dtype)
            for enter, stay in (_SHARES, _RATIOS)
        )
        is_common = count >= jnp.maximum(share * (rows + 1), _ENOUGH)
        ratio = jnp.where(count >= _ALL * (rows + 1), ratio / 2, ratio)
        is_common &= was_centred | ~_is_normalised(x)
        is_centred = is_common & (spread > 0) & (ratio * spread < size)
        is_negative = jnp.where(spread > size, x < 0, is_negative)
        return SparseColumns(
            size,
            jnp.where(is_centred, -count, count),
            jnp.where(is_negative, -spread, spread),
        )
