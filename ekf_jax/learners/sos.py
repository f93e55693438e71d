"""Algorithm 1 of the paper: the Semi-Online Step."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.arithmetic import Sum, inverse
from ekf_jax.core.covariance import Dense, Form
from ekf_jax.core.families import Family, resolve
from ekf_jax.core.gaussian import Gaussian, absorb_row
from ekf_jax.core.history import History, hessian_term
from ekf_jax.core.pytree import is_traced, node, select
from ekf_jax.learners.filter import Prior
from ekf_jax.learners.protocol import Learner, refuse_quadratic_cost


@node
class SOSState(Gaussian):
    history: History


@node
class SOS(Learner):
    prior: Prior
    family: Family

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> SOSState:
        state = self.prior.gaussian((*self.family.shape, dim))
        return SOSState(state.mean, state.form, History.empty(dim, horizon, self.family, dtype))

    def _rebuild(self, history: History, theta: Array) -> Form:
        """(P₁⁻¹ + Σ p_s(1 - p_s) x_s x_sᵀ)⁻¹ over all rows but the last, p_s = sigmoid(θᵀx_s)."""
        hessian = history.total(hessian_term, (self.family, theta), history.count - 1)
        return Dense(Sum(inverse(self.prior.precision(theta.size) + hessian)))

    def _step(self, state: Any, x: Array, target: Array, weight: Array) -> SOSState:
        history = state.history.append(x, target, weight)
        # (a) Recompute P at the current θ. The newest row's term, and (b), are the EKF's step.
        form = select(weight == 0, state.form, self._rebuild(history, state.theta))
        state = SOSState(state.mean, form, history)
        return absorb_row(state, self.family, x, target, weight, anchor=state.theta @ x)

    def _check_cost(self, dim: int, steps: int) -> None:
        if type(self) is SOS:
            refuse_quadratic_cost("exact SOS", dim, steps)


@node
class Extent:
    """A box and a ball that hold every row so far."""

    low: Array
    high: Array
    radius_squared: Array

    def including(self, x: Array, first: Array) -> "Extent":
        low, high = (jnp.where(first, x, corner) for corner in (self.low, self.high))
        return Extent(
            jnp.minimum(low, x), jnp.maximum(high, x), jnp.maximum(self.radius_squared, x @ x)
        )

    def largest_logit(self, theta: Array) -> Array:
        """An upper bound on |θᵀx|."""
        box = (abs(theta @ (self.high + self.low)) + abs(theta) @ (self.high - self.low)) / 2
        return jnp.minimum(box, jnp.sqrt((theta**2).sum(-1) * self.radius_squared)).max()


@node
class AnchoredState(SOSState):
    anchor: Array
    extent: Extent


@node
class AnchoredSOS(SOS):
    """SOS with all curvatures taken at an anchor, which moves to θ only when it has to.

    A logit that moves by δ changes its curvature by a factor of at most exp(drift_rate δ), so
    the Hessian is within exp(±tolerance) of the exact one while no logit is further off.
    """

    tolerance: Array

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> AnchoredState:
        state, zeros = SOS._start(self, dim, horizon, dtype), jnp.zeros(dim, dtype)
        return AnchoredState(
            state.mean, state.form, state.history, state.theta, Extent(zeros, zeros, zeros[0])
        )

    def _step(self, state: Any, x: Array, target: Array, weight: Array) -> AnchoredState:
        assert self.family.drift_rate is not None
        history = state.history.append(x, target, weight)
        extent = state.extent.including(lax.stop_gradient(x), history.count == 1)
        drift = extent.largest_logit(lax.stop_gradient(state.theta - state.anchor))
        form, anchor = lax.cond(
            (self.family.drift_rate * drift > self.tolerance) & (weight != 0),
            lambda: (self._rebuild(history, state.theta), state.theta),
            lambda: (state.form, state.anchor),
        )
        extent = select(weight == 0, state.extent, extent)
        state = dataclasses.replace(state, form=form, history=history, anchor=anchor, extent=extent)
        return absorb_row(state, self.family, x, target, weight, anchor=anchor @ x)


def sos(
    prior_variance: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike = 0.0,
    tolerance: ArrayLike = 0.0,
    family: Family | str = "logistic",
) -> Learner:
    """The Semi-Online Step: Algorithm 1 of de Vilmarest and Wintenberger. O(t d²) at step t.

    It is the EKF with the Hessian of all past rows recomputed at the current θ:

        P ← (P₁⁻¹ + Σ p_s(1 - p_s) x_s x_sᵀ)⁻¹,  p_s = sigmoid(θᵀx_s)
        θ ← θ + P x y sigmoid(-y θᵀx)

    It keeps its rows, so `init` needs `horizon=`. `ej.run` and `ej.study` supply it.

    Args:
        prior_variance: P₁: a scalar, a diagonal or a positive definite matrix.
        prior_mean: θ₁.
        tolerance: 0 is exact. With ε > 0 the Hessian is recomputed only as often as it takes to
            stay within a factor exp(±ε) of the exact one, which is far faster.
        family: As for `ej.ekf`.

    Examples:
        >>> learner = sos()
        >>> state = learner.update(learner.init(1, horizon=10), [1.0], +1)
        >>> print(f"{state.theta[0]:.2f}")
        0.40
    """
    prior, family = Prior.of(prior_mean, prior_variance), resolve(family)
    epsilon = checks.within("tolerance", tolerance, "[0, inf)")
    if not is_traced(epsilon) and epsilon == 0:
        return SOS(prior, family)
    if family.drift_rate is None:
        raise ValueError("tolerance= does not support the Poisson and custom families; use 0")
    return AnchoredSOS(prior, family, epsilon)
