"""Second-order rivals that must be told a radius B for θ and a bound D_X on |x|."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.ball import held_in_ball, minimise_in_ball
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.roots import increasing_root


@node
class Bounded(Learner[State]):
    radius: Array
    feature_bound: Array

    family = LOGISTIC

    @property
    def gamma(self) -> Array:
        """½ min(1/(8GB), α), with the gradient bound G = D_X and exp-concavity α = exp(-B D_X)."""
        reach = self.radius * self.feature_bound
        return jnp.minimum(1 / (8 * reach), jnp.exp(-reach)) / 2


def _bounds(radius: ArrayLike, feature_bound: ArrayLike) -> tuple[Array, Array]:
    return checks.positive("radius", radius), checks.positive("feature_bound", feature_bound)


@node
class ONS(Bounded[Gaussian]):
    """The state's P is A⁻¹/γ, which stays in range however small γ is."""

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        return Prior(jnp.zeros((), dtype), 4 * self.gamma * self.radius**2).gaussian((dim,))

    def step(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        g = weight * LOGISTIC.gradient(state.theta, x, target)
        state = state.absorb(g, self.gamma, -jnp.ones_like(weight))
        return held_in_ball(state, self.radius, weight != 0)


def ons(radius: ArrayLike = 10.0, feature_bound: ArrayLike = 1.0) -> Learner:
    """The Online Newton Step (Hazan, Agarwal and Kale 2007), with the exact projection.

    From A = I/(2γB)², with g the loss's gradient: A ← A + ggᵀ and θ ← Π(θ - A⁻¹g/γ), where Π
    projects on the ball in the norm of A, and γ = ½ min(1/(8 B D_X), exp(-B D_X)).

    Args:
        radius: B, the radius of the ball.
        feature_bound: D_X, a bound on |x|.
    """
    return ONS(*_bounds(radius, feature_bound))


@node
class Surrogate:
    """θ, and the sum θᵀAθ/2 - bᵀθ of the quadratic surrogates."""

    theta: Array
    quadratic: Array
    linear: Array


@node
class FTAL(Bounded[Surrogate]):
    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Surrogate:
        return Surrogate(jnp.zeros(dim, dtype), jnp.zeros((dim, dim), dtype), jnp.zeros(dim, dtype))

    def step(self, state: Surrogate, x: Array, target: Array, weight: Array) -> Surrogate:
        g = weight * LOGISTIC.gradient(state.theta, x, target)
        A = state.quadratic + self.gamma * jnp.outer(g, g)
        b = state.linear + (self.gamma * (g @ state.theta) - 1) * g
        return Surrogate(minimise_in_ball(A, b, self.radius), A, b)


def ftal(radius: ArrayLike = 10.0, feature_bound: ArrayLike = 1.0) -> Learner:
    """Follow The Approximate Leader (Hazan, Agarwal and Kale 2007). O(d³) a step.

    θ minimises Σ g_sᵀ(θ - θ_s) + (γ/2)(g_sᵀ(θ - θ_s))² over the ball. The arguments and γ are
    those of `ej.ons`.
    """
    return FTAL(*_bounds(radius, feature_bound))


@node
class AIOLI(Bounded[Gaussian]):
    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        return Prior(jnp.zeros((), dtype), self.radius**2 / 2).gaussian((dim,))

    def logit(self, state: Gaussian, x: Array) -> Array:
        mean, variance = state.logit_moments(x)
        return increasing_root(
            lambda z: z - mean + variance * jnp.tanh(z / 2), jnp.zeros_like(mean), mean
        )

    def step(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        z = self.logit(state, x)
        c = LOGISTIC.curvature(z) / (1 + self.radius * self.feature_bound)
        r = LOGISTIC.residual(z, target) + c * (z - state.theta @ x)
        return state.absorb(x, weight * c, weight * r)


def aioli(radius: ArrayLike = 10.0, feature_bound: ArrayLike = 1.0) -> Learner:
    """AIOLI (Jézéquel, Gaillard and Rudi, COLT 2020), with λ = 1/B², in Kalman form.

    It is improper: it predicts the root z of z = θᵀx - xᵀPx tanh(z/2), and not θᵀx. Its regret
    has no constant that is exponential in B. The arguments are those of `ej.ons`.
    """
    return AIOLI(*_bounds(radius, feature_bound))
