"""The pair (θ, P), and the rank-one update that every second-order learner shares."""

import dataclasses
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.numerics.arithmetic import Sum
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


@node
class Gaussian:
    """The state of a Kalman filter: the belief that θ is normal, with the covariance P.

    A learner of your own can keep one. Make it with `of`, read a row with `logit_moments`, and
    learn the row with `absorb`. If that is all its step does, `ej.custom_filter` is shorter.
    Its members other than those, `sample` and these attributes are the library's own.

    Attributes:
        theta: The estimate θ, of shape (dim,), or (classes, dim) for the multinomial family.
        covariance: The matrix P, over θ flattened. It is built on request in other forms.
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
        return in_form(mean, jnp.asarray(P, dtype), form, rank, compensated)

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
        """The arrays of θ and P if P is diagonal, as `Learner.coefficient_arrays` gives them."""
        return jax.tree.leaves((self.mean, self.form)) if isinstance(self.form, Diagonal) else None

    def variance_along(self, x: Array) -> Array:
        """The variance xᵀPx of θᵀx."""
        return self.form.project(x).variance

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        """θᵀx and xᵀPx: the mean and the variance of a row's logit, or of each class's."""
        if self.theta.ndim == 1:
            return self.theta @ x, self.variance_along(x)
        classes = jnp.eye(len(self.theta), dtype=x.dtype)
        return self.theta @ x, jax.vmap(lambda e: self.variance_along(jnp.kron(e, x)))(classes)

    def absorb(self, x: Array, w: ArrayLike, r: ArrayLike) -> Self:
        """P⁻¹ ← P⁻¹ + w x xᵀ for a w ≥ 0, and then θ ← θ + P x r with the new P.

        `x` may hold several rows, each with its w and r. After a breakdown, θ is NaN.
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

    def sample(self, key: Array, count: int) -> Array:
        """Draw θ `count` times, along a first axis."""
        return self.theta[None] + self.form.sample(key, count).reshape(count, *self.theta.shape)


def in_form(theta: Array, P: Array, form: str, rank: int | None, compensated: bool) -> Gaussian:
    """Make a belief as `Gaussian.of` does, from arguments that are checked already."""
    mean = Sum.of(theta, compensated=compensated)
    return Gaussian(mean, make_form(form, P, theta.size, rank, compensated))
