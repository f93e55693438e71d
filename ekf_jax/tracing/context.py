"""What JAX keeps for each thread: its settings, and the transformations that are under way."""

import contextlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array

from ekf_jax.numerics.pytree import is_traced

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
)


def setting(name: str) -> Any:
    """The value of one of JAX's settings in this thread."""
    return getattr(jax.config, f"jax_{name}")


def with_these_settings(function: Callable[P, R]) -> Callable[P, R]:
    """For another thread, which would not have this one's settings."""
    settings = {name: setting(name) for name in _SETTINGS}

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*args, **kwargs)

    return call


@jax.jit
def _constant() -> Array:
    return jax.lax.iota("int32", 1)


def is_transformed(arguments: object = None) -> bool:
    """Whether a call on these arguments would be part of the caller's `jit`, `grad` or `vmap`.

    Under `jit` even a constant is traced. The others touch only what depends on their inputs.
    """
    return is_traced(arguments) or is_traced(_constant())
