"""Keeps a failed trial out of a batch's gradient, where the caller has masked its results."""

import functools
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def isolated(
    function: Callable[..., T], *, only_if: bool, is_last: bool = True
) -> Callable[..., T]:
    """One trial's function, whose gradient is 0 and never NaN if its results' cotangents are 0.

    Apply it inside the map over the trials, and pass it all that they share as arguments.
    It needs the library's primitives: see `availability.can_isolate`.

    If it `is_last`, its results go to the caller, where a function of a NaN has the cotangent NaN
    even if it is masked. So that counts as 0 too.
    """
    if not only_if:
        return function
    from ekf_jax.executor.jaxpr.unused import call_isolated

    return functools.partial(call_isolated, is_last, function)
