"""Several classes from a two-class learner."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ekf_jax.core.families import Family
from ekf_jax.core.pytree import node
from ekf_jax.learners.protocol import Learner


@node
class PerClass:
    """One state for each class, along an axis. Each class has its own covariance."""

    classes: Any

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
class OneVsRest(Learner):
    """Each class is told from the others; the softmax then normalises their probabilities."""

    binary: Learner
    family: Family

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> PerClass:
        state = self.binary._start(dim, horizon, dtype)
        return PerClass(
            jax.tree.map(lambda a: jnp.broadcast_to(a, self.family.shape + a.shape), state)
        )

    def _logit(self, state: PerClass, x: Array) -> Array:
        logits = jax.vmap(self.binary._logit, (0, None))(state.classes, x)
        return -self.binary.family.loss(logits, jnp.ones_like(logits))

    def _step(self, state: PerClass, x: Array, target: Array, weight: Array) -> PerClass:
        return PerClass(
            jax.vmap(self.binary._step, (0, None, 0, None))(state.classes, x, target, weight)
        )

    def _dim(self, state: PerClass) -> int | None:
        return self.binary._dim(state.classes)
