"""The total loss of the exact Bayesian mixture: -ln ∫ Π p(yₜ | xₜ, θ) N(θ; θ₁, P₁) dθ.

The integral is found by importance sampling. The draws come from Laplace's approximation at first.
On nearly separable rows that is far from the posterior, so it is refitted to the weighted draws.
They come in mirrored pairs, which share most of their work, and whose errors partly cancel.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.pytree import select
from ekf_jax.core.varying import varying_like, varying_together
from ekf_jax.numerics.arithmetic import full_precision, symmetric
from ekf_jax.numerics.families import Logistic
from ekf_jax.numerics.history import History, excess_term, mirrored_excess_term
from ekf_jax.numerics.newton import Objective, minimise
from ekf_jax.numerics.noise import normal, uniforms

# Draws at a time. The first few pairs come from Student's t with 4 degrees of freedom, and the rest
# from a Gaussian. The t's tails are heavier than any posterior's, which keeps the weights bounded.
# One batch is enough for `_TRUSTED_DRAWS` if the posterior is nearly Gaussian.
BATCH, _PAIRS, _FROM_T = 448, 224, 14
# A checkpoint may take this many draws times rows, within these limits on its batches.
_WORK, _FEWEST_BATCHES, _MOST_BATCHES = 2**29, 40, 640
# With fewer effective draws, the error is over 0.05, and its own estimate is unreliable.
_TRUSTED_DRAWS = 400
# The proposal is refitted while less than this share of its draws is effective.
_GOOD_SHARE = 0.7
# For refitting, this many of a batch's largest weights are made equal, so that no draw rules it.
_LEVELLED = 24
# Up to this many rows, the rounding of `mirrored_excess_term` is far below the sampling error.
_MOST_MIRRORED = 2**20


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
    height: Array  # The loss at the centre, less that at the mode.


class _Tally(NamedTuple):
    """Sums over weighted draws of ε. The weights are in units of exp(log_unit)."""

    log_unit: Array
    draws: Array
    weight: Array
    squared_weight: Array
    weight_from_t: Array
    squared_pair_weight: Array
    first_moment: Array
    second_moment: Array

    @classmethod
    def empty(cls, like: Array) -> "_Tally":
        zero, vector = jnp.zeros((), like.dtype), jnp.zeros_like(like)
        return cls(zero - jnp.inf, zero, zero, zero, zero, zero, vector, jnp.outer(vector, vector))

    def add(self, log_weights: Array, points: Array) -> "_Tally":
        """Add a batch. The weights are those of the points, and then of their mirror images."""
        log_unit = jnp.maximum(self.log_unit, log_weights.max())
        old, w = jnp.exp(self.log_unit - log_unit), jnp.exp(log_weights - log_unit)
        pairs = w[:_PAIRS] + w[_PAIRS:]
        return _Tally(
            log_unit,
            self.draws + BATCH,
            old * self.weight + w.sum(),
            old**2 * self.squared_weight + w @ w,
            old * self.weight_from_t + pairs[:_FROM_T].sum(),
            old**2 * self.squared_pair_weight + pairs @ pairs,
            old * self.first_moment + points @ (w[:_PAIRS] - w[_PAIRS:]),
            old * self.second_moment + jnp.inner(points * pairs[None], points),
        )

    @property
    def effective(self) -> Array:
        return self.weight**2 / self.squared_weight

    @property
    def error(self) -> Array:
        """The standard error of the logarithm of the mean weight.

        The pairs are independent, and each of the two laws gives a fixed number of them. The t's
        are few, so one more is counted that lies far out, where the weight is 0.
        """
        share, batches = self.weight_from_t / self.weight, self.draws / BATCH
        of_means = (share**2 / _FROM_T + (1 - share) ** 2 / (_PAIRS - _FROM_T)) / batches
        seen = jnp.maximum(self.squared_pair_weight / self.weight**2 - of_means, 0)
        return jnp.sqrt(seen + (2 / self.draws) ** 2)

    def moments(self) -> tuple[Array, Array]:
        mean = self.first_moment / self.weight
        return mean, self.second_moment / self.weight - jnp.outer(mean, mean)


def _standard_draws(seed: Array, batch: Array, like: Array) -> tuple[Array, Array]:
    """A column ε for each pair of a batch, and the logarithm of its density over (2π)^(-d/2)."""
    size, dtype, share = len(like), like.dtype, _FROM_T / _PAIRS
    # Over its 4 degrees of freedom, a χ² is the mean of two exponentials.
    exponentials = -jnp.log(uniforms(seed, 3 * batch, 2 * _FROM_T).astype(dtype))
    stretch = lax.rsqrt(exponentials.reshape(2, -1).mean(0))
    stretch = jnp.concatenate([stretch, jnp.ones(_PAIRS - _FROM_T, dtype)])
    # What a loop gives is stored. Otherwise the normals would be computed again for each use.
    halves = 3 * batch + jnp.array([1, 2], jnp.int32)
    normals = lax.map(lambda half: normal(uniforms(seed, half, size * _PAIRS // 2)), halves)
    points = normals.astype(dtype).reshape(size, _PAIRS) * stretch[None]
    squared, power = (points**2).sum(0), 2 + size / 2
    student = math.lgamma(power) - size / 2 * math.log(2) - power * jnp.log1p(squared / 4)
    return points, jnp.logaddexp(math.log1p(-share) - squared / 2, math.log(share) + student)


def _levelled(log_weights: Array) -> Array:
    """A batch's weights, levelled unless they are even enough already, and with a sum of 1."""
    w = jax.nn.softmax(log_weights)
    is_even = _GOOD_SHARE * BATCH * (w @ w) <= 1
    level = lax.cond(is_even, jnp.max, lambda a: jnp.sort(a)[-_LEVELLED], log_weights)
    return jax.nn.log_softmax(jnp.minimum(log_weights, level))


