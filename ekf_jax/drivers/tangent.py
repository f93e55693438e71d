"""Derivatives of a run of the EKF that never need a covariance between the first and the last.

With Λ = P⁻¹ and η = Λθ, a row adds w x xᵀ to Λ and (r + w z) x to η. So the tangents dΛ and
g = dη - dΛ θ = Λ dθ are running sums, and a logit's tangent is dz = dxᵀθ + (P x)ᵀg. The forward
pass keeps only the vectors θ and P x of each row. The sums are taken a block of rows at a time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.arithmetic import Sum, full_precision, inverse
from ekf_jax.core.covariance import Dense
from ekf_jax.core.families import Family
from ekf_jax.core.gaussian import Gaussian
from ekf_jax.drivers.rows import Rows, in_chunks, row_step
from ekf_jax.learners.protocol import Learner

MIN_DIM = 16
_BLOCK = 32


def recording_step(learner: Learner, state: Gaussian, row: Rows) -> Any:
    """`row_step`, with P x from before the row and θ from after it."""
    direction = state.form.project(row.observed(learner.family)[0]).direction
    state, outputs = row_step(learner, state, row)
    return state, (*outputs, direction, state.theta)


class _Terms(NamedTuple):
    X: Array
    w: Array
    r: Array


def _terms(family: Family, rows: Rows, logits: Array) -> _Terms:
    X, targets, weights = rows.observed(family)
    return _Terms(X, weights * family.curvature(logits), weights * family.residual(logits, targets))


def _block(carry: tuple[Array, Array, Array], block: Any) -> Any:
    """`d` holds the tangents of the terms at fixed logits, and `slope` is dw/dz."""
    (theta, g, d_precision), ((X, w, r), d, slope, directions, thetas) = carry, block
    thetas = jnp.concatenate([theta[None], thetas])
    moves, earlier = thetas - theta[None], jnp.tri(len(X) + 1, len(X), -1, dtype=X.dtype)
    # gap[t, s] is row s's logit when it was seen, minus its logit at step t.
    shifts = moves @ X.T
    gap = earlier * ((moves[:-1] * X).sum(1)[None] - shifts)
    along_dX = earlier * r[None] + gap * w[None]
    along_X = earlier * (d.r[None] - (thetas @ d.X.T) * w[None]) + gap * d.w[None]
    gs = g[None] - moves @ d_precision + along_dX @ d.X + along_X @ X
    # A logit's tangent changes its row's w, and through it all the later logits.
    feedback = -(directions @ X.T) * gap[:-1] * slope[None]
    direct = (d.X * thetas[:-1] + directions * gs[:-1]).sum(1)
    dz = jax.scipy.linalg.solve_triangular(feedback, direct, lower=True, unit_diagonal=True)
    half = (d.X * w[:, None] + X * (d.w + slope * dz)[:, None] / 2).T @ X
    return (thetas[-1], gs[-1] + (gap[-1] * slope * dz) @ X, d_precision + half + half.T), dz


@full_precision
def push_forward(
    family: Family, first: Gaussian, rows: Rows, last: Gaussian, kept: Any, tangents: Any
) -> Any:
    """The tangents of (last, logits), from those of (family, first, rows)."""
    (logits, directions, thetas), (dfamily, dfirst, drows) = kept, tangents
    terms, d = jax.jvp(functools.partial(_terms, logits=logits), (family, rows), (dfamily, drows))
    at_logits = functools.partial(_terms, family, rows)
    slope = jax.jvp(at_logits, (logits,), (jnp.ones_like(logits),))[1].w
    precision = inverse(first.covariance)
    start = (
        first.theta,
        precision @ dfirst.theta,
        -precision @ dfirst.covariance @ precision,
    )
    block, inputs = jax.checkpoint(_block, prevent_cse=False), (terms, d, slope, directions, thetas)
    (_, g, d_precision), dz = in_chunks(block, lax.scan, min(_BLOCK, len(logits)), start, inputs)
    P = last.covariance
    return Gaussian(Sum(P @ g), Dense(Sum(-P @ d_precision @ P))), dz
