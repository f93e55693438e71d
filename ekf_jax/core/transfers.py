"""The library's own moves of data, under `jax.transfer_guard`."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ekf_jax.core.settings import applied, setting

P = ParamSpec("P")
R = TypeVar("R")

GUARDS = tuple(
    f"transfer_guard_{direction}"
    for direction in ("host_to_device", "device_to_host", "device_to_device")
)


def transfers_deliberately(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function's transfers count as explicit, like a `device_put` or a `device_get`.

    JAX takes a NumPy array for an accident, but checks and drivers move theirs on purpose.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        strict = [name for name in GUARDS if setting(name) in ("log", "disallow")]
        if not strict:
            return function(*args, **kwargs)
        with applied(dict.fromkeys(strict, "allow")):
            return function(*args, **kwargs)

    return call