def _above(objective: Objective, mode: Array, thetas: Array, rows: Array) -> Array:
    """The loss of so many rows at each column θ, less that at the mode. No digits cancel."""

    def one(theta: Array) -> Array:
        parameters = objective.family, theta.reshape(mode.shape), mode
        return objective.history.total(excess_term, parameters, rows)

    return jax.vmap(one, 1)(thetas)


def _heights(objective: Objective, mode: Array, proposal: _Proposal, points: Array) -> Array:
    """The objective less its least value, at the points' θ and then at their mirror images."""
    moves, rows = proposal.root @ points, objective.rows
    thetas = proposal.centre[:, None] + jnp.concatenate([moves, -moves], 1)
    centre = proposal.centre.reshape(mode.shape)
    odd = objective.pull(centre).ravel() @ moves
    even = (objective.precision @ moves * moves).sum(0) / 2
    penalties = jnp.concatenate([even + odd, even - odd])
    penalties += objective.penalty(centre) - objective.penalty(mode)
    if not isinstance(objective.family, Logistic):
        return penalties + _above(objective, mode, thetas, rows)
    is_few = rows <= _MOST_MIRRORED
    parameters = proposal.centre, moves
    quick = objective.history.total(mirrored_excess_term, parameters, jnp.where(is_few, rows, 0))
    is_right = is_few & jnp.isfinite(quick).all()
    safe = _above(objective, mode, thetas, jnp.where(is_right, 0, rows))
    return penalties + jnp.where(is_right, proposal.height + quick, safe)


def _refitted(proposal: _Proposal, exact: _Tally, levelled: _Tally) -> _Proposal:
    """The proposal moved towards the draws' moments, as far as those can be trusted.

    Its height is left to the caller.
    """
    size = len(proposal.centre)
    tally = select(exact.effective > 10 * size + size**2, exact, levelled)
    (mean, covariance), count = tally.moments(), tally.effective
    trust = count / (count + size**2 / 2)
    blend = trust * covariance + (1 - trust) * jnp.eye(size, dtype=mean.dtype)
    factor = jnp.linalg.cholesky(blend)
    return proposal._replace(
        centre=proposal.centre + proposal.root @ mean * (count / (count + size)),
        root=proposal.root @ factor,
        log_volume=proposal.log_volume + _log_det(factor),
    )


def _log_det(triangle: Array) -> Array:
    return jnp.log(jnp.diagonal(triangle)).sum()


def _laplace(objective: Objective, mode: Array) -> _Proposal:
    factor = jnp.linalg.cholesky(objective.hessian(mode))
    identity = jnp.eye(mode.size, dtype=mode.dtype)
    root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T
    return _Proposal(mode.ravel(), root, -_log_det(factor), jnp.zeros((), mode.dtype))


class _Sampler(NamedTuple):
    batches: Array
    review: Array  # The batch at which the proposal is next judged.
    proposal: _Proposal
    exact: _Tally
    levelled: _Tally


@full_precision
def evidence(
    objective: Objective, in_short_blocks: History, start: Array, seed: Array, aim: Array
) -> Evidence:
    """Estimate the integral for the objective's rows and prior, to a standard error of `aim`.

    The search for the mode begins at `start`. `seed` is the two words of a random key. The draws
    read `in_short_blocks`, which has the same rows as the objective.
    """
    objective, in_short_blocks = varying_together((objective, in_short_blocks))
    for_draws = objective._replace(history=in_short_blocks)
    mode, converged = minimise(objective, start)
    rows = jnp.maximum(objective.rows, 1)
    budget = jnp.clip(_WORK // BATCH // rows, _FEWEST_BATCHES, _MOST_BATCHES)
    empty = varying_like(mode, _Tally.empty(mode.ravel()))

    def refitted(sampler: _Sampler) -> _Sampler:
        proposal = _refitted(sampler.proposal, sampler.exact, sampler.levelled)
        height = _above(objective, mode, proposal.centre[:, None], objective.rows)[0]
        return sampler._replace(
            proposal=proposal._replace(height=height), exact=empty, levelled=empty
        )

    def draw(sampler: _Sampler) -> _Sampler:
        batches, review, _, exact, _ = sampler
        # Refitting discards the draws so far, so half of the budget is left for the last proposal.
        is_poor = (exact.effective < _GOOD_SHARE * exact.draws) & (2 * batches <= budget)
        sampler = lax.cond((batches == review) & is_poor, refitted, lambda same: same, sampler)
        review = jnp.where(batches == review, batches + batches // 3 + 1, review)
        _, _, proposal, exact, levelled = sampler
        points, log_density = _standard_draws(seed, batches, proposal.centre)
        heights = _heights(for_draws, mode, proposal, points)
        log_weights = proposal.log_volume - heights - jnp.tile(log_density, 2)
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
