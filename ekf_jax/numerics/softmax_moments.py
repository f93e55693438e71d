"""The softmax likelihood under Gaussian logits: its mean, and an update that matches moments.

Only the gaps between logits matter. Each is divided by the factor by which its own variance would
flatten a sigmoid (MacKay's rule). A label is then read as a two-class outcome: its class has
beaten a blend of its rivals, in which each has the chance that it would have won instead.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax.core.varying import varying_like
from ekf_jax.numerics.arithmetic import diagonal, log_sum_exp, safe_sqrt
from ekf_jax.numerics.moments import matched_terms

# Its multiples spread round a circle as evenly as those of any angle can.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# Where pairs of directions stand in for the rivals, there is one for this many classes.
_CLASSES_A_PAIR = 10
# Lowers a logit so far that its class has no share, and stays finite for derivatives.
_ABSENT = 1e30
_POINTS, _POINTS_AT_A_TIME = 4096, 32


def flattening(variance: Array) -> Array:
    """The factor by which to divide a logit of this variance, for the mean of its sigmoid."""
    return jnp.sqrt(1 + math.pi / 8 * variance)


def gap_variances(covariance: Array) -> Array:
    """Var(z_i - z_j), for each pair of logits."""
    variances = diagonal(covariance)
    return jnp.maximum(variances[:, None] + variances[None] - 2 * covariance, 0)


def log_chances(mean: Array, gaps: Array, absent: Array | None = None) -> Array:
    """The log of E[softmax(z)] for each class, where `gaps` are the `gap_variances`.

    The class that is 1 in `absent` takes no part.
    """
    leads = (mean[:, None] - mean[None]) / flattening(gaps)
    if absent is None:
        return jax.nn.log_softmax(-log_sum_exp(leads))
    return jax.nn.log_softmax(-log_sum_exp(leads - _ABSENT * absent[:, None]) - _ABSENT * absent)


@functools.cache
def _even_normals(count: int) -> np.ndarray:
    """Fixed points that stand in for `count` independent normals, more evenly than draws would."""
    from scipy.stats import norm, qmc

    half = norm.ppf(qmc.Sobol(count, seed=0).random(_POINTS // 2) + 2.0**-31)
    return np.concatenate([half, -half]).reshape(-1, _POINTS_AT_A_TIME, count)


def mean_softmax(mean: Array, covariance: Array) -> Array:
    """E[softmax(z)], by quasi-Monte Carlo. It is far more exact than `log_chances`, and slower.

    A `covariance` that is one number is the variance of each of some independent logits.
    """
    if covariance.ndim:  # It may be singular, as when the logits sum to 0.
        limits = jnp.finfo(mean.dtype)
        jitter = 4 * limits.eps * diagonal(covariance).sum() + limits.eps**2
        root = jnp.linalg.cholesky(covariance + jitter * jnp.eye(len(mean), dtype=mean.dtype)).T
    else:
        root = safe_sqrt(covariance)

    def add(total: Array, normals: Array) -> tuple[Array, None]:
        return total + jax.nn.softmax(mean[None] + jnp.dot(normals, root)).sum(0), None

    points = jnp.asarray(_even_normals(len(mean)), mean.dtype)
    first = varying_like((mean, covariance), jnp.zeros_like(mean))
    return jax.lax.scan(add, first, points)[0] / _POINTS


class Terms(NamedTuple):
    """Rank-one updates along some directions among the logits: a row, a w and an r for each."""

    directions: Array
    w: Array
    r: Array


def matched_class_terms(mean: Array, gaps: Array, target: Array, turn: Array | None) -> Terms:
    """The update for the one-hot `target`: first against the blend, and then among the rivals.

    The rivals' curvature has a direction for each. With a `turn` that counts the rows, a few
    pairs of waves stand in for them: their phases differ from row to row, so that over the rows
    they add up to the same curvature.
    """
    log_shares = log_chances(mean, gaps, target)
    shares = jnp.exp(log_shares)
    lead = target - shares
    variance = jnp.maximum(-lead @ gaps @ lead / 2, 0)
    mixed = jnp.maximum(1 - shares @ shares, 1e-6)
    blend_flattening = flattening(shares @ gaps @ shares / mixed)
    # The rivals' log-sum-exp is the blend's logit plus the entropy of their shares.
    w, r = matched_terms(
        lead @ mean + blend_flattening * (shares @ log_shares), variance, jnp.ones_like(variance)
    )
    rivals, parts = jnp.eye(len(mean), dtype=mean.dtype) - shares[None], shares
    if turn is not None:
        pairs = -(-len(mean) // _CLASSES_A_PAIR)
        angles = (turn * pairs + jnp.arange(pairs, dtype=mean.dtype)) * _GOLDEN_ANGLE % math.tau
        phases = jnp.outer(angles, jnp.arange(len(mean), dtype=mean.dtype))
        waves = jnp.concatenate([jnp.cos(phases), jnp.sin(phases)]) * jnp.exp(log_shares / 2)[None]
        rivals, parts = waves @ rivals, jnp.full(2 * pairs, 1 / pairs, mean.dtype)
    curvatures = parts * (r / (1 + w * variance) / blend_flattening)
    return Terms(
        jnp.concatenate([lead[None], rivals]),
        jnp.concatenate([w[None], curvatures]),
        jnp.concatenate([r[None], jnp.zeros_like(parts)]),
    )
