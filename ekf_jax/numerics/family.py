"""An exponential family: the loss of a logit z is A(z) - t z, for a log-partition function A.

A *label* is what users pass; its *target* t is the sufficient statistic: 0 or 1 for the
logistic family, a vector of the classes' shares for the multinomial, the label itself for the rest.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core.pytree import Numbers
from ekf_jax.numerics.noise import Noise
from ekf_jax.numerics.roots import increasing_root


def _elementwise_derivative(function: Callable[[Array], Array], z: Array) -> Array:
    return jax.jvp(function, (z,), (jnp.ones_like(z),))[1]


class Family:
    """A model of the labels: a logit's loss and its derivatives.

    They are all derived from `log_partition` unless overridden.
    """

    # The curvature changes by at most exp(drift_rate * |change of logit|); None if unknown.
    drift_rate: ClassVar[float | None] = None
    # Whether the curvature has no upper bound: see `SteepFamily`.
    steep: ClassVar[bool] = False
    # What valid labels are, in words: those that are numbers, and those that are vectors.
    labels: ClassVar[str] = "finite numbers"
    vectors: ClassVar[str] = "all finite"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one logit."""
        return ()

    @property
    def label_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes that one label may have, the usual one first. A vector is its own target."""
        return ((),)

    def log_partition(self, z: Array) -> Array:
        raise NotImplementedError

    def target(self, y: Array) -> Array:
        return y

    def label(self, target: Array) -> Array:
        return target

    def mean(self, z: Array) -> Array:
        """The expected target, A'(z)."""
        return _elementwise_derivative(self.log_partition, z)

    def curvature(self, z: Array) -> Array:
        """The loss's second derivative, A''(z)."""
        return _elementwise_derivative(self.mean, z)

    def mean_curvature(self, z: Array) -> Array:
        """One number for the curvature, by which several logits can share a covariance."""
        return self.curvature(z)

    def residual(self, z: Array, target: Array) -> Array:
        """Minus the loss's first derivative, t - A'(z)."""
        return target - self.mean(z)

    def loss(self, z: Array, target: Array) -> Array:
        return self.log_partition(z) - target * z

    def expansion_point(
        self, logit: Array, variance: Array, target: Array, weight: Array
    ) -> tuple[Array, Array]:
        """The logit at which a filter expands the row's loss, and the target to use there."""
        return logit, target

    def posterior_mode(self, logit: Array, variance: Array, target: Array, weight: Array) -> Array:
        """The likeliest logit given this row, under a Gaussian prior of this mean and variance."""

        def stationarity(z: Array) -> Array:
            return z - logit - variance * weight * self.residual(z, target)

        return increasing_root(stationarity, logit, logit - stationarity(logit))

    def terms_at_the_mode(
        self, logit: Array, variance: Array, target: Array, weight: Array
    ) -> tuple[Array, Array]:
        """The w and r of a rank-one update that expands the loss at the posterior mode.

        w is the curvature there, and r is minus that expansion's slope at `logit`.
        """
        mode = self.posterior_mode(logit, variance, target, weight)
        w = self.curvature(mode)
        return w, self.residual(mode, target) + w * (mode - logit)

    def curvature_terms(self, z: Array, x: Array) -> tuple[Array, Array]:
        """The loss's Hessian in θ as w x xᵀ: (x, w). With several logits, a row for each term."""
        return x, self.curvature(z)

    def model_curvature_terms(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        """Give `curvature_terms` for any model, from its logit's Jacobian in its parameters."""
        return jacobian, self.curvature(z)

    def hessian(self, z: Array, X: Array, weights: Array) -> Array:
        """The Hessian in θ of the weighted losses. `X` has a column, and `z` a row, for each."""
        return jnp.inner(X * (weights * self.curvature(z))[None], X)

    def mixed(self, log_weights: Array, z: Array) -> Array:
        """The logit of the weighted mean of the laws that the logits along z's first axis give."""
        raise NotImplementedError

    def gradient(self, theta: Array, x: Array, target: Array, offset: Array | None = None) -> Array:
        """The gradient in θ of the loss of the logit θᵀx, plus any offset."""
        return jnp.tensordot(-self.residual(with_offset(theta @ x, offset), target), x, 0)

    def excess(self, z: Array, reference: Array, target: Array) -> Array:
        """The loss of z less that of `reference`. With the mean as the target, its expectation."""
        return self.loss(z, target) - self.loss(reference, target)

    def sample(self, z: Array, noise: Noise) -> Array:
        """Draw a label for the logit z. Of the noise's uniforms, only the first may be used."""
        raise ValueError("this family cannot draw labels: give ej.families.custom a sample=")

    def is_label(self, y: Numbers) -> Numbers:
        return jnp.isfinite(y)

    def is_target(self, y: Numbers) -> Numbers:
        """Whether each vector along the last axis is a valid label."""
        return jnp.isfinite(y).all(-1)

    def coding(self, y: Numbers) -> Numbers | int:
        """Which of two ways of writing labels a label belongs to: 1 or 2, or 0 if it suits both."""
        return 0

    def check(self, y: ArrayLike) -> None:
        """Raise unless every label is valid or missing."""
        y = np.asarray(y, float)
        with jax.ensure_compile_time_eval():
            bad = ~(np.asarray(self.is_label(y)) | np.isnan(y))
        if bad.any():
            raise ValueError(f"labels must be {self.labels} (NaN if missing); got {y[bad][0]:g}")

    def check_vectors(self, y: ArrayLike) -> None:
        """Raise unless every vector along the last axis is a valid label, or is all NaN."""
        y = np.asarray(y, float)
        with jax.ensure_compile_time_eval():
            bad = ~(np.asarray(self.is_target(y)) | np.isnan(y).all(-1))
        if bad.any():
            raise ValueError(
                f"a row's labels must be {self.vectors}, or else all NaN, since its outputs are "
                f"learnt together; got {np.array2string(y[bad][0], threshold=12)}"
            )


class SeveralLogits(Family):
    """A family with a vector of logits for each row. Its `curvature` is a matrix."""

    def curvature_directions(self, z: Array) -> tuple[Array, Array]:
        """Rows h_k and numbers w_k, such that the curvature is Σ w_k h_k h_kᵀ.

        The residual r must equal Σ r_k h_k, so that the same rows serve for the step.
        """
        raise NotImplementedError

    def curvature_terms(self, z: Array, x: Array) -> tuple[Array, Array]:
        directions, w = self.curvature_directions(z)
        return jax.vmap(jnp.kron, (0, None))(directions, x), w

    def model_curvature_terms(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        directions, w = self.curvature_directions(z)
        return directions @ jacobian, w

    def hessian(self, z: Array, X: Array, weights: Array) -> Array:
        blocks = jnp.einsum("nab,in,jn->aibj", self.curvature(z), X * weights[None], X)
        return blocks.reshape(self.shape[0] * len(X), -1)


class SteepFamily(Family):
    """A family whose curvature has no bound, so that a step from θᵀx can overshoot without limit.

    Filters therefore expand each row's loss at its posterior mode.
    """

    steep = True

    def expansion_point(
        self, logit: Array, variance: Array, target: Array, weight: Array
    ) -> tuple[Array, Array]:
        mode = self.posterior_mode(logit, variance, target, weight)
        # The step starts from θᵀx. With this target, t - A'(mode) is the expansion's slope there.
        return mode, target + self.curvature(mode) * (mode - logit)


class Label(NamedTuple):
    """The parts of a row other than its features."""

    target: Array
    weight: Array
    earlier: Array | None = None  # The number of rows before it, if the filter counts them.


def observe(family: Family, y: Array, weight: Array) -> tuple[Array, Array]:
    """The target and weight of a label. A missing one gets weight 0, and an invalid one NaN."""
    if y.ndim > weight.ndim:
        missing, is_valid = jnp.isnan(y).all(-1), family.is_target(y)
        target = jnp.where(missing[..., None], 0, y)
    else:
        missing, is_valid = jnp.isnan(y), family.is_label(y)
        target = family.target(jnp.where(missing, 0, y))
    valid = (is_valid & (weight >= 0)) | missing
    return target, jnp.where(missing, 0, jnp.where(valid, weight, jnp.nan))


def with_offset(logit: Array, offset: Array | None) -> Array:
    return logit if offset is None else logit + offset


def drop_padding(x: Array, weight: Array) -> Array:
    """Make a skipped row's features finite, since they may hold anything."""
    return jnp.where((weight == 0) & ~jnp.isfinite(x), 0, x)
