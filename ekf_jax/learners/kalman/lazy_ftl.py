"""The lazy leader: EKF steps between exact refits."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.kalman.anchored_sos import AnchoredState
from ekf_jax.learners.kalman.ekf import ekf_step
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.sizes import check_hessian_fits
from ekf_jax.numerics.arithmetic import Sum, inverse
from ekf_jax.numerics.covariance import Dense, Form
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.newton import minimise


@node
class LazyFTL(Learner[AnchoredState]):
    prior: Prior
    family: Family
    slack: Array

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> AnchoredState:
        return AnchoredState.empty(self.prior, self.family, dim, horizon, dtype)

    def step(self, state: AnchoredState, x: Array, target: Array, weight: Array) -> AnchoredState:
        before, state = state.theta, state.with_row(x, target, weight)
        state, t = ekf_step(self.family, state, x, target, weight), state.history.count
        # A refit is due once a logit may have moved by c/√t, or if the EKF's step broke down.
        is_near = state.movement * jnp.sqrt(t.astype(x.dtype)) <= self.slack
        is_due = ~is_near & (weight != 0) & jnp.isfinite(before).all()

        def refit() -> tuple[Array, Form, Array]:
            # Under `vmap` both branches run, so a trial that is not due reads no rows.
            objective = self.prior.objective(self.family, state.history, jnp.where(is_due, t, 0))
            start = jnp.where(jnp.isfinite(state.theta), state.theta, before)
            theta, converged = minimise(objective, start)  # θ ← the leader
            theta = jnp.where(converged, theta, jnp.nan)
            return theta, Dense(Sum(inverse(objective.hessian(theta)))), theta  # P ← its Hessian⁻¹

        theta, P, anchor = lax.cond(is_due, refit, lambda: (state.theta, state.form, state.anchor))
        return dataclasses.replace(state, mean=Sum(theta), form=P, anchor=anchor)

    def check_cost(self, dim: int, steps: int) -> None:
        check_hessian_fits("the lazy leader", dim)


def lazy_ftl(
    prior_variance: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike = 0.0,
    family: Family | str = "logistic",
    slack: ArrayLike = 10.0,
) -> Learner[AnchoredState]:
    """The lazy leader: EKF steps, and a refit to all the rows once a logit may have moved by c/√t.

    A refit sets θ to that of `ej.ftl`, and P to the inverse of the Hessian there. On a stationary
    stream each row is read again a bounded number of times, so a step costs O(d²) on average.
    Its regret has been logarithmic where the EKF's is linear, but **nothing is proved of it**.

    It keeps its rows, so `init` needs `horizon=`. `ej.run` and `ej.study` supply it.

    Args:
        prior_variance: P₁: a scalar, a diagonal or a positive definite matrix.
        prior_mean: θ₁.
        family: As for `ej.ekf`.
        slack: c. It trades time for nearness to `ej.ftl`, which is what 0 gives.

    Examples:
        >>> learner = lazy_ftl()
        >>> state = learner.update(learner.init(1, horizon=10), [1.0], +1)
        >>> print(f"{state.theta[0]:.2f}")
        0.40
    """
    slack = checks.within("slack", slack, "[0, inf)")
    return LazyFTL(Prior.of(prior_mean, prior_variance), resolve(family), slack)
