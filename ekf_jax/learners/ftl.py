"""Regularised Follow The Leader: the batch fit, recomputed after every row."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core.families import Family, resolve
from ekf_jax.core.history import History
from ekf_jax.core.newton import Objective, minimise
from ekf_jax.core.pytree import node
from ekf_jax.learners.filter import Prior
from ekf_jax.learners.protocol import Learner, refuse_quadratic_cost


@node
class Leader:
    theta: Array
    history: History


@node
class FTL(Learner):
    prior: Prior
    family: Family

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> Leader:
        theta = self.prior.centre((*self.family.shape, dim))
        return Leader(theta, History.empty(dim, horizon, self.family, dtype))

    def _step(self, state: Leader, x: Array, target: Array, weight: Array) -> Leader:
        history = state.history.append(x, target, weight)
        penalty = self.prior.centre(state.theta.shape), self.prior.precision(state.theta.size)
        theta, converged = minimise(
            Objective(self.family, history, history.count, *penalty), state.theta
        )
        theta = jnp.where(converged & jnp.isfinite(state.theta), theta, jnp.nan)
        return Leader(jnp.where(weight == 0, state.theta, theta), history)

    def _check_cost(self, dim: int, steps: int) -> None:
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
