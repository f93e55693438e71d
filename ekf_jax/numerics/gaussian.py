"""The pair (θ, P), and the rank-one update that every second-order learner shares."""

import dataclasses
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.covariance import Diagonal, Form, Seen
from ekf_jax.numerics.pytree import node

G = TypeVar("G", bound="Gaussian")


@node
class Gaussian:
    """The state of a Kalman filter.

    Attributes:
        theta: The estimate θ, of shape (dim,), or (classes, dim) for the multinomial family.
        covariance: The matrix P, over θ flattened. It is built on request in other forms.
        variances: P's diagonal, in θ's shape. It needs no d-by-d matrix in any form.
    """

    mean: Sum
    form: Form

    @property
    def theta(self) -> Array:
        return self.mean.value

    @property
    def covariance(self) -> Array:
        return self.form.matrix

    @property
    def variances(self) -> Array:
        return self.form.variances.reshape(self.theta.shape)

    @property
    def coefficient_arrays(self) -> list[Array] | None:
        """Those of θ and P, if P is diagonal. `Learner.coefficient_arrays` tells their use."""
        return jax.tree.leaves((self.mean, self.form)) if isinstance(self.form, Diagonal) else None

    def variance_along(self, x: Array) -> Array:
        """xᵀPx."""
        return self.form.project(x).variance

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and the variance of each logit."""
        if self.theta.ndim == 1:
            return self.theta @ x, self.variance_along(x)
        classes = jnp.eye(len(self.theta), dtype=x.dtype)
        return self.theta @ x, jax.vmap(lambda e: self.variance_along(jnp.kron(e, x)))(classes)

    def absorb(self, x: Array, w: Array, r: Array) -> Self:
        """P⁻¹ ← P⁻¹ + w x xᵀ, and then θ ← θ + P x r with the new P. `x` may hold several rows."""
        P, gain = self.form.add_precision(x, w)
        return self.moved(gain(r), P)

    def absorb_block(self, seen: Seen, w: Array, r: Array) -> Self:
        """The same, for rows along which P has been `seen`."""
        P, change = self.form.add_block(seen, w, r)
        return self.moved(change, P)

    def moved(self, change: Array, P: Form) -> Self:
        """With `change` added to θ, which it has flattened, and with a new P."""
        return dataclasses.replace(
            self, mean=self.mean.add(change.reshape(self.theta.shape)), form=P
        )

    def extended_by(self, larger: "Gaussian") -> "Gaussian":
        """This belief about the first coefficients, and `larger`'s about the further ones."""
        return Gaussian(self.mean.laid_over(larger.mean), self.form.extended_by(larger.form))

    def sample(self, key: Array, count: int) -> Array:
        return self.theta[None] + self.form.sample(key, count).reshape(count, *self.theta.shape)
