"""The EKF for large d: the same recursion, a block of rows at a time.

Within a block the filter runs on the rows' logits and their Gram matrix X P Xᵀ, so that P is
touched by only two matrix products. It is exact up to rounding.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.arithmetic import Sum
from ekf_jax.core.covariance import Dense
from ekf_jax.core.families import Custom, Family
from ekf_jax.core.gaussian import Gaussian, gain_ratio
from ekf_jax.drivers.rows import Rows, frugal_scan
from ekf_jax.learners.ekf import EKF
from ekf_jax.learners.protocol import Learner

MIN_DIM = 40


def applies(learner: Learner, state: Any, dim: int, steps: int) -> bool:
    family = learner.family
    plain = isinstance(learner, EKF) and not (learner.drifts or family.shape or family.steep)
    dense = plain and isinstance(state.form, Dense) and state.mean.error is None
    return dense and not isinstance(family, Custom) and dim >= MIN_DIM and steps >= 8


def _row(fixed: Any, i: Array, carry: Any) -> Any:
    """Absorb row i. The rows of `gram` before i, and their logits, stay as their own step saw them."""
    (family, targets, weights), (logits, gram, shrinks, steps) = fixed, carry

    def at(a: Array) -> Array:
        return lax.dynamic_index_in_dim(a, i, keepdims=False)

    logit, column, index = at(logits), at(gram), jnp.arange(len(gram), dtype=i.dtype)
    w, r = at(weights) * family.curvature(logit), at(weights) * family.residual(logit, at(targets))
    ratio, later = gain_ratio(w, at(column), Dense.reach), index > i
    return (
        jnp.where(later, logits + column * (r * ratio), logits),
        gram - jnp.outer(jnp.where(later, column * (w * ratio), 0), column),
        jnp.where(index == i, w * ratio, shrinks),
        jnp.where(index == i, r * ratio, steps),
    )


def _block(
    family: Family, repeat: Callable[..., Any], state: Gaussian, rows: Rows
) -> tuple[Gaussian, Array]:
    X, targets, weights = rows.observed(family)
    U, zeros = X @ state.covariance, jnp.zeros_like(weights)
    start = X @ state.theta, U @ X.T, zeros, zeros
    logits, gram, shrinks, steps = repeat(0, len(X), _row, (family, targets, weights), start)
    # Row i of V is P x_i, with P as it was at step i.
    V = jax.scipy.linalg.solve_triangular(gram.T * shrinks[None], U, lower=True, unit_diagonal=True)
    P = state.covariance - (V * shrinks[:, None]).T @ V
    return Gaussian(state.mean.add(steps @ V), Dense(Sum((P + P.T) / 2))), logits


def scan(
    learner: Learner, state: Gaussian, rows: Rows, repeat: Callable[..., Any], copies: int
) -> tuple[Gaussian, Array]:
    """`repeat` is the loop over a block's rows: one of those in `xla.kernel`."""
    steps, dim = rows.X.shape
    length = min(32 if dim < 256 else 64, steps)
    whole, block = steps - steps % length, functools.partial(_block, learner.family, repeat)
    blocks = jax.tree.map(lambda a: a[:whole].reshape(-1, length, *a.shape[1:]), rows)
    state, logits = frugal_scan(block, state, blocks, copies * length)
    if whole == steps:
        return state, logits.ravel()
    state, rest = block(state, jax.tree.map(lambda a: a[whole:], rows))
    return state, jnp.concatenate([logits.ravel(), rest])
