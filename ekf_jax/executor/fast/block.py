"""A block of rows of a rank-one filter at once, so that P is touched by only two matrix products.

The filter runs on the rows' logits and their Gram matrix X P Xᵀ. That is exact up to rounding.
JAX differentiates the products, and the short loop between them has a closed form.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.executor.fast.linear import Recursion, Scan, is_zero, linear_scan
from ekf_jax.executor.fast.rank_one import Gains, Slopes, gains, linearised, noise_along, outer
from ekf_jax.learners.filter import Filter, Label
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.gaussian import Gaussian

# The logits of the rows that are still to come, and a line for each of them. The line has first
# the row's covariances with all of those, and then the multiples of the earlier rows of X P that
# its P x now holds. Each step shifts everything by one, so that the next row is always the first.
_Table = tuple[Array, Array]
# Of each row, when its turn came: z, its line, and its gains.
_Turn = tuple[Array, Array, Gains]


def _shifted(a: Array, last: float = 0) -> Array:
    return lax.pad(a, jnp.asarray(last, a.dtype), [(-1, 1, 0)] * a.ndim)


def _step(learner: Filter, table: _Table, label: Label) -> tuple[_Table, _Turn]:
    logits, lines = table
    line = lines[0]
    a, b = found = gains(learner, label, logits[0], line[0])
    later = _shifted(line)
    lines = _shifted(lines) - jnp.outer(later * a, _shifted(line, 1))
    return (_shifted(logits) + later * b, lines), (logits[0], line, found)


def _tangent(
    _: None, row: tuple[Array, Slopes], dtable: _Table, direct: Gains | None
) -> tuple[_Table, _Turn]:
    (line, slopes), (dlogits, dlines) = row, dtable
    (a, b), dline = slopes.gains, dlines[0]
    da, db = dgains = slopes.tangent(dlogits[0], dline[0], direct)
    later, dlater = _shifted(line), _shifted(dline)
    change = outer(dlater * a + outer(da, later), _shifted(line, 1)) + outer(later * a, dlater)
    dtable = _shifted(dlogits) + dlater * b + outer(db, later), _shifted(dlines) - change
    return dtable, (dlogits[0], dline, dgains)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _turns(scan: Scan, learner: Filter, table: _Table, labels: Label) -> _Turn:
    return scan(_step, learner, table, labels)[1]


def _turns_derivative(scan: Scan, primals: Any, tangents: Any) -> tuple[_Turn, _Turn]:
    (learner, table, labels), (dlearner, dtable, dlabels) = primals, tangents
    logits, lines, _ = turns = _turns(scan, *primals)
    slopes, direct = linearised((learner, labels), (dlearner, dlabels), logits, lines[:, 0])
    pairs = zip(table, dtable, strict=True)
    dtable = tuple(jnp.zeros_like(a) if is_zero(da) else da for a, da in pairs)
    rows, recursion = (lines, slopes), Recursion(_tangent)
    return turns, linear_scan(scan, recursion, (None, None), rows, (dtable, direct), turns)[1]


_turns.defjvp(_turns_derivative, symbolic_zeros=True)


def _combinations(lines: Array) -> Array:
    """The matrix that turns X P into each row's P x. Line i ends with the first i entries of row i."""
    count = len(lines)
    skewed = jnp.pad(lines.ravel()[count:].reshape(count, count - 1), ((0, 0), (0, 1)))
    return jnp.where(jnp.tri(count, k=-1, dtype=bool), skewed, jnp.eye(count, dtype=lines.dtype))


def _product(left: Array, right: Array) -> Array:
    """leftᵀ right. XLA is several times as fast if the transpose is written out first."""
    return lax.optimization_barrier(left.T) @ right


@jax.custom_jvp
def _sum_of_squares(directions: Array, factors: Array) -> Array:
    """Σ a u uᵀ, symmetric to the bit. The filter would never damp an asymmetry."""
    scaled = directions * jnp.sqrt(factors)[:, None]
    return _product(scaled, scaled)


@_sum_of_squares.defjvp
def _sum_of_squares_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (directions, factors), (ddirections, dfactors) = primals, tangents
    half = _product(directions, ddirections * factors[:, None] + directions * dfactors[:, None] / 2)
    return _sum_of_squares(*primals), half + half.T


def at_once(
    scan: Scan, learner: Filter, belief: Gaussian, noise: Array | None, X: Array, labels: Label
) -> tuple[Gaussian, Array, Array]:
    """For `rank_one.absorbed`."""
    P = belief.form
    assert isinstance(P, Dense)
    images = X @ P.entries.value
    if noise is not None:
        elapsed = (labels.weight != 0).astype(X.dtype).cumsum()
        images += noise_along(noise, X) * elapsed[:, None]
        P = P.widen(noise * elapsed[-1])
    logits, lines, (a, b) = _turns(scan, learner, (X @ belief.theta, images @ X.T), labels)
    directions = _combinations(lines) @ images
    P = Dense(P.entries.add(-_sum_of_squares(directions, a)))
    return belief.moved(b @ directions, P), logits, lines[:, 0]
