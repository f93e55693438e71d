"""The pair (θ, P), and the rank-one update that every second-order learner shares."""

import dataclasses
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.numerics.arithmetic import Sum, full_precision
from ekf_jax.numerics.covariance import (
    EXACT_FORMS,
    Diagonal,
    Form,
    RowProjections,
    check_form_holds,
    check_size,
    checked_rank,
    make_form,
)

G = TypeVar("G", bound="Gaussian")

ONE_TRIAL = "this takes the state of one trial, but was given those of several: use jax.vmap"


@node
class Gaussian:
    """The state of a Kalman filter: the belief that θ is normal, with the covariance P.

    A learner of your own can keep one. Make it with `of`, read a row with `logit_moments`, and
    learn the row with `absorb`. If that is all its step does, `ej.custom_filter` is shorter.
    Its members other than those, `sample` and these attributes are the library's own.

    Attributes:
        theta: The estimate θ, of shape (dim,), or (outputs, dim) if a row has several logits.
        covariance: The matrix P, over θ flattened. It is built on request in other forms. If the
            outputs share one P, it is that of each row of θ, and those are independent.
        variances: P's diagonal, in θ's shape. It needs no d-by-d matrix in any form.

    Examples:
        >>> belief, x = Gaussian.of([0.0], 1.0, form="square_root"), jnp.ones(1)
        >>> logit, variance = belief.absorb(x, w=0.25, r=0.5).logit_moments(x)
        >>> print(f"{logit:.2f} {variance:.2f}")
        0.40 0.80
    """

    mean: Sum
    form: Form

    def __post_init__(self) -> None:
        if not isinstance(self.mean, Sum):
            raise TypeError("make one with ej.Gaussian.of(theta, covariance)")

    @staticmethod
    @full_precision
    def of(
        theta: ArrayLike,
        covariance: ArrayLike = 1.0,
        *,
        form: str = "covariance",
        rank: int | None = None,
        compensated: bool = False,
    ) -> "Gaussian":
        """The belief N(theta, covariance), in the dtype of `theta`.

        The covariance is a scalar, a diagonal or a matrix. The rest is as for `ej.ekf`.
        """
        rank, dtype = checked_rank(form, rank), checks.float_dtype(getattr(theta, "dtype", None))
        mean = jnp.asarray(checks.finite("theta", theta, ndim=2), dtype)
        if not mean.ndim:
            raise ValueError("theta must be a vector, such as jnp.zeros(dim)")
        P = checks.covariance("covariance", covariance, zeros=form in EXACT_FORMS)
        check_form_holds(form, covariance=P)
        check_size("covariance", P, mean.size)
        return in_form(mean, jnp.asarray(P, dtype), mean.size, form, rank, compensated)

    @property
    def theta(self) -> Array:
        return self.mean.value

    @property
    def covariance(self) -> Array:
        return self.form.matrix

    @property
    def variances(self) -> Array:
        if self.is_shared:
            return jnp.broadcast_to(self.form.variances[..., None, :], self.theta.shape)
        return self.form.variances.reshape(self.theta.shape)

    @property
    def is_shared(self) -> bool:
        """Whether θ has several rows, and P is that of each."""
        *trials, size = self.form.shape
        return self.theta.ndim > len(trials) + 1 and size == self.theta.shape[-1]

    @property
    def coefficient_arrays(self) -> list[Array] | None:
        """The arrays of θ and P if P is diagonal, as `Learner.coefficient_arrays` gives them."""
        return jax.tree.leaves((self.mean, self.form)) if isinstance(self.form, Diagonal) else None

    def variance_along(self, x: Array) -> Array:
        """The variance xᵀPx of θᵀx."""
        return self.form.project(x).variance

    def row_moments(self, x: Array) -> tuple[Array, Array]:
        """Give `logit_moments`, with one variance for all the outputs that share P."""
        if len(self.form.shape) > 1:
            raise ValueError(ONE_TRIAL)
        if self.theta.ndim == 1 or self.is_shared:
            return self.theta @ x, self.variance_along(x)
        classes = jnp.eye(len(self.theta), dtype=x.dtype)
        return self.theta @ x, jax.vmap(lambda e: self.variance_along(jnp.kron(e, x)))(classes)

    @full_precision
    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        """θᵀx and xᵀPx: the mean and the variance of a row's logit, or of each output's."""
        mean, variance = self.row_moments(x)
        return mean, jnp.broadcast_to(variance, mean.shape)

    def logit_covariance(self, x: Array) -> Array:
        """The covariance among a row's several logits; or their one variance, if they share P."""
        if self.is_shared:
            return self.variance_along(x)
        outputs = jnp.eye(len(self.theta), dtype=x.dtype)
        images = jax.vmap(lambda e: self.form.project(jnp.kron(e, x)).direction)(outputs)
        return images.reshape(len(outputs), *self.theta.shape) @ x

    def gated(self, gate: Array, mean: Array, variance: Array) -> Self:
        """θ ← θ₁ + γ(θ - θ₁) and P ← γ²P + (1 - γ²)P₁, for the prior N(mean, variance)."""
        form = self.form.widen(renewed_share(gate) * variance, gate)
        return dataclasses.replace(self, mean=pulled(self.mean, gate, mean), form=form)

    @full_precision
    def absorb(self, x: Array, w: ArrayLike, r: ArrayLike) -> Self:
        """P⁻¹ ← P⁻¹ + w x xᵀ for a w ≥ 0, and then θ ← θ + P x r with the new P.

        `x` may hold several rows, each with its w and r. If the outputs share P, `x` is one row,
        and r has an entry for each output. After a breakdown, θ is NaN.
        """
        P, gain = self.form.add_precision(x, jnp.asarray(w, self.theta.dtype))
        return self.moved(gain(jnp.asarray(r, self.theta.dtype)), P)

    def absorb_block(self, seen: RowProjections, w: Array, r: Array) -> Self:
        """Learn several rows as `absorb` does, given P applied to them."""
        P, change = self.form.add_block(seen, w, r)
        return self.moved(change, P)

    def moved(self, change: Array, P: Form) -> Self:
        """The belief with `change` added to θ, flattened, and with a new P."""
        return dataclasses.replace(
            self, mean=self.mean.add(change.reshape(self.theta.shape)), form=P
        )

    def extended_by(self, larger: "Gaussian") -> "Gaussian":
        """The belief extended by further coefficients, about which `larger` has the belief."""
        return Gaussian(self.mean.laid_over(larger.mean), self.form.extended_by(larger.form))

    @full_precision
    def sample(self, key: Array, count: int) -> Array:
        """Draw θ `count` times, along a first axis."""
        draws = self.form.sample(key, count * (len(self.theta) if self.is_shared else 1))
        return self.theta[None] + draws.reshape(count, *self.theta.shape)


def pulled(theta: Sum, gate: Array, centre: Array) -> Sum:
    """θ₁ + γ(θ - θ₁), for the centre θ₁. It is exact at gates of 0 and 1."""
    return theta.scale(gate).add((1 - gate) * jnp.broadcast_to(centre, theta.value.shape))


def renewed_share(gate: Array) -> Array:
    """1 - γ², without the cancellation near γ = 1."""
    return (1 - gate) * (1 + gate)


def in_form(
    theta: Array, P: Array, size: int, form: str, rank: int | None, compensated: bool
) -> Gaussian:
    """Make a belief whose P has `size` rows, from arguments that are checked already."""
    mean = Sum.of(theta, compensated=compensated)
    return Gaussian(mean, make_form(form, P, size, rank, compensated))
