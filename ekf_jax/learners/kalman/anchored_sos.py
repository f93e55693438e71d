"""SOS with a tolerance: its Hessian is recomputed only when θ has moved far enough to matter."""

import dataclasses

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
from ekf_jax.numerics.history import History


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
    """A belief, its rows, and the *anchor*: the θ at which they were last read again."""

    history: History
    anchor: Array
    extent: Enclosure

    @classmethod
    def empty(
        cls, prior: Prior, family: Family, dim: int, horizon: int | None, dtype: DTypeLike
    ) -> "AnchoredState":
        first, zeros = prior.gaussian((*family.shape, dim)), jnp.zeros(dim, dtype)
        history, extent = History.empty(dim, horizon, family, dtype), (zeros, zeros, zeros[0])
        return cls(first.mean, first.form, history, first.theta, Enclosure(*extent))

    def with_row(self, x: Array, target: Array, weight: Array) -> "AnchoredState":
        """The state with a row stored and enclosed, but not yet learnt."""
        history = self.history.append(x, target, weight)
        extent = self.extent.including(lax.stop_gradient(x), history.count == 1)
        extent = select(weight == 0, self.extent, extent)
        return dataclasses.replace(self, history=history, extent=extent)

    @property
    def movement(self) -> Array:
        """An upper bound on how far a stored row's logit has moved since θ was at the anchor."""
        return self.extent.largest_logit(lax.stop_gradient(self.theta - self.anchor))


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
        return AnchoredState.empty(self.prior, self.family, dim, horizon, dtype)

    def step(self, state: AnchoredState, x: Array, target: Array, weight: Array) -> AnchoredState:
        family, theta, state = self.family, state.theta, state.with_row(x, target, weight)
        assert family.drift_rate is not None

        def anchor_here() -> tuple[Form, Array]:
            earlier = self.prior.objective(family, state.history, state.history.count - 1)
            return Dense(Sum(inverse(earlier.hessian(theta)))), theta

        too_far = (family.drift_rate * state.movement > self.tolerance) & (weight != 0)
        P, anchor = lax.cond(too_far, anchor_here, lambda: (state.form, state.anchor))
        r = family.residual(theta @ x, target)
        x, w = family.curvature_terms(anchor @ x, x)
        return dataclasses.replace(state, form=P, anchor=anchor).absorb(x, weight * w, weight * r)
