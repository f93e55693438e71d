"""Polyak-Ruppert averaging of any learner's θ."""

from typing import Generic

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.learners.adaptor import as_learner
from ekf_jax.learners.contract import Estimate, Learner
from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.clock import Gap
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.pytree import node, select


@node
class Average(Generic[Estimate]):
    mean: Sum
    count: Array
    inner: Estimate

    @property
    def theta(self) -> Array:
        return self.mean.value


@node
class Averaged(Learner[Average]):
    inner: Learner

    @property
    def family(self) -> Family:  # type: ignore[override]
        return self.inner.family

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Average:
        inner = self.inner.start(dim, horizon, dtype)
        if not hasattr(inner, "theta"):
            raise ValueError("averaged needs a learner whose state has a theta")
        return Average(Sum.of(inner.theta), jnp.int32(1), inner)

    def step(self, state: Average, x: Array, target: Array, weight: Array) -> Average:
        inner, count = self.inner.step(state.inner, x, target, weight), state.count + 1
        mean = state.mean.add((inner.theta - state.theta) / count.astype(x.dtype))
        return Average(*select(weight == 0, (state.mean, state.count), (mean, count)), inner)

    @property
    def drifts(self) -> bool:
        return self.inner.drifts

    def elapse(self, state: Average, gap: Gap) -> Average:
        return Average(state.mean, state.count, self.inner.elapse(state.inner, gap))

    def without_drift(self) -> "Averaged":
        return Averaged(self.inner.without_drift())

    def is_sound(self, state: Average) -> Array:
        return self.inner.is_sound(state.inner)

    def continuing(self, state: object) -> Learner:
        return Averaged(self.inner.continuing(state.inner)) if isinstance(state, Average) else self

    def kept_rows(self, state: Average) -> list[tuple[Array, int]]:
        return self.inner.kept_rows(state.inner)

    def check_cost(self, dim: int, steps: int) -> None:
        self.inner.check_cost(dim, steps)

    def check_rows(self, labels: np.ndarray, weights: np.ndarray) -> None:
        self.inner.check_rows(labels, weights)


def averaged(learner: object) -> Learner[Average]:
    """Run `learner` as it is, and predict with the mean of its θ₁, ..., θ_t."""
    return Averaged(as_learner(learner))
