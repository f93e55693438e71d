"""With the fast paths' wide vectors, JAX 0.10.2 compiles atan(y) and atan2(y, 1) to wrong numbers.

Its general atan2 is right, so the compiler is kept from seeing that the second argument is 1.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ekf_jax.executor.rewrite import shapes
from ekf_jax.numerics.pytree import is_float


def _general(y: Array, x: Array | int = 1) -> Array:
    divisor = jnp.where(jnp.isnan(y), y, x)
    return lax.atan2(jnp.broadcast_to(y, divisor.shape), divisor)


def general_arctangent(eqn: core.JaxprEqn) -> Callable[..., Array] | None:
    """A rule for `rewrite`."""
    is_real_arctangent = eqn.primitive.name in ("atan", "atan2") and is_float(shapes(eqn)[0])
    return _general if is_real_arctangent else None
