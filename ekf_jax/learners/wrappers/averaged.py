"""Polyak-Ruppert averaging of any learner's θ, and of its intercept if it has one."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.pytree import added, node, select, static
from ekf_jax.learners.composite import Wrapper, innermost
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.wrappers.adaptor import as_learner, has_users_logit
from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.family import with_offset


@node
class Average:
    """The `mean` of the `count` values of θ so far, and the state of the learner that gave them."""

    mean: Sum
    count: Array
    inner: Any

    @property
    def theta(self) -> Array:
        return self.mean.value


@node
class AverageWithIntercept(Average):
    """The state around a learner whose logit is θᵀx plus an intercept."""

    mean_intercept: Sum

    @property
    def intercept(self) -> Array:
        return self.mean_intercept.value


@node
class Averaged(Wrapper[Average]):
    """A learner that predicts by the mean of another's θ and intercept.

    `averages_intercept` is False only to go on from a state that has no mean of one.
    """

    averages_intercept: bool = static(default=True)
    offset: Array | None = added(default=None)

    state_type = Average

    def _intercept(self, inner: Any) -> Array | None:
        """The inner state's `intercept`, or else a user's logit for features of 0; or None."""
        if (intercept := getattr(inner, "intercept", None)) is not None:
            return jnp.broadcast_to(jnp.asarray(intercept, inner.theta.dtype), self.family.shape)
        if not any(map(has_users_logit, innermost(self.inner))):
            return None
        at_origin = self.inner.logit(inner, jnp.zeros(inner.theta.shape[-1], inner.theta.dtype))
        return jnp.where(jnp.isfinite(at_origin), at_origin, 0)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Average:
        inner = self.inner.start(dim, horizon, dtype)
        if jnp.shape(getattr(inner, "theta", 0)) != (shape := (*self.family.shape, dim)):
            raise ValueError(f"averaged needs a learner whose state has a theta, of shape {shape}")
        fields = Sum.of(inner.theta), jnp.int32(1), inner
        if not self.averages_intercept or (intercept := self._intercept(inner)) is None:
            return Average(*fields)
        return AverageWithIntercept(*fields, Sum.of(intercept))

    @property
    def row_inputs(self) -> frozenset[str]:
        return self.inner.row_inputs - {"gates"}  # A mean would remember what a gate has cleared.

    def with_offset(self, offset: Array) -> "Averaged":
        return dataclasses.replace(self, inner=self.inner.with_offset(offset), offset=offset)

    def logit(self, state: Average, x: Array) -> Array:
        return with_offset(self._mean_logit(state, x), self.offset)

    def _mean_logit(self, state: Average, x: Array) -> Array:
        if isinstance(state, AverageWithIntercept):
            return state.theta @ x + state.intercept
        if (intercept := self._intercept(state.inner)) is None:
            return state.theta @ x
        # Up to release 0.3.0, states had no mean of the intercept. Their mean θ is no use alone.
        return jnp.where(intercept == 0, state.theta @ x, state.inner.theta @ x + intercept)

    def step(self, state: Average, x: Array, target: Array, weight: Array) -> Average:
        inner, count = self.inner.step(state.inner, x, target, weight), state.count + 1

        def including(mean: Sum, value: Any) -> Sum:
            return select(weight == 0, mean, mean.add((value - mean.value) / count.astype(x.dtype)))

        fields = (
            including(state.mean, inner.theta),
            jnp.where(weight == 0, state.count, count),
            inner,
        )
        if not isinstance(state, AverageWithIntercept):
            return Average(*fields)
        intercept = including(state.mean_intercept, self._intercept(inner))
        return AverageWithIntercept(*fields, intercept)

    def predictor(self, state: Average) -> tuple[Learner, Average]:
        return self, state

    def coefficient_arrays(self, state: Average) -> None:
        return None  # Each row moves the mean of every coefficient.

    def with_features(self, state: Average, dim: int) -> Average:
        """A feature that has always been 0 has always had its first coefficient."""
        state = super().with_features(state, dim)
        return dataclasses.replace(state, mean=state.mean.laid_over(Sum.of(state.inner.theta)))

    def feature_count(self, state: Average) -> int:
        self.parts(state)  # It refuses another learner's state.
        return state.theta.shape[-1]

    def continuing(self, state: object) -> Learner:
        learner = super().continuing(state)
        return dataclasses.replace(learner, averages_intercept=type(state) is not Average)


def averaged(learner: object) -> Learner[Average]:
    """Run `learner` as it is, and predict with the mean of its θ₁, ..., θ_t.

    An intercept is averaged too: the state's `intercept` if it has one, as that of `ej.auto` does,
    and otherwise the logit that your own learner gives for features of 0.
    """
    return Averaged(as_learner(learner))
