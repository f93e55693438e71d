"""A queue of fixed length, which a loop can change in place."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core.pytree import known_by_name, node


@node
class Ring:
    """A ring buffer of lines of numbers. Each that comes in takes the place of the oldest.

    A read that comes before the write would make the compiler copy all the lines at every step.
    So the oldest is read a step ahead, after the write.

    Attributes:
        lines: Of shape (length, width).
        position: That of the oldest line.
        oldest: A copy of that line.
    """

    lines: Array
    position: Array
    oldest: Array

    @classmethod
    def of_zeros(cls, length: int, width: int, dtype: DTypeLike) -> "Ring":
        return cls(jnp.zeros((length, width), dtype), jnp.int32(0), jnp.zeros(width, dtype))

    def pushed(self, line: Array, is_wanted: Array) -> "Ring":
        """The ring with this line in place of the oldest, if the line is wanted."""
        line = jnp.where(is_wanted, line, self.oldest)
        lines, following = exchange(self.lines, self.position, self.oldest, line)
        position = jnp.where(is_wanted, after(self.position, len(lines)), self.position)
        return Ring(lines, position, jnp.where(is_wanted, following, self.oldest))


def after(position: Array, length: int) -> Array:
    return jnp.where(position + 1 < length, position + 1, 0)


@jax.jit
@known_by_name
def exchange(lines: Array, position: Array, old: Array, new: Array) -> tuple[Array, Array]:
    """The lines with a new one for the old one at this position, and then the line after it."""
    lines = _replaced(lines, position, old, new)
    return lines, lax.dynamic_index_in_dim(lines, after(position, len(lines)), keepdims=False)


@jax.custom_jvp
def _replaced(lines: Array, position: Array, old: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(lines, new, position, 0)


@_replaced.defjvp
def _replaced_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Write the tangent as a sum, so that reverse mode too reads only after it has written."""
    dlines, _, dold, dnew = tangents
    return _replaced(*primals), dlines.at[primals[1]].add(dnew - dold, mode="promise_in_bounds")
