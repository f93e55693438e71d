"""Horizons that many numbers of steps share, so that they share a compiled program too."""

from typing import Any, TypeVar

import jax

from ekf_jax.learners.contract import Learner
from ekf_jax.numerics.history import History
from ekf_jax.tracing import holds_code

T = TypeVar("T")

# Beyond the last, the spare room would take much memory, and the work repays a compilation.
_ROOMS = (512, 4096, 32768)


def room_for(steps: int) -> int:
    return next((room for room in _ROOMS if room >= steps), steps)


def shared_horizon(learner: Learner[T], shapes: T, steps: int) -> int:
    """A horizon with which the learner gives the same numbers as with `steps`.

    `shapes` are those of any of its states.
    """
    if holds_code(learner):  # It may set a rate by its horizon.
        return steps
    return room_for(steps) if learner.kept_rows(shapes) else 1


def with_horizon(state: T, horizon: int) -> T:
    """The state with each buffer of past rows cut to this horizon."""

    def is_history(part: Any) -> bool:
        return isinstance(part, History)

    return jax.tree.map(
        lambda part: part.cut_to(horizon) if is_history(part) else part, state, is_leaf=is_history
    )
