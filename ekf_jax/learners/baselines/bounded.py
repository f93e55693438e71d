"""Second-order rivals that must be told a radius B for θ and a bound D_X on |x|."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import added, node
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

    def gamma_or(self, given: Array | None) -> Array:
        """The γ that is given; or else ½ min(1/(8GB), α), with G = D_X and α = exp(-B D_X)."""
        reach = self.radius * self.feature_bound
        return jnp.minimum(1 / (8 * reach), jnp.exp(-reach)) / 2 if given is None else given


def _checked(radius: ArrayLike, feature_bound: ArrayLike, **constants: ArrayLike | None) -> Any:
    """The arguments in their order. A constant of None is left to the theory."""
    bounds = checks.positive("radius", radius), checks.positive("feature_bound", feature_bound)
    return *bounds, *(c if c is None else checks.positive(name, c) for name, c in constants.items())


@node
class ONS(Bounded[Gaussian]):
    """The state's P is A⁻¹/γ, which stays in range however small γ is."""

    given_gamma: Array | None = added(default=None)
    regularisation: Array | None = added(default=None)

    @property
    def gamma(self) -> Array:
        return self.gamma_or(self.given_gamma)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        if self.regularisation is None:
            variance = 4 * self.gamma * self.radius**2
        else:
            variance = 1 / (self.gamma * self.regularisation)
        return Prior(jnp.zeros((), dtype), variance).gaussian((dim,))

    def step(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        g = weight * LOGISTIC.gradient(state.theta, x, target)
        state = state.absorb(g, self.gamma, -jnp.ones_like(weight))
        return held_in_ball(state, self.radius, weight != 0)


def ons(
    radius: ArrayLike = 10.0,
    feature_bound: ArrayLike = 1.0,
    *,
    gamma: ArrayLike | None = None,
    regularisation: ArrayLike | None = None,
) -> Learner:
    """The Online Newton Step (Hazan, Agarwal and Kale 2007), with the exact projection.

    From A = εI, with g the loss's gradient: A ← A + ggᵀ and θ ← Π(θ - A⁻¹g/γ), where Π projects
    on the ball in the norm of A. The default constants are those of its theory, and are timid.

    Args:
        radius: B, the radius of the ball.
        feature_bound: D_X, a bound on |x|. Only the default γ depends on it.
        gamma: γ; by default ½ min(1/(8 B D_X), exp(-B D_X)).
        regularisation: ε; by default 1/(2γB)².
    """
    return ONS(*_checked(radius, feature_bound, gamma=gamma, regularisation=regularisation))


@node
class Surrogate:
    """θ, and the sum θᵀAθ/2 - bᵀθ of the quadratic surrogates."""

    theta: Array
    quadratic: Array
    linear: Array


@node
class FTAL(Bounded[Surrogate]):
    given_gamma: Array | None = added(default=None)

    @property
    def gamma(self) -> Array:
        return self.gamma_or(self.given_gamma)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Surrogate:
        return Surrogate(jnp.zeros(dim, dtype), jnp.zeros((dim, dim), dtype), jnp.zeros(dim, dtype))

    def step(self, state: Surrogate, x: Array, target: Array, weight: Array) -> Surrogate:
        g = weight * LOGISTIC.gradient(state.theta, x, target)
        A = state.quadratic + self.gamma * jnp.outer(g, g)
        b = state.linear + (self.gamma * (g @ state.theta) - 1) * g
        return Surrogate(minimise_in_ball(A, b, self.radius), A, b)


def ftal(
    radius: ArrayLike = 10.0, feature_bound: ArrayLike = 1.0, *, gamma: ArrayLike | None = None
) -> Learner:
    """Follow The Approximate Leader (Hazan, Agarwal and Kale 2007). O(d³) a step.

    θ minimises Σ g_sᵀ(θ - θ_s) + (γ/2)(g_sᵀ(θ - θ_s))² over the ball. The arguments are those
    of `ej.ons`.
    """
    return FTAL(*_checked(radius, feature_bound, gamma=gamma))


@node
class AIOLI(Bounded[Gaussian]):
    regularisation: Array | None = added(default=None)
    curvature: Array | None = added(default=None)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        spread = self.radius**2 if self.regularisation is None else 1 / self.regularisation
        return Prior(jnp.zeros((), dtype), spread / 2).gaussian((dim,))

    def logit(self, state: Gaussian, x: Array) -> Array:
        mean, variance = state.logit_moments(x)
        return increasing_root(
            lambda z: z - mean + variance * jnp.tanh(z / 2), jnp.zeros_like(mean), mean
        )

    def step(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        z = self.logit(state, x)
        if self.curvature is None:
            c = LOGISTIC.curvature(z) / (1 + self.radius * self.feature_bound)
        else:
            c = LOGISTIC.curvature(z) * self.curvature
        r = LOGISTIC.residual(z, target) + c * (z - state.theta @ x)
        return state.absorb(x, weight * c, weight * r)


def aioli(
    radius: ArrayLike = 10.0,
    feature_bound: ArrayLike = 1.0,
    *,
    regularisation: ArrayLike | None = None,
    curvature: ArrayLike | None = None,
) -> Learner:
    """AIOLI (Jézéquel, Gaillard and Rudi, COLT 2020), in Kalman form.

    It is improper: it predicts the root z of z = θᵀx - xᵀPx tanh(z/2), and not θᵀx. Its regret
    has no constant that is exponential in B.

    Args:
        radius: B, the radius of the ball that its theory competes with. θ is not held in it.
        feature_bound: D_X, a bound on |x|. Only the two defaults depend on B and D_X.
        regularisation: λ, of the penalty λ|θ|²; by default 1/B².
        curvature: The share of each row's curvature that it keeps; by default 1/(1 + B D_X).
    """
    constants = {"regularisation": regularisation, "curvature": curvature}
    return AIOLI(*_checked(radius, feature_bound, **constants))
