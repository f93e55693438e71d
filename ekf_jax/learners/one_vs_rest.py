"""Several classes from a two-class mixture."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.learners.contract import Learner
from ekf_jax.learners.mixture import MixtureState
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.pytree import node, repeated


@node
class PerClass:
    """One state for each class, along an axis. Each class has its own covariance."""

    classes: MixtureState

    @property
    def theta(self) -> Array:
        return self.classes.theta

    @property
    def intercept(self) -> Array:
        return self.classes.intercept

    @property
    def variances(self) -> Array:
        return self.classes.variances

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda state: state.logit_moments(x))(self.classes)

    def sample(self, key: Array, count: int) -> Array:
        keys = jax.random.split(key, len(self.theta))
        return jax.vmap(lambda state, key: state.sample(key, count), out_axes=1)(self.classes, keys)


@node
class OneVsRest(Learner[PerClass]):
    """Each class is told from the others; the softmax then normalises their probabilities."""

    binary: Learner[MixtureState]
    family: Family

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> PerClass:
        return PerClass(repeated(self.binary.start(dim, horizon, dtype), *self.family.shape))

    def logit(self, state: PerClass, x: Array) -> Array:
        logits = jax.vmap(self.binary.logit, (0, None))(state.classes, x)
        return -self.binary.family.loss(logits, jnp.ones_like(logits))

    def step(self, state: PerClass, x: Array, target: Array, weight: Array) -> PerClass:
        return PerClass(
            jax.vmap(self.binary.step, (0, None, 0, None))(state.classes, x, target, weight)
        )

    def with_features(self, state: PerClass, dim: int) -> PerClass:
        return PerClass(jax.vmap(lambda own: self.binary.with_features(own, dim))(state.classes))

    def feature_count(self, state: PerClass) -> int | None:
        return self.binary.feature_count(state.classes)
