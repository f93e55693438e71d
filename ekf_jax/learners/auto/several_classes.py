"""`ej.auto` for several classes: as much of the softmax model as the size of the problem allows."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.pytree import node
from ekf_jax.learners.auto.one_vs_rest import OneVsRest, PerClass
from ekf_jax.learners.auto.softmax import Softmax, SoftmaxState, coefficient_count
from ekf_jax.learners.composite import Composite
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.refit import RefitRule
from ekf_jax.numerics.family import Family

# The members' covariances hold about this many numbers together, unless that leaves too few.
_ENTRIES, _FEWEST_MEMBERS = 2**20, 3
# Beyond this many coefficients, a covariance among all of them is kept only for a few classes.
_MOST_COEFFICIENTS, _FEW_CLASSES = 2000, 5
# The time of a row grows with the cube of the classes.
_MOST_CLASSES = 32

State = SoftmaxState | PerClass


def are_learnt_together(classes: int, dim: int) -> bool:
    is_small = coefficient_count(classes, dim) <= _MOST_COEFFICIENTS
    return classes <= (_MOST_CLASSES if is_small else _FEW_CLASSES)


@node
class SeveralClasses(Composite[State]):
    """A learner that starts as `together` or as `apart`, by the size of the problem.

    From then on, the state decides how it is learnt.

    So one that has gained features goes on as it began, as does one saved by `OneVsRest` alone.
    """

    together: Softmax
    apart: OneVsRest

    @property
    def family(self) -> Family:  # type: ignore[override]
        return self.together.family

    def inner_learners(self) -> Sequence[Learner]:
        return [self.together, self.apart]

    def with_inner_learners(self, learners: Sequence[Any]) -> "SeveralClasses":
        return SeveralClasses(*learners)

    def parts(self, state: State) -> list[tuple[Learner, Any]]:
        return [(self.continuing(state), state)]

    def with_inner_states(self, state: State, states: Sequence[State]) -> State:
        return states[0]

    def _with_members(self, count: int) -> Softmax:
        members, weights = jax.tree.map(
            lambda a: a[:count], (self.together.members, self.together.weights)
        )
        return dataclasses.replace(self.together, members=members, weights=weights / weights.sum())

    def continuing(self, state: object) -> Learner:
        if not isinstance(state, SoftmaxState):
            return self.apart
        return self._with_members(state.log_weights.shape[-1])

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> State:
        (classes,) = self.family.shape
        if not are_learnt_together(classes, dim):
            return self.apart.start(dim, horizon, dtype)
        members = max(_ENTRIES // coefficient_count(classes, dim) ** 2, _FEWEST_MEMBERS)
        return self._with_members(members).start(dim, horizon, dtype)

    def step(self, state: State, x: Array, target: Array, weight: Array) -> State:
        return self.continuing(state).step(state, x, target, weight)

    def refit_rule(self, state: State) -> RefitRule | None:
        return self.continuing(state).refit_rule(state)
