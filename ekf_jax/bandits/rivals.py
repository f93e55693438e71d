"""Published policies with confidence bounds, for |θ*| <= S and |x| <= 1. Their P is H⁻¹."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.bandits.on_learners import logits_and_deviations, surely
from ekf_jax.core import checks
from ekf_jax.core.pytree import node, static
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.wrappers.policy import Choice, Offer, Policy
from ekf_jax.numerics.arithmetic import safe_sqrt
from ekf_jax.numerics.ball import held_in_ball
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.gaussian import Gaussian


@node
class InBall(Learner[State]):
    parameter_bound: Array
    regularisation: Any

    family = LOGISTIC

    def moved(self, state: Gaussian, x: Array, w: Array, r: Array) -> Gaussian:
        """θ + A⁻¹x r for A = H + w x xᵀ, projected on the ball in the norm of A. H stays."""
        new = held_in_ball(state.absorb(x, w, r), self.parameter_bound, r != 0)
        return dataclasses.replace(state, mean=new.mean)

    def curved(self, state: Gaussian, x: Array, weight: Array) -> Gaussian:
        """Add a row's curvature at the present θ: H ← H + σ′(θᵀx) x xᵀ."""
        w = weight * LOGISTIC.curvature(state.theta @ x)
        return state.absorb(x, w, jnp.zeros_like(w))


def _first(regularisation: Array, dim: int) -> Gaussian:
    return Prior(jnp.zeros_like(regularisation), 1 / regularisation).gaussian((dim,))


def _delta(delta: ArrayLike) -> Array:
    return checks.within("delta", delta, "(0, 1]")


