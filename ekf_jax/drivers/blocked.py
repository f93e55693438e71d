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

from ekf_jax.core.covariance import Dense
from ekf_jax.core.families import Custom, Family
from ekf_jax.core.gaussian import Gaussian, gain_ratio
from ekf_jax.drivers.rows import Rows, in_chunks
from ekf_jax.learners.ekf import EKF
from ekf_jax.learners.protocol import Learner
from ekf_jax.xla.operations import MAX_UNROLL

MIN_DIM = MAX_UNROLL + 1


def applies(learner: Learner, state: Any) -> bool:
    """Whether it is the paper's recursion, with one logit: P is dense and only ever shrinks."""
    family = learner.family
    if not isinstance(learner, EKF) or learner.drifts or family.shape or family.steep:
        return False
    return (
        isinstance(state.form, Dense)
        and state.mean.error is None
        and not isinstance(family, Custom)
    )


def _row(fixed: Any, i: Array, carry: Any) -> Any:
    """Absorb row i. Earlier logits and rows of `gram` stay as their own step saw them."""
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


def _block(family: Family, repeat: Callable[..., Any], state: Any, rows: Rows) -> Any:
    X, targets, weights = rows.observed(family)
    U, zeros = X @ state.form.entries.value, jnp.zeros_like(weights)
    start = X @ state.theta, U @ X.T, zeros, zeros
    logits, gram, shrinks, steps = repeat(0, len(X), _row, (family, targets, weights), start)
    # Row i of V is P x_i, with P as it was at step i.
    V = jax.scipy.linalg.solve_triangular(gram.T * shrinks[None], U, lower=True, unit_diagonal=True)
    # As WᵀW, the change of P is symmetric to the bit. The filter would never damp an asymmetry.
    W = V * jnp.sqrt(shrinks)[:, None]
    form = Dense(state.form.entries.add(-(lax.optimization_barrier(W.T) @ W)))
    return Gaussian(state.mean.add(steps @ V), form), (logits,)


def scan(repeat: Callable[..., Any], learner: Learner, state: Any, rows: Rows) -> Any:
    """As a scan of `row_step`. `repeat` is the loop over a block's rows, from `xla.kernel`."""
    steps, dim = rows.X.shape
    length = min(32 if dim < 192 else 64 if dim < 768 else 128, steps)
    block = functools.partial(_block, learner.family, repeat)
    return in_chunks(block, lax.scan, length, state, rows)
