"""What JAX keeps for each thread: its settings, and the transformations that are under way."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from ekf_jax.core.settings import applied, setting
from ekf_jax.core.transfers import GUARDS

P = ParamSpec("P")
R = TypeVar("R")

# These change the results, or which programs are accepted.
_SETTINGS = (
    "default_device",
    "default_prng_impl",
    "enable_x64",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
    *GUARDS,
)


def with_these_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a function to run under this thread's settings of JAX, which another would not have."""
    settings = {name: setting(name) for name in _SETTINGS}

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with applied(settings):
            return function(*args, **kwargs)

    return call


def is_partitionable(eqn: Any) -> bool:
    """The value of `jax_threefry_partitionable` when an equation was traced.

    The setting acts only in compiling.
    """
    with eqn.ctx.manager:
        return setting("threefry_partitionable")


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or the like.

    JAX has no stable name for this question, but it refuses to give its mesh exactly there.
    """
    try:
        jax.sharding.get_mesh()
    except ValueError:
        return True
    return False