@node
class MirrorDescent(InBall[Gaussian]):
    def constants(self, d: int) -> tuple[Array, Array, Array]:
        """The constants S, η and λ, for d features."""
        S, eta = self.parameter_bound, 1 + self.parameter_bound
        by_theory = jnp.maximum(14 * d * eta, 1.5 * eta * S)
        return S, eta, by_theory if self.regularisation is None else self.regularisation

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        return _first(self.constants(dim)[2], dim)

    def step(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        z, eta = state.theta @ x, weight * self.constants(len(x))[1]
        w, r = eta * LOGISTIC.curvature(z), eta * LOGISTIC.residual(z, target)
        return self.curved(self.moved(state, x, w, r), x, weight)


@node
class GLBOMD(Policy):
    delta: Array

    def pick(self, learner: MirrorDescent, state: Gaussian, offer: Offer) -> Choice:
        d, t = len(state.theta), offer.round
        S, eta, lam = learner.constants(d)
        beta_squared = 4 * lam * S**2 - 2 * eta * jnp.log(self.delta)
        beta_squared += d * (6 * eta**2 + eta) * jnp.log1p(t / (4 * lam))
        logits, deviations = logits_and_deviations(state, offer)
        return surely(offer, logits + jnp.sqrt(beta_squared) * deviations)


def glb_omd(
    parameter_bound: ArrayLike, regularisation: ArrayLike | None = None, *, delta: ArrayLike = 0.05
) -> Policy:
    """GLB-OMD (Zhang, Xu, Zhao and Sugiyama, NeurIPS 2025): online mirror descent, and optimism.

    With η = 1 + S, H = λI at first, and Π the projection on the ball in the norm of A:

        A = H + η σ′(θᵀx) x xᵀ
        θ ← Π(θ + η (y - σ(θᵀx)) A⁻¹x)
        H ← H + σ′(θᵀx) x xᵀ, at the new θ

    In round t it plays the largest θᵀx + β √(xᵀH⁻¹x), where
    β² = 4λS² + 2η ln(1/δ) + d (6η² + η) ln(1 + t/4λ). That radius is taken from a third party's
    notes on the paper. With another λ than the default, the paper's guarantee is lost.

    Args:
        parameter_bound: S, a bound on |θ*|.
        regularisation: λ. By default that of the paper's Theorem 1, max(14 d η, 1.5 η S).
        delta: δ, the chance that the bound may fail.
    """
    lam = None if regularisation is None else checks.positive("regularisation", regularisation)
    learner = MirrorDescent(checks.positive("parameter_bound", parameter_bound), lam)
    return GLBOMD(learner, _delta(delta))


@node
class ProximalState(Gaussian):
    """ECOLog's belief, and `slack`: the sum over the rounds that is the last term of β²."""

    slack: Array


@node
class Proximal(InBall[ProximalState]):
    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> ProximalState:
        first = _first(self.regularisation, dim)
        return ProximalState(first.mean, first.form, jnp.zeros((), dtype))

    def _solved(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        w, r = LOGISTIC.terms_at_the_mode(*state.logit_moments(x), target, weight)
        return self.moved(state, x, weight * w, weight * r)

    def step(self, state: ProximalState, x: Array, target: Array, weight: Array) -> ProximalState:
        new = self._solved(state, x, target, weight)
        bar = self._solved(new, x, jnp.full_like(target, 0.5), 2 * weight)
        z, gap = new.theta @ x, new.theta - bar.theta
        excess = weight * LOGISTIC.excess(bar.theta @ x, z, target)
        distance = safe_sqrt(gap @ jnp.linalg.solve(state.covariance, gap))
        slack = state.slack + 2 * (1 + self.parameter_bound) * excess - distance / 2
        new = self.curved(new, x, weight)
        return ProximalState(new.mean, new.form, slack)


@node
class ECOLog(Policy):
    delta: Array
    bonus: str = static()

    def pick(self, learner: Proximal, state: ProximalState, offer: Offer) -> Choice:
        S, lam, t = learner.parameter_bound, learner.regularisation, offer.round
        nu = 2 * jnp.log(2 * jnp.sqrt(1 + t / (4 * lam)) / self.delta)
        beta_squared = 2 * lam * S**2 + (1 + S) ** 2 * (lam / 2 + nu) / jnp.sqrt(lam) + state.slack
        logits, deviations = logits_and_deviations(state, offer)
        means = logits if self.bonus == "inside" else LOGISTIC.mean(logits)
        return surely(offer, means + jnp.sqrt(beta_squared) * deviations)


def ecolog(
    parameter_bound: ArrayLike,
    regularisation: ArrayLike = 5.0,
    *,
    delta: ArrayLike = 0.05,
    bonus: str = "outside",
) -> Policy:
    """ECOLog (Faury, Abeille, Jun and Calauzènes, AISTATS 2022), as in its public code.

    It is an iterated EKF held in the ball. With the row's loss ℓ, and H = λI at first:

        θ⁺ minimises ½|· - θ|²_H + ℓ
        θ̄ minimises ½|· - θ⁺|²_H + the losses of both labels
        H ← H + σ′(xᵀθ⁺) x xᵀ

    With ν = 2 ln(2 √(1 + t/4λ) / δ), the bonus of an arm is β √(xᵀH⁻¹x), where
    β² = 2λS² + (1 + S)² (√λ/2 + ν/√λ) + Σ [2 (1 + S) (ℓ(θ̄) - ℓ(θ⁺)) - ½|θ⁺ - θ̄|_H].

    That code takes a few projected gradient steps for each minimum. Here it is exact inside the
    ball, and otherwise projected on it in the norm of its Hessian. That code also stops if
    σ′(xᵀθ̄) exceeds 2 σ′(xᵀθ⁺), and this goes on.

    Args:
        parameter_bound: S, a bound on |θ*|.
        regularisation: λ. The authors' code has 1. The default of 5 is from one commit of a fork,
            Lee, Yun and Jun's `logistic_bandit`, whose stored curves it reproduces.
        delta: δ, the chance that the bound may fail.
        bonus: Added "outside" the sigmoid, as in that code; or "inside",
            which is optimism over the confidence set, and loses far less.
    """
    learner = Proximal(
        checks.positive("parameter_bound", parameter_bound),
        checks.positive("regularisation", regularisation),
    )
    return ECOLog(learner, _delta(delta), checks.choice("bonus", bonus, ("outside", "inside")))
