"""The EKF for large d: the same recursion, a block of rows at a time.

Within a block the filter runs on the rows' logits and their Gram matrix X P Xᵀ, so that P is
touched by only two matrix products. It is exact up to rounding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.executor.fast.fusion import fuses_as_it_is
from ekf_jax.executor.fast.hints import fused_loop, plain_loop
from ekf_jax.executor.fast.traced import Traced
from ekf_jax.executor.plain import in_chunks
from ekf_jax.executor.task import Task, each_trial, map_varying
from ekf_jax.learners.contract import Learner
from ekf_jax.numerics.covariance import Dense, gain_ratio
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.rows import Rows

Outcome = tuple[Gaussian, tuple[Array]]  # The last state, and the logits.


class _Progress(NamedTuple):
    logits: Array
    gram: Array
    shrinks: Array  # Each row takes this times (P x)(P x)ᵀ from P,
    steps: Array  # and adds this times P x to θ, with the P from before it.


def _row(fixed: tuple[Family, Array, Array], i: Array, carry: _Progress) -> _Progress:
    """Absorb row i. Earlier logits and rows of `gram` stay as their own step saw them."""
    (family, targets, weights), (logits, gram, shrinks, steps) = fixed, carry

    def at(a: Array) -> Array:
        return lax.dynamic_index_in_dim(a, i, keepdims=False)

    logit, column, index = at(logits), at(gram), jnp.arange(len(gram), dtype=i.dtype)
    w, r = at(weights) * family.curvature(logit), at(weights) * family.residual(logit, at(targets))
    ratio, later = gain_ratio(w, at(column), Dense.reach), index > i
    return _Progress(
        jnp.where(later, logits + column * (r * ratio), logits),
        gram - jnp.outer(jnp.where(later, column * (w * ratio), 0), column),
        jnp.where(index == i, w * ratio, shrinks),
        jnp.where(index == i, r * ratio, steps),
    )


def _unrolled_loop(start: int, stop: int, body: Callable[..., Any], fixed: Any, carry: Any) -> Any:
    """On a GPU, several rows then share the launches that count and copy."""
    indices = jnp.arange(start, stop, dtype=jnp.int32)
    return lax.scan(lambda own, i: (body(fixed, i, own), None), carry, indices, unroll=8)[0]


def _block(
    family: Family, repeat: Callable[..., _Progress], state: Gaussian, rows: Rows
) -> Outcome:
    assert isinstance(state.form, Dense)
    X, targets, weights = rows.observed(family)
    U, zeros = X @ state.form.entries.value, jnp.zeros_like(weights)
    start = _Progress(X @ state.theta, U @ X.T, zeros, zeros)
    logits, gram, shrinks, steps = repeat(
        np.int32(0), np.int32(len(X)), _row, (family, targets, weights), start
    )
    # Row i of V is P x_i, with P as it was at step i.
    V = jax.scipy.linalg.solve_triangular(gram.T * shrinks[None], U, lower=True, unit_diagonal=True)
    # As WᵀW, the change of P is symmetric to the bit. The filter would never damp an asymmetry.
    W = V * jnp.sqrt(shrinks)[:, None]
    form = Dense(state.form.entries.add(-(lax.optimization_barrier(W.T) @ W)))
    return Gaussian(state.mean.add(steps @ V), form), (logits,)


def _length(steps: int, dim: int) -> int:
    return min(32 if dim < 192 else 64 if dim < 768 else 128, steps)


def fuses(task: Task) -> bool:
    """Whether the loop over a block's rows, with the family's functions, can be fused."""
    learner, X = task.examples()[0], task.stored.rows.X
    length = _length(*X.shape[1:])
    vector, gram = (jax.ShapeDtypeStruct((length,) * n, X.dtype) for n in (1, 2))
    progress: Any = _Progress._make((vector, gram, vector, vector))
    row = Traced.of(_row, (learner.family, vector, vector), np.int32(0), progress)
    return fuses_as_it_is(row.closed)


def take_steps(task: Task, *, on_cpu: bool, fused: bool) -> Any:
    """On a CPU the trials go one at a time, so that P stays in cache."""
    repeat = fused_loop if fused else plain_loop if on_cpu else _unrolled_loop

    def scan(learner: Learner, state: Gaussian, rows: Rows) -> Outcome:
        block = functools.partial(_block, learner.family, repeat)
        return in_chunks(block, _length(*rows.X.shape), state, rows, task.stored.used)

    def trial(index: Array) -> Outcome:
        learner = map_varying(lambda a: a[index], task.settings, task.varying)
        rows = jax.tree.map(lambda a: a[task.stored.first + index], task.stored.rows)
        return scan(learner, jax.tree.map(lambda a: a[index], task.carry), rows)

    if on_cpu:
        return lax.map(trial, jnp.arange(task.trials, dtype=jnp.int32))
    return each_trial(scan, task.settings, task.varying, task.carry, task.own_rows())
