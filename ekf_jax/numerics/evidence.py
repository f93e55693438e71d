"""The total loss of the exact Bayesian mixture: -ln ∫ Π p(yₜ | xₜ, θ) N(θ; θ₁, P₁) dθ.

The integral is found by importance sampling. The draws come from Laplace's approximation at first.
On nearly separable rows that is far from the posterior, so it is refitted to the weighted draws.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.pytree import select
from ekf_jax.core.varying import varying_like, varying_together
from ekf_jax.numerics.arithmetic import full_precision, symmetric
from ekf_jax.numerics.history import excess_term
from ekf_jax.numerics.newton import Objective, minimise
from ekf_jax.numerics.noise import default_draws

# Draws at a time. Some come from Student's t with 4 degrees of freedom, and the rest from a
# Gaussian. The t's tails are heavier than any posterior's, which keeps the weights bounded.
BATCH, _FROM_T = 256, 16
# A checkpoint may take this many draws times rows, within these limits on its batches.
_WORK, _FEWEST_BATCHES, _MOST_BATCHES = 2**29, 64, 1024
# With fewer effective draws, the error is over 0.05, and its own estimate is unreliable.
_TRUSTED_DRAWS = 400
# The proposal is refitted while less than this share of its draws is effective.
_GOOD_SHARE = 0.7
# For refitting, this many of a batch's largest weights are made equal, so that no draw rules it.
_LEVELLED = 16


class Evidence(NamedTuple):
    """The estimate of the integral, and what the same draws tell of the posterior.

    Attributes:
        loss: Minus the logarithm of the integral.
        standard_error: The Monte Carlo error of `loss`.
        effective_draws: (Σw)²/Σw², of the weights w.
        trusted: Whether the mode was found, and enough draws were effective.
        mode: The posterior's mode.
        mean: The posterior's mean, estimated from the same draws.
        covariance: Its covariance likewise, over θ flattened.
    """

    loss: Array
    standard_error: Array
    effective_draws: Array
    trusted: Array
    mode: Array
    mean: Array
    covariance: Array


class _Proposal(NamedTuple):
    """The law from which θ is drawn: θ = centre + root ε, for a standard ε."""

    centre: Array
    root: Array
    log_volume: Array  # ln det root


class _Tally(NamedTuple):
    """Sums over weighted draws of ε. The weights are in units of exp(log_unit)."""

    log_unit: Array
    draws: Array
    weight: Array
    squared_weight: Array
    first_moment: Array
    second_moment: Array

    @classmethod
    def empty(cls, like: Array) -> "_Tally":
        zero, vector = jnp.zeros((), like.dtype), jnp.zeros_like(like)
        return cls(zero - jnp.inf, zero, zero, zero, vector, jnp.outer(vector, vector))

    def add(self, log_weights: Array, points: Array) -> "_Tally":
        log_unit = jnp.maximum(self.log_unit, log_weights.max())
        old, w = jnp.exp(self.log_unit - log_unit), jnp.exp(log_weights - log_unit)
        return _Tally(
            log_unit,
            self.draws + len(w),
            old * self.weight + w.sum(),
            old**2 * self.squared_weight + w @ w,
            old * self.first_moment + w @ points,
            old * self.second_moment + points.T @ (w[:, None] * points),
        )

    @property
    def effective(self) -> Array:
        return self.weight**2 / self.squared_weight

    @property
    def error(self) -> Array:
        """The standard error of the logarithm of the mean weight."""
        return jnp.sqrt(jnp.maximum(1 / self.effective - 1 / self.draws, 0))

    def moments(self) -> tuple[Array, Array]:
        mean = self.first_moment / self.weight
        return mean, self.second_moment / self.weight - jnp.outer(mean, mean)


@default_draws()
def _standard_draws(key: Array, like: Array) -> tuple[Array, Array]:
    """A batch of ε, and the logarithm of its density over (2π)^(-d/2)."""
    size, dtype, share = len(like), like.dtype, _FROM_T / BATCH
    first, second = jax.random.split(key)
    # Over its 4 degrees of freedom, a χ² is the mean of two exponentials.
    stretch = lax.rsqrt(jax.random.exponential(second, (_FROM_T, 2), dtype).mean(1))
    stretch = jnp.concatenate([stretch, jnp.ones(BATCH - _FROM_T, dtype)])
    points = stretch[:, None] * jax.random.normal(first, (BATCH, size), dtype)
    squared, power = (points**2).sum(1), 2 + size / 2
    student = math.lgamma(power) - size / 2 * math.log(2) - power * jnp.log1p(squared / 4)
    return points, jnp.logaddexp(math.log1p(-share) - squared / 2, math.log(share) + student)


def _levelled(log_weights: Array) -> Array:
    level = jnp.sort(log_weights)[-_LEVELLED]
    return jax.nn.log_softmax(jnp.minimum(log_weights, level))


def _refitted(proposal: _Proposal, exact: _Tally, levelled: _Tally) -> _Proposal:
    """The proposal moved towards the draws' moments, as far as those can be trusted."""
    size = len(proposal.centre)
    tally = select(exact.effective > 10 * size + size**2, exact, levelled)
    (mean, covariance), count = tally.moments(), tally.effective
    trust = count / (count + size**2 / 2)
    blend = trust * covariance + (1 - trust) * jnp.eye(size, dtype=mean.dtype)
    factor = jnp.linalg.cholesky(blend)
    return _Proposal(
        proposal.centre + proposal.root @ mean * (count / (count + size)),
        proposal.root @ factor,
        proposal.log_volume + _log_det(factor),
    )


