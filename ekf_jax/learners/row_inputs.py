"""A row's gate and offset: whether a learner takes them, and how it meets them."""

from collections.abc import Collection
from typing import Any

from jax import Array

from ekf_jax.core import checks

_WHO_TAKES = {
    "gates": "a Kalman filter, such as ej.ekf, or a mixture of them",
    "offsets": "a Kalman filter, ej.ogd or ej.from_optax, or an average or a mixture of them",
}


def check_takes(learner: Any, names: Collection[str]) -> None:
    """Raise unless the learner takes these further inputs of its rows."""
    for name, takers in _WHO_TAKES.items():
        if name in names and name not in learner.row_inputs:
            raise ValueError(f"this learner takes no {name}: they need {takers}")


def for_row(learner: Any, state: Any, gate: Array | None, offset: Array | None) -> tuple[Any, Any]:
    """The learner and the state that meet a row with this gate and this offset."""
    state = state if gate is None else learner.gated(state, gate)
    return learner if offset is None else learner.with_offset(offset), state


def checked_for_a_step(
    learner: Any, gate: Any, offset: Any, rows: tuple[int, ...] = ()
) -> tuple[Any, Any]:
    """Check a single step's gate, and its offset for each of the `rows`."""
    if gate is not None:
        check_takes(learner, ["gates"])
        gate = checks.within("gate", gate, "[0, 1]")
    if offset is not None:
        check_takes(learner, ["offsets"])
        offset, shape = checks.finite("offset", offset), rows + learner.family.shape
        if offset.shape != shape:
            raise ValueError(f"offset must have the logit's shape {shape}; got {offset.shape}")
    return gate, offset
