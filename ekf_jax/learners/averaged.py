"""Polyak-Ruppert averaging of any learner's θ."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ekf_jax.core.arithmetic import Sum
from ekf_jax.core.pytree import node, select
from ekf_jax.learners.protocol import Learner, as_learner


@node
class Average:
    mean: Sum
    count: Array
    inner: Any

    @property
    def theta(self) -> Array:
        return self.mean.value


@node
class Averaged(Learner):
    inner: Learner

    @property
    def family(self) -> Any:  # type: ignore[override]
        return self.inner.family

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> Average:
        inner = self.inner._start(dim, horizon, dtype)
        if not hasattr(inner, "theta"):
            raise ValueError("averaged needs a learner whose state has a theta")
        return Average(Sum.of(inner.theta), jnp.int32(1), inner)

    def _step(self, state: Average, x: Array, target: Array, weight: Array) -> Average:
        inner, count = self.inner._step(state.inner, x, target, weight), state.count + 1
        mean = state.mean.add((inner.theta - state.theta) / count.astype(x.dtype))
        return Average(*select(weight == 0, (state.mean, state.count), (mean, count)), inner)

    def _is_sound(self, state: Average) -> Array:
        return self.inner._is_sound(state.inner)


def averaged(learner: Any) -> Learner:
    """Run `learner` as it is, and predict with the mean of its θ₁, ..., θ_t."""
    return Averaged(as_learner(learner))