def _log_det(triangle: Array) -> Array:
    return jnp.log(jnp.diagonal(triangle)).sum()


def _laplace(objective: Objective, mode: Array) -> _Proposal:
    factor = jnp.linalg.cholesky(objective.hessian(mode))
    identity = jnp.eye(mode.size, dtype=mode.dtype)
    root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T
    return _Proposal(mode.ravel(), root, -_log_det(factor))


class _Sampler(NamedTuple):
    batches: Array
    review: Array  # The batch at which the proposal is next judged.
    proposal: _Proposal
    exact: _Tally
    levelled: _Tally


@full_precision
def evidence(objective: Objective, start: Array, key: Array, aim: Array) -> Evidence:
    """Estimate the integral for the objective's rows and prior, to a standard error of `aim`.

    The search for the mode begins at `start`.
    """
    objective = varying_together(objective)
    mode, converged = minimise(objective, start)
    rows = jnp.maximum(objective.rows, 1)
    budget = jnp.clip(_WORK // BATCH // rows, _FEWEST_BATCHES, _MOST_BATCHES)
    empty = varying_like(mode, _Tally.empty(mode.ravel()))

    def above_the_least(theta: Array) -> Array:
        """The objective less its least value, row by row so that no digits cancel."""
        theta = theta.reshape(mode.shape)
        lost = objective.history.total(excess_term, (objective.family, theta, mode), objective.rows)
        return lost + objective.penalty(theta) - objective.penalty(mode)

    def reviewed(sampler: _Sampler) -> _Sampler:
        batches, _, proposal, exact, levelled = sampler
        kept = sampler._replace(review=batches + batches // 3 + 1)
        fresh = _Sampler(batches, kept.review, _refitted(proposal, exact, levelled), empty, empty)
        # Refitting discards the draws so far, so half of the budget is left for the last proposal.
        is_poor = (exact.effective < _GOOD_SHARE * exact.draws) & (2 * batches <= budget)
        return select(is_poor, fresh, kept)

    def draw(sampler: _Sampler) -> _Sampler:
        sampler = lax.cond(sampler.batches == sampler.review, reviewed, lambda same: same, sampler)
        batches, review, proposal, exact, levelled = sampler
        points, log_density = _standard_draws(jax.random.fold_in(key, batches), proposal.centre)
        thetas = proposal.centre[None] + points @ proposal.root.T
        log_weights = proposal.log_volume - jax.vmap(above_the_least)(thetas) - log_density
        tallies = exact.add(log_weights, points), levelled.add(_levelled(log_weights), points)
        return _Sampler(batches + 1, review, proposal, *tallies)

    def goes_on(sampler: _Sampler) -> Array:
        exact = sampler.exact
        is_rough = (exact.error > aim) | (exact.effective < _TRUSTED_DRAWS)  # NaN is neither.
        return (sampler.batches == 0) | (converged & is_rough & (sampler.batches < budget))

    first = _Sampler(jnp.int32(0), jnp.int32(1), _laplace(objective, mode), empty, empty)
    _, _, proposal, exact, _ = lax.while_loop(goes_on, draw, varying_like(mode, first))
    log_mean_weight = exact.log_unit + jnp.log(exact.weight / exact.draws)
    log_prior_volume = -_log_det(jnp.linalg.cholesky(objective.precision))
    loss, (mean, covariance) = objective.value(mode) + log_prior_volume, exact.moments()
    return Evidence(
        loss - log_mean_weight,
        exact.error,
        exact.effective,
        converged & (exact.effective >= _TRUSTED_DRAWS) & jnp.isfinite(loss),
        mode,
        (proposal.centre + proposal.root @ mean).reshape(mode.shape),
        symmetric(proposal.root @ covariance @ proposal.root.T),
    )
