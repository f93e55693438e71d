"""Derivatives of a run of the EKF that never need a covariance between the first and the last.

With Λ = P⁻¹ and η = Λθ, a row adds w x xᵀ to Λ and (r + w z) x to η. So the tangents dΛ and
g = dη - dΛ θ = Λ dθ are running sums, and a logit's tangent is dz = dxᵀθ + (P x)ᵀg. The forward
pass keeps only the vectors θ and P x of each row. The sums are taken a block of rows at a time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ekf_jax.executor.plain import in_chunks
from ekf_jax.executor.task import Task, each_trial
from ekf_jax.learners.contract import Learner
from ekf_jax.numerics.arithmetic import Sum, diagonal, full_precision, inverse
from ekf_jax.numerics.covariance import Dense, gain_ratio
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.rows import Rows
from ekf_jax.numerics.square_roots import least_variances

MIN_DIM = 16
_BLOCK = 32


class Kept(NamedTuple):
    """What the forward pass keeps of a row."""

    logit: Array
    direction: Array  # P x, from before the row
    theta: Array  # From after it


def with_finite_precision(task: Task) -> Task:
    """With no variance of exactly 0 at first, since the sums begin from P⁻¹."""
    P = task.carry.form.entries.value
    least = jax.vmap(jnp.diag)(least_variances(diagonal(P)))
    return task.replace(carry=Gaussian(task.carry.mean, Dense(Sum(P + least))))


def recording(task: Task) -> Task:
    """The same steps, with a `Kept` as each one's output."""

    def step(learner: Learner, state: Gaussian, row: Rows) -> tuple[Gaussian, Kept]:
        direction = state.form.project(row.observed(learner.family)[0]).direction
        state, (logit,) = task.step(learner, state, row)
        return state, Kept(logit, direction, state.theta)

    return task.replace(step=step, is_textbook_ekf=False)


class _Terms(NamedTuple):
    X: Array
    w: Array
    r: Array


def _terms(family: Family, rows: Rows, logits: Array) -> _Terms:
    X, targets, weights = rows.observed(family)
    return _Terms(X, weights * family.curvature(logits), weights * family.residual(logits, targets))


def _block(
    carry: tuple[Array, Array, Array], block: tuple[_Terms, _Terms, Array, Array, Array]
) -> tuple[tuple[Array, Array, Array], Array]:
    """`d` holds the tangents of the terms at fixed logits, and `slope` is dw/dz."""
    (theta, g, d_precision), ((X, w, r), d, slope, directions, thetas) = carry, block
    thetas = jnp.concatenate([theta[None], thetas])
    earlier = jnp.tri(len(X) + 1, len(X), -1, dtype=X.dtype)
    # The sums of θ's steps. As differences of θ they would round to 0 where a variance is tiny.
    moves = (earlier * (r * gain_ratio(w, (X * directions).sum(1), Dense.reach))[None]) @ directions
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


def _push_forward(
    learners: tuple[Learner, Learner],
    firsts: tuple[Gaussian, Gaussian],
    both_rows: tuple[Rows, Rows],
    last: Gaussian,
    kept: Kept,
) -> tuple[Gaussian, tuple[Array]]:
    """For one trial. The first three arguments are each a value and its tangent."""
    family, dfamily = (learner.family for learner in learners)
    (first, dfirst), (rows, drows), (logits, directions, thetas) = firsts, both_rows, kept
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
    (_, g, d_precision), dz = in_chunks(block, min(_BLOCK, len(logits)), start, inputs)
    P = last.covariance
    return Gaussian(Sum(P @ g), Dense(Sum(-P @ d_precision @ P))), (dz,)


@full_precision
def push_forward(
    task: Task, dtask: Task, last: Gaussian, kept: Kept
) -> tuple[Gaussian, tuple[Array]]:
    """The tangents of the last state and of the logits, from those of the task's arrays."""
    settings, carry = (task.settings, dtask.settings), (task.carry, dtask.carry)
    rows = task.stored.rows, dtask.stored.rows
    return each_trial(_push_forward, settings, task.varying * 2, carry, rows, last, kept)
