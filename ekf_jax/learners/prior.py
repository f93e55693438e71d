"""The Gaussian prior from which second-order learners start."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node, static
from ekf_jax.numerics.arithmetic import inverse
from ekf_jax.numerics.covariance import as_matrix, check_size
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian, in_form
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import Objective


@node
class Prior:
    """θ₁ and P₁, and how P is kept.

    Attributes:
        until_first_use: Whether drift spares unused features.
        shared: Whether one P serves each row of θ.
    """

    mean: Array
    variance: Array
    form: str = static(default="covariance")
    rank: int | None = static(default=None)
    compensated: bool = static(default=False)
    until_first_use: bool = static(default=False)
    shared: bool = static(default=False)

    @classmethod
    def of(
        cls, mean: ArrayLike, variance: ArrayLike, *, zeros: bool = False, **form: Any
    ) -> "Prior":
        """Make a prior of users' arguments, and check them.

        With `zeros`, some variances may be 0.
        """
        return cls(
            checks.finite("prior_mean", mean, ndim=2),
            checks.covariance("prior_variance", variance, zeros=zeros),
            **form,
        )

    def size(self, shape: tuple[int, ...]) -> int:
        """The number of P's rows, for a θ of this shape."""
        return shape[-1] if self.shared else math.prod(shape)

    def centre(self, shape: tuple[int, ...]) -> Array:
        if self.mean.shape not in ((), shape[-1:], shape):
            raise ValueError(f"prior_mean has shape {self.mean.shape}, but θ has shape {shape}")
        check_size("prior_variance", self.variance, self.size(shape))
        return jnp.broadcast_to(self.mean, shape)

    def precision(self, size: int) -> Array:
        return (
            inverse(self.variance)
            if self.variance.ndim == 2
            else as_matrix(1 / self.variance, size)
        )

    def objective(self, family: Family, history: History, rows: Array) -> Objective:
        """The loss of a history's first rows plus this prior's penalty."""
        centre = self.centre((*family.shape, history.blocks.features.shape[1]))
        return Objective(family, history, rows, centre, self.precision(centre.size))

    def gaussian(self, shape: tuple[int, ...]) -> Gaussian:
        kept_as = self.form, self.rank, self.compensated
        return in_form(self.centre(shape), self.variance, self.size(shape), *kept_as)
