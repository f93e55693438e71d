"""Policies that choose by the predictions or the posterior of a learner."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.kalman.filter import Filter
from ekf_jax.learners.wrappers.adaptor import as_learner
from ekf_jax.learners.wrappers.policy import Choice, Offer, Policy
from ekf_jax.numerics.arithmetic import safe_sqrt
from ekf_jax.numerics.covariance import LowRank
from ekf_jax.numerics.families import LOGISTIC, Logistic
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.noise import normal
from ekf_jax.uncertainty import posterior_of


def _logistic(learner: object) -> Learner:
    whole = as_learner(learner)
    if not isinstance(whole.family, Logistic):
        name = type(whole.family).__name__.lower()
        raise ValueError(f"a policy needs a learner of the logistic family, not the {name}")
    return whole


def _logits(learner: Learner, state: Any, offer: Offer) -> Array:
    return jax.vmap(learner.logit, (None, 0))(state, offer.arms)


def logits_and_deviations(state: Any, offer: Offer) -> tuple[Array, Array]:
    """The logit θᵀx of each arm, and its standard deviation √(xᵀPx)."""
    means, variances = jax.vmap(posterior_of(state).logit_moments)(offer.arms)
    return means, safe_sqrt(variances)


def surely(offer: Offer, scores: Array) -> Choice:
    """The arm of the highest score, with the chance 1."""
    return Choice(offer.best(scores), jnp.ones_like(offer.round))


@node
class Greedy(Policy):
    def pick(self, learner: Learner, state: Any, offer: Offer) -> Choice:
        if isinstance(learner, Filter):  # Its own prediction may hold a doubt against an arm.
            return surely(offer, offer.arms @ state.theta)
        return surely(offer, _logits(learner, state, offer))


def greedy(learner: object) -> Policy:
    """Play the arm of the highest logit, which for a filter is θᵀx; of equals, the first.

    It never explores, and so can stay with a poor arm for ever. It takes any learner.
    """
    return Greedy(_logistic(learner))


@node
class Thompson(Policy):
    def draws(self, count: int, dim: int) -> int:
        return dim

    def pick(self, learner: Learner, state: Any, offer: Offer) -> Choice:
        posterior = posterior_of(state)
        if isinstance(posterior, Gaussian) and not isinstance(posterior.form, LowRank):
            theta = posterior.theta + posterior.form.root_times(normal(offer.noise.uniform))
        else:  # It takes more random numbers than it has features, and so a key, which is slower.
            theta = posterior.sample(offer.noise.key, 1)[0]
        return Choice(offer.best(offer.arms @ theta))


def thompson(learner: object) -> Policy:
    """Thompson sampling: play the best arm for one draw of θ from the learner's posterior.

    The chance of a choice is not known. The learner must be a filter, `ej.auto`, a mixture of
    those, or one whose state has a `theta` and a `covariance`.
    """
    return Thompson(_logistic(learner))


@node
class UCB(Policy):
    width: Array

    def pick(self, learner: Learner, state: Any, offer: Offer) -> Choice:
        logits, deviations = logits_and_deviations(state, offer)
        return surely(offer, logits + self.width * deviations)


def ucb(learner: object, width: ArrayLike = 2.0) -> Policy:
    """Play the largest θᵀx + width √(xᵀPx): an upper credible bound on the logit.

    Unlike the published confidence bounds, the width does not grow with the rounds, and gives no
    guarantee. The learner is as for `thompson`.
    """
    return UCB(_logistic(learner), checks.within("width", width, "[0, inf)"))


@node
class InverseGap(Policy):
    rate: Array

    def draws(self, count: int, dim: int) -> int:
        return count

    def pick(self, learner: Learner, state: Any, offer: Offer) -> Choice:
        logits = _logits(learner, state, offer)
        f, best = LOGISTIC.mean(logits), offer.best(logits)
        K, gamma = offer.is_available.astype(f.dtype).sum(), self.rate * jnp.sqrt(offer.round)
        is_other = offer.is_available & ~offer.flags(best)
        p = jnp.where(is_other, 1 / (K + gamma * (offer.at(best, f) - f)), 0)
        p = jnp.where(is_other, p, 1 - p.sum())
        # Of exponential clocks with the rates p, each rings first with the chance p.
        arm = offer.best(jnp.log(offer.noise.uniform) / p)
        return Choice(arm, offer.at(arm, p))


def inverse_gap(learner: object, rate: ArrayLike = 10.0) -> Policy:
    """Inverse-gap weighting, as in SquareCB, on any learner.

    With K available arms, predicted chances f and the best arm b, each other arm a is played with
    the chance 1 / (K + γ (f(b) - f(a))), and b takes the rest. In round t, γ = rate √t: it
    grows, so that no horizon is needed.
    """
    return InverseGap(_logistic(learner), checks.within("rate", rate, "[0, inf)"))
