"""Users' code as it is now, for a function that JAX calls only later."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ekf_jax.core.varying import varying_axes


def replayed_method(name: str, *examples: object) -> Callable[..., Any]:
    """Trace a pytree's method now, and return a function that replays the trace.

    The first of `examples`, and the function's first argument, is the pytree.
    """

    def call(owner: object, *arguments: object) -> Any:
        return getattr(owner, name)(*arguments)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), examples)
    replay, closed_over = jax.closure_convert(call, *blank)
    # A trace's constants would not mix with arguments that differ among devices.
    return lambda *given: call(*given) if varying_axes(given) else replay(*given, *closed_over)
