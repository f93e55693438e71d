"""The pair (θ, P), and the rank-one update that every second-order learner shares."""

import dataclasses
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.arithmetic import Sum
from ekf_jax.core.covariance import Form
from ekf_jax.core.families import Family
from ekf_jax.core.pytree import node
from ekf_jax.core.roots import increasing_root

G = TypeVar("G", bound="Gaussian")


def gain_ratio(w: Array, variance: Array, reach: int) -> Array:
    """1 / (1 + w xᵀPx); NaN if the variance is negative, or the update would erase its digits.

    The NaN spreads to θ and to every later logit, so that a breakdown cannot be overlooked.
    """
    limit = float(jnp.finfo(variance.dtype).eps) ** -reach
    sound = (variance >= 0) & (w * variance < limit)
    return 1 / jnp.where(sound, 1 + w * variance, jnp.nan)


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
        """P⁻¹ ← P⁻¹ + w x xᵀ, and then θ ← θ + P x r with the new P."""
        along = self.form.project(x)
        ratio = gain_ratio(w, along.variance, self.form.reach)
        step = along.direction * (r * ratio)
        return dataclasses.replace(
            self,
            mean=self.mean.add(step.reshape(self.theta.shape)),
            form=self.form.shrink(along, w, ratio),
        )

    def absorb_all(self, X: Array, w: Array, r: Array) -> Self:
        """P⁻¹ ← P⁻¹ + Xᵀ diag(w) X, and then θ ← θ + P Xᵀr, one row at a time."""

        def one(state: Self, row: tuple[Array, Array, Array]) -> tuple[Self, None]:
            x, w, r = row
            moved = x @ (state.theta - self.theta).ravel()
            return state.absorb(x, w, r - w * moved), None

        return lax.scan(one, self, (X, w, r))[0]

    def sample(self, key: Array, count: int) -> Array:
        return self.theta[None] + self.form.sample(key, count).reshape(count, *self.theta.shape)


def class_directions(probabilities: Array) -> Array:
    """Rows h_k = e_k - p, which split the multinomial loss into one rank-one term a class.

    Its curvature is Σ p_k h_k h_kᵀ. Its residual r sums to 0, and so equals Σ r_k h_k.
    """
    return jnp.eye(len(probabilities), dtype=probabilities.dtype) - probabilities[None]


def terms_at_mode(
    family: Family, logit: Array, variance: Array, target: Array, weight: Array
) -> tuple[Array, Array]:
    """The (w, r) of the loss expanded at the posterior mode of the logit."""

    def stationarity(z: Array) -> Array:
        return z - logit - variance * weight * family.residual(z, target)

    mode = increasing_root(stationarity, logit, logit - stationarity(logit))
    w = family.curvature(mode)
    return weight * w, weight * (family.residual(mode, target) + w * (mode - logit))


def absorb_row(
    state: G, family: Family, x: Array, target: Array, weight: Array, anchor: Array
) -> G:
    """Absorb a row's loss, with its gradient taken at θ and its curvature at the logit `anchor`."""
    logit = state.theta @ x
    r = weight * family.residual(logit, target)
    if family.shape:
        p = family.mean(anchor)
        return state.absorb_all(
            jax.vmap(jnp.kron, (0, None))(class_directions(p), x), weight * p, r
        )
    if family.steep:
        return state.absorb(
            x, *terms_at_mode(family, logit, state.variance_along(x), target, weight)
        )
    return state.absorb(x, weight * family.curvature(anchor), r)
