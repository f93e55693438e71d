"""`ej.auto` for several classes, by a two-class learner for each."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.pytree import node, repeated
from ekf_jax.learners.auto.columns import Columns
from ekf_jax.learners.auto.member import Member
from ekf_jax.learners.auto.refit import OneVsRestRefit
from ekf_jax.learners.auto.two_classes import Auto, AutoState
from ekf_jax.learners.composite import Composite
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.refit import RefitRule
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.family import Family

T = TypeVar("T")


@node
class PerClass:
    """Weights and members for each class, along an axis. The classes share the columns."""

    log_weights: Array
    members: Member
    columns: Columns

    def for_each_class(self, function: Callable[..., T], *by_class: Array) -> T:
        """Map a function over each class's `AutoState`, along an axis after those of the trials."""
        if self.log_weights.ndim > 2:
            return jax.vmap(lambda trial: trial.for_each_class(function, *by_class))(self)

        def of_class(log_weights: Array, members: Member, *arguments: Array) -> T:
            return function(AutoState(log_weights, members, self.columns), *arguments)

        return jax.vmap(of_class)(self.log_weights, self.members, *by_class)

    @property
    def theta(self) -> Array:
        return self.for_each_class(lambda state: state.theta)

    @property
    def intercept(self) -> Array:
        return self.for_each_class(lambda state: state.intercept)

    @property
    def variances(self) -> Array:
        return self.for_each_class(lambda state: state.variances)

    def predictive_logit(self, x: Array) -> Array:
        row_columns, _ = self.columns.for_row(x)
        logits = self.for_each_class(lambda of_class: of_class.logit_in(row_columns, x))
        return -LOGISTIC.loss(logits, jnp.ones_like(logits))

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        return self.for_each_class(lambda state: state.logit_moments(x))

    def sample(self, key: Array, count: int) -> Array:
        keys = jax.random.split(key, len(self.log_weights))
        return self.for_each_class(lambda state, key: state.sample(key, count), keys).swapaxes(0, 1)


@node
class OneVsRest(Composite[PerClass]):
    """A learner that tells each class from the rest. The softmax normalises their probabilities."""

    binary: Auto
    family: Family

    state_type = PerClass

    def inner_learners(self) -> Sequence[Learner]:
        return [self.binary]

    def with_inner_learners(self, learners: Sequence[Any]) -> "OneVsRest":
        return OneVsRest(learners[0], self.family)

    def inner_states(self, state: PerClass) -> Sequence[AutoState]:
        return [AutoState(state.log_weights, state.members, state.columns)]

    def with_inner_states(self, state: PerClass, states: Sequence[AutoState]) -> PerClass:
        return PerClass(states[0].log_weights, states[0].members, states[0].columns)

    def vmap_members(self, function: Callable[..., Any], *, gives_state: bool = False) -> Any:
        by_class: Any = AutoState(0, 0, None)  # type: ignore[arg-type]
        return jax.vmap(function, (None, by_class), by_class if gives_state else 0)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> PerClass:
        one = self.binary.start(dim, horizon, dtype)
        return PerClass(*repeated((one.log_weights, one.members), *self.family.shape), one.columns)

    def logit(self, state: PerClass, x: Array) -> Array:
        return state.predictive_logit(x)

    def step(self, state: PerClass, x: Array, target: Array, weight: Array) -> PerClass:
        row_columns, columns = state.columns.reading(x, weight)
        log_weights, members = jax.vmap(self.binary.learn, (0, 0, None, None, 0, None))(
            state.log_weights, state.members, row_columns, x, target, weight
        )
        members = self.binary.with_priors_moved(members, columns, weight)
        return PerClass(log_weights, members, columns)

    def refit_rule(self, state: PerClass) -> RefitRule | None:
        return None if self.drifts else functools.partial(OneVsRestRefit, self.binary.members)
