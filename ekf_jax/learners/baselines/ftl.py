"""Regularised Follow The Leader: the batch fit, recomputed after every row."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.sizes import refuse_quadratic_cost
from ekf_jax.numerics.arithmetic import Sum, inverse
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import minimise
from ekf_jax.shortcuts.refinement import Refinable, refining_rule
from ekf_jax.shortcuts.rule import BlockRule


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
        objective = self.prior.objective(self.family, history, history.count)
        theta, converged = minimise(objective, state.theta)
        theta = jnp.where(converged & jnp.isfinite(state.theta), theta, jnp.nan)
        return Leader(jnp.where(weight == 0, state.theta, theta), history)

    @property
    def takes_any_weight(self) -> bool:
        return True

    def check_cost(self, dim: int, steps: int) -> None:
        refuse_quadratic_cost("FTL", dim, steps)

    def block_rule(self, state: Leader) -> BlockRule | None:
        return refining_rule(_REFINABLE, self, state)


def _belief(learner: FTL, state: Leader) -> Gaussian:
    objective = learner.prior.objective(learner.family, state.history, state.history.count)
    return Gaussian(Sum(state.theta), Dense(Sum(inverse(objective.hessian(state.theta)))))


_REFINABLE = Refinable(
    residual=lambda objective, theta, change, *row: -objective.gradient(theta + change),
    belief=_belief,
    state=lambda belief, history: Leader(belief.theta, history),
    holds_covariance=False,
    roundings=16,  # The next step makes up for an error.
    hessians=3,
)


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
