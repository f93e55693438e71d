"""Which fixed θ is the best in hindsight: any, one in a ball, or one under a prior."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.covariance import check_size
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import BestFit, best_fit


@node
class Comparator:
    radius: Array | None = None
    prior_variance: Array | None = None

    def check(self, family: Family, dim: int) -> None:
        """Raise if the prior does not fit θ."""
        if self.prior_variance is not None:
            check_size("prior_variance", self.prior_variance, math.prod(family.shape) * dim)

    def fit(
        self, family: Family, history: History, rows: Array, start: Array | None = None
    ) -> BestFit:
        precision, dim = None, history.blocks.features.shape[1]
        if self.prior_variance is not None:
            self.check(family, dim)
            prior = Prior(jnp.zeros(()), self.prior_variance)
            precision = prior.precision(math.prod(family.shape) * dim)
        return best_fit(family, history, rows, start, radius=self.radius, precision=precision)


def comparator(
    *, radius: ArrayLike | None = None, prior_variance: ArrayLike | None = None
) -> Comparator:
    """The best fixed θ in hindsight, as a theorem states it: for `comparator=` of a study.

    With neither argument it is the best of all θ, as `comparator="hindsight"` is.

    Args:
        radius: B. Only a θ with |θ| <= B competes.
        prior_variance: p. A θ pays |θ|²/(2p) on top of its loss. For a diagonal or a matrix P,
            it pays θᵀP⁻¹θ/2.

    Examples:
        >>> import ekf_jax as ej
        >>> ball, size = ej.comparator(radius=1), {"key": 0, "trials": 1, "steps": 100}
        >>> result = ej.study({"ekf": ej.ekf()}, ej.streams.constant(), comparator=ball, **size)
        >>> print(f"{(result.mean('ekf', 'loss') - result.mean('ekf'))[-1]:.1f}")  # 100 ln(1 + 1/e)
        31.3
    """
    return Comparator(
        None if radius is None else checks.positive("radius", radius),
        None if prior_variance is None else checks.covariance("prior_variance", prior_variance),
    )
