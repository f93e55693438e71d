"""`ej.auto` for several classes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.learners.columns import Columns
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.scale_free import Member
from ekf_jax.learners.scale_mixture import Auto, AutoState
from ekf_jax.numerics.clock import Gap
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.pytree import node, repeated

T = TypeVar("T")


@node
class PerClass:
    """Weights and members for each class, along an axis. The classes share the columns."""

    log_weights: Array
    members: Member
    columns: Columns

    def for_each_class(self, function: Callable[..., T], *by_class: Array) -> T:
        """Of each class's `AutoState`, along an axis that follows those of the trials."""
        if self.log_weights.ndim > 2:
            return jax.vmap(lambda trial: trial.for_each_class(function, *by_class))(self)

        def of_class(log_weights: Array, members: Member, *own: Array) -> T:
            return function(AutoState(log_weights, members, self.columns), *own)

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

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        return self.for_each_class(lambda state: state.logit_moments(x))

    def sample(self, key: Array, count: int) -> Array:
        keys = jax.random.split(key, len(self.log_weights))
        return self.for_each_class(lambda state, key: state.sample(key, count), keys).swapaxes(0, 1)


@node
class OneVsRest(Learner[PerClass]):
    """Each class is told from the others; the softmax then normalises their probabilities."""

    binary: Auto
    family: Family

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> PerClass:
        one = self.binary.start(dim, horizon, dtype)
        return PerClass(*repeated((one.log_weights, one.members), *self.family.shape), one.columns)

    def logit(self, state: PerClass, x: Array) -> Array:
        met, _ = state.columns.meeting(x)
        logits = state.for_each_class(lambda own: own.logit_in(met, x))
        return -self.binary.family.loss(logits, jnp.ones_like(logits))

    def step(self, state: PerClass, x: Array, target: Array, weight: Array) -> PerClass:
        met, columns = state.columns.reading(x, weight)
        log_weights, members = jax.vmap(self.binary.learn, (0, 0, None, None, 0, None))(
            state.log_weights, state.members, met, x, target, weight
        )
        members = self.binary.with_priors_moved(members, columns, weight)
        return PerClass(log_weights, members, columns)

    @property
    def drifts(self) -> bool:
        return self.binary.drifts

    def elapse(self, state: PerClass, gap: Gap) -> PerClass:
        members = state.for_each_class(lambda own: self.binary.elapse(own, gap).members)
        return PerClass(state.log_weights, members, state.columns)

    def without_drift(self) -> "OneVsRest":
        return OneVsRest(self.binary.without_drift(), self.family)

    def with_features(self, state: PerClass, dim: int) -> PerClass:
        columns = state.columns.widened(dim)
        members = jax.vmap(self.binary.widened, (0, None))(state.members, columns)
        return PerClass(state.log_weights, members, columns)

    def feature_count(self, state: PerClass) -> int:
        return state.columns.origin.shape[-1]
