"""A block of rows of a rank-one filter at once, so that P is touched by only two matrix products.

The filter runs on the rows' logits and their Gram matrix X P Xᵀ. That is exact up to rounding.
JAX differentiates the products, and the short loop between them has a closed form.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import Loops, TangentLoop
from ekf_jax.core.tangents import instantiated
from ekf_jax.numerics.arithmetic import times_symmetric
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.shortcuts.gains import (
    Drift,
    Extras,
    Gains,
    RankOneFilter,
    Slopes,
    direct_tangents,
    gains,
    outer,
    slopes,
)

# The logits of the rows that are still to come, and a line for each of them. The line has first
# the row's covariances with all of those, and then the multiples of the earlier rows of X P that
# its P x now holds. Each step shifts everything by one, so that the next row is always the first.
_Table = tuple[Array, Array]
# Each row's logit and line when its turn came, and its gains.
_Turns = tuple[Array, Array, Gains]


def _shifted(a: Array, last: float = 0) -> Array:
    return lax.pad(a, jnp.asarray(last, a.dtype), [(-1, 1, 0)] * a.ndim)


def _step(
    scalars: Callable[..., Gains | Slopes], learner: RankOneFilter, table: _Table, extras: Extras
) -> tuple[_Table, tuple[Array, Array, Gains | Slopes]]:
    logits, lines = table
    line = lines[0]
    found = scalars(learner, extras, logits[0], line[0])
    later, (a, b, _) = _shifted(line), found.gains if isinstance(found, Slopes) else found
    lines = _shifted(lines) - jnp.outer(later * a, _shifted(line, 1))
    return (_shifted(logits) + later * b, lines), (logits[0], line, found)


def _tangent(
    state: None, row: tuple[Array, Slopes], dtable: _Table, direct: Gains | None
) -> tuple[_Table, _Turns]:
    (line, found), (dlogits, dlines) = row, dtable
    (a, b, _), dline = found.gains, dlines[0]
    da, db, _ = dgains = found.tangent(dlogits[0], dline[0], direct)
    later, dlater = _shifted(line), _shifted(dline)
    change = outer(dlater * a + outer(da, later), _shifted(line, 1)) + outer(later * a, dlater)
    dtable = _shifted(dlogits) + dlater * b + outer(db, later), _shifted(dlines) - change
    return dtable, (dlogits[0], dline, dgains)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _turns(loops: Loops, learner: RankOneFilter, table: _Table, extras: Extras) -> _Turns:
    return loops.scan(functools.partial(_step, gains), learner, table, extras)[1]


def _turns_derivative(loops: Loops, primals: Any, tangents: Any) -> tuple[_Turns, _Turns]:
    (learner, table, extras), (dlearner, dtable, dextras) = primals, tangents
    logits, lines, found = loops.scan(functools.partial(_step, slopes), *primals)[1]
    direct = direct_tangents((learner, extras), (dlearner, dextras), (logits, lines[:, 0]), found)
    turns, tangents = (logits, lines, found.gains), (instantiated(table, dtable), direct)
    return turns, loops.linear_scan(TangentLoop(_tangent), (lines, found), tangents, turns)[1]


_turns.defjvp(_turns_derivative, symbolic_zeros=True)


def _combinations(lines: Array) -> Array:
    """The matrix that turns X P into each row's P x. Line i ends with row i's first i entries."""
    count = len(lines)
    skewed = jnp.pad(lines.ravel()[count:].reshape(count, count - 1), ((0, 0), (0, 1)))
    return jnp.where(jnp.tri(count, k=-1, dtype=bool), skewed, jnp.eye(count, dtype=lines.dtype))


def _product(left: Array, right: Array) -> Array:
    """The product leftᵀ right.

    It is several times as fast if the transpose is written out first.
    """
    return lax.optimization_barrier(left.T) @ right


@jax.custom_jvp
def _sum_of_squares(directions: Array, factors: Array) -> Array:
    """Σ a u uᵀ, symmetric to the bit. The filter would never damp an asymmetry."""
    # Both sides get √a. A second derivative may come through here, and √a has none at a skipped
    # row's 0. So it is a constant, and one side adds the change in a, which is 0.
    fixed = lax.stop_gradient(factors)
    left = jnp.where(fixed == 0, 1, jnp.sqrt(fixed))
    right = jnp.sqrt(fixed) + (factors - fixed) / left
    return _product(directions * left[:, None], directions * right[:, None])


@_sum_of_squares.defjvp
def _sum_of_squares_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (directions, factors), (ddirections, dfactors) = primals, tangents
    half = ddirections * factors[:, None] + directions * dfactors[:, None] / 2
    # One product and its transpose would take longer: a large matrix is slow to transpose.
    return _sum_of_squares(*primals), _product(directions, half) + _product(half, directions)


def at_once(
    loops: Loops,
    learner: RankOneFilter,
    belief: Gaussian,
    drift: Drift | None,
    X: Array,
    extras: Extras,
) -> tuple[Gaussian, Array]:
    """The belief after a block of rows X, of shape (rows, dim), and their logits."""
    P = belief.form
    assert isinstance(P, Dense)
    images = times_symmetric(X, P.entries.value)
    if drift is not None:
        elapsed = jnp.tri(len(X), dtype=X.dtype) @ drift.times
        images += drift.along(X, elapsed)
        P = P.widen(drift.noise * elapsed[-1])
    logits, lines, found = _turns(loops, learner, (X @ belief.theta, images @ X.T), extras)
    directions = _combinations(lines) @ images
    P = Dense(P.entries.add(-_sum_of_squares(directions, found.shrink)))
    return belief.moved(found.move @ directions, P), found.predicted(logits)
