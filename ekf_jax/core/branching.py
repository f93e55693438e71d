"""A branch that says when it is taken, for the executor to make use of."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")

EARLY_BRANCH = "early_branch"


def early_branch(flag: Array, at_first: Callable[[], T], later: Callable[[], T]) -> T:
    """Branch as `lax.cond` does, on a flag that is true only in a run's first steps.

    If it is true later, that costs time.
    """
    with jax.named_scope(EARLY_BRANCH):
        return lax.cond(flag, at_first, later)
