"""The questions that drivers put to a learner, beyond those that its author usually answers."""

from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax.core.pytree import is_same_tree
from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.refit import RefitRule
from ekf_jax.numerics.families import Normal
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History
from ekf_jax.shortcuts.rule import BlockRule

State = TypeVar("State")


class DriverHooks(Generic[State]):
    """The hooks of `ej.Learner` whose defaults suit most learners. Each may be overridden."""

    family: Family

    def feature_count(self, state: State) -> int | None:
        """The number of features that the state was made for; None if it cannot be told."""
        theta = jax.eval_shape(lambda traced: getattr(traced, "theta", None), state)
        return None if theta is None else theta.shape[-1]

    def with_key(self, key: Array) -> Any:
        """The learner whose `start` draws from this key; by default itself, which draws nothing.

        Drivers call only `start` on it, which must put a key in the state for later steps.
        """
        return self

    def continuing(self, state: object) -> Any:
        """The learner whose `start` gives states built as this one is; by default, itself."""
        return self

    def without_trend(self, state: State) -> State:
        """The state without what holds only for the next few rows; by default, all of it.

        The estimator and the command predict new rows by it.
        """
        return state

    def kept_rows(self, state: State) -> list[tuple[Array, int]]:
        """The rows seen so far, and the horizon, of each buffer of past rows in the state.

        Drivers report a buffer that has overflowed, and run such a learner a trial at a time.
        """
        parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, History))
        return [(part.count, part.horizon) for part in parts if isinstance(part, History)]

    @property
    def drifts(self) -> bool:
        """Whether time changes the state; by default, whether a subclass has written `elapse`."""
        return sum("elapse" in vars(base) for base in type(self).__mro__) > 1

    def without_drift(self) -> Any:
        """The learner to step when rows have times, and `elapse` has applied the drift already.

        Write it only if `step` itself drifts by one unit of time, as suits rows without times.
        """
        return self

    @property
    def drifts_by_rows(self) -> bool:
        """Whether `step` drifts by one unit of time; by default, if `without_drift` changes it."""
        return self.drifts and not is_same_tree(self, self.without_drift())

    def elapse_rows(self: Any, state: State, counts: Array) -> State:
        """The state after the drift of `counts[j]` steps in which feature j was 0, for each j.

        Drivers call it for sparse rows that have no times, if the learner `drifts_by_rows`.
        """
        return self.elapse(state, Gap(counts, jnp.zeros((), counts.dtype)))

    @property
    def row_inputs(self) -> frozenset[str]:
        """Which of "gates" and "offsets" it takes, by `gated` and by `with_offset`."""
        return frozenset()

    def gated(self, state: State, gate: Array) -> State:
        """The state pulled back towards the first: all the way by a gate of 0, and not by 1."""
        raise NotImplementedError

    def with_offset(self, offset: Array) -> Any:
        """The learner for one row, to whose logit this is added."""
        raise NotImplementedError

    def belief(self, state: State) -> Gaussian | None:
        """The pair (θ, P), if the state is one. Diagnostics estimate m₁ and M₂ from it."""
        return state if isinstance(state, Gaussian) else None

    def check_cost(self, dim: int, steps: int) -> None:
        """Raise `ej.TooLargeError` if this many steps could never be finished."""

    def check_rows(self, labels: np.ndarray, weights: np.ndarray) -> None:
        """Raise `ValueError` for rows that the learner cannot take. It is asked after a failure."""

    @property
    def takes_any_weight(self) -> bool:
        """Whether one step of weight n is as good as n steps. If not, large ones get a warning."""
        return isinstance(self.family, Normal)

    def is_textbook_ekf(self) -> bool:
        """Whether `step` is exactly Algorithm 2, for one logit and a P kept as a plain matrix.

        If the state is an `ej.Gaussian`, the learner then gets the EKF's `block_rule`.
        """
        return False

    def block_rule(self, state: State) -> BlockRule | None:
        """How to take many rows at once, from states that are built as this one is; or None."""
        return None

    def refit_rule(self, state: State) -> RefitRule | None:
        """How to fit such a state to rows of large weights that can be read again; or None."""
        return None
