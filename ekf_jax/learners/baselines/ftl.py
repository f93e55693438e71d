"""Regularised Follow The Leader: the batch fit, recomputed after every row."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.sizes import refuse_quadratic_cost
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import Objective, minimise


@node
class Leader:
    theta: Array
    history: History


@node
class FTL(Learner[Leader]):
    prior: Prior
    family: Family

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Leader:
        theta = self.prior.centre((*self.family.shape, dim))
        return Leader(theta, History.empty(dim, horizon, self.family, dtype))

    def step(self, state: Leader, x: Array, target: Array, weight: Array) -> Leader:
        history = state.history.append(x, target, weight)
        penalty = self.prior.centre(state.theta.shape), self.prior.precision(state.theta.size)
        theta, converged = minimise(
            Objective(self.family, history, history.count, *penalty), state.theta
        )
        theta = jnp.where(converged & jnp.isfinite(state.theta), theta, jnp.nan)
        return Leader(jnp.where(weight == 0, state.theta, theta), history)

    @property
    def takes_any_weight(self) -> bool:
        return True

    def check_cost(self, dim: int, steps: int) -> None:
        refuse_quadratic_cost("FTL", dim, steps)


def ftl(
    prior_variance: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike = 0.0,
    family: Family | str = "logistic",
) -> Learner:
    """Follow The Leader: θ minimises the past losses plus (θ - θ₁)ᵀP₁⁻¹(θ - θ₁)/2.

    Newton's method runs to convergence at each step; a failure to converge is a breakdown. It
    keeps its rows, so `init` needs `horizon=`. The arguments are those of `ej.sos`.
    """
    return FTL(Prior.of(prior_mean, prior_variance), resolve(family))
