"""SOS with a tolerance: its Hessian is recomputed only when θ has moved far enough to matter."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core.pytree import node, select
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.arithmetic import Sum, inverse
from ekf_jax.numerics.covariance import Dense, Form
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History, hessian_term


@node
class Enclosure:
    """A box and a ball that hold every row so far."""

    low: Array
    high: Array
    radius_squared: Array

    def including(self, x: Array, first: Array) -> "Enclosure":
        low, high = (jnp.where(first, x, corner) for corner in (self.low, self.high))
        return Enclosure(
            jnp.minimum(low, x), jnp.maximum(high, x), jnp.maximum(self.radius_squared, x @ x)
        )

    def largest_logit(self, theta: Array) -> Array:
        """An upper bound on |θᵀx|."""
        box = (abs(theta @ (self.high + self.low)) + abs(theta) @ (self.high - self.low)) / 2
        return jnp.minimum(box, jnp.sqrt((theta**2).sum(-1) * self.radius_squared)).max()


@node
class AnchoredState(Gaussian):
    history: History
    anchor: Array
    extent: Enclosure


@node
class AnchoredSOS(Learner[AnchoredState]):
    """SOS with all curvatures taken at an anchor, which moves to θ only when it has to.

    A logit that moves by δ changes its curvature by a factor of at most exp(drift_rate δ), so
    the Hessian is within exp(±tolerance) of the exact one while no logit is further off.
    """

    prior: Prior
    family: Family
    tolerance: Array

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> AnchoredState:
        state, zeros = self.prior.gaussian((*self.family.shape, dim)), jnp.zeros(dim, dtype)
        history = History.empty(dim, horizon, self.family, dtype)
        return AnchoredState(
            state.mean, state.form, history, state.theta, Enclosure(zeros, zeros, zeros[0])
        )

    def step(self, state: AnchoredState, x: Array, target: Array, weight: Array) -> AnchoredState:
        family, theta, history = self.family, state.theta, state.history.append(x, target, weight)
        assert family.drift_rate is not None
        extent = state.extent.including(lax.stop_gradient(x), history.count == 1)
        drift = extent.largest_logit(lax.stop_gradient(theta - state.anchor))

        def anchor_here() -> tuple[Form, Array]:
            earlier = history.total(hessian_term, (family, theta), history.count - 1)
            return Dense(Sum(inverse(self.prior.precision(theta.size) + earlier))), theta

        too_far = (family.drift_rate * drift > self.tolerance) & (weight != 0)
        P, anchor = lax.cond(too_far, anchor_here, lambda: (state.form, state.anchor))
        extent = select(weight == 0, state.extent, extent)
        r = family.residual(theta @ x, target)
        x, w = family.curvature_terms(anchor @ x, x)
        return AnchoredState(state.mean, P, history, anchor, extent).absorb(
            x, weight * w, weight * r
        )
