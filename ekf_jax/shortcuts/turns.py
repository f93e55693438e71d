"""The only part of a block that goes row by row: the filter, on its rows' logits and covariances.

In general that is a short loop, whose derivative has a closed form. For a linear filter it is one
Cholesky factorisation, which suits a GPU.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ekf_jax.core.loops import KEPT_OF_A_BLOCK, Loops, TangentLoop
from ekf_jax.core.tangents import instantiated, is_zero
from ekf_jax.numerics.arithmetic import diagonal, precise_jvp, times_each
from ekf_jax.shortcuts.gains import (
    Extras,
    Gains,
    RankOneFilter,
    Slopes,
    direct_tangents,
    gains,
    gains_of_rows,
    known_times,
    outer,
    slopes,
)

# The logits of the rows that are still to come, and a line for each of them. The line has first
# the row's covariances with all of those, and then the multiples of the earlier rows of X P that
# its P x now holds. Each step shifts everything by one, so that the next row is always the first.
_Table = tuple[Array, Array]
# Each row's logit and line when its turn came, and its gains.
_Taken = tuple[Array, Array, Gains]


class Turns(NamedTuple):
    """What each row met when its turn came.

    Attributes:
        combinations: The unit lower triangle that turns the rows of X P into each row's P x.
    """

    logits: Array
    combinations: Array
    gains: Gains


def _shifted(a: Array, last: float = 0, axes: int = 1) -> Array:
    padding = [(-1, 1, 0)] * axes + [(0, 0, 0)] * (a.ndim - axes)
    return lax.pad(a, jnp.asarray(last, a.dtype), padding)


def _step(
    scalars: Callable[..., Gains | Slopes], learner: RankOneFilter, table: _Table, extras: Extras
) -> tuple[_Table, tuple[Array, Array, Gains | Slopes]]:
    logits, lines = table
    line = lines[0]
    found = scalars(learner, extras, logits[0], line[0])
    later, (a, b, _) = _shifted(line), found.gains if isinstance(found, Slopes) else found
    lines = _shifted(lines, axes=2) - jnp.outer(later * a, _shifted(line, 1))
    return (_shifted(logits) + times_each(b, later).T, lines), (logits[0], line, found)


def _tangent(
    state: None, row: tuple[Array, Slopes], dtable: _Table, direct: Gains | None
) -> tuple[_Table, _Taken]:
    (line, found), (dlogits, dlines) = row, dtable
    (a, b, _), dline = found.gains, dlines[0]
    da, db, _ = dgains = found.tangent(dlogits[0], dline[0], direct)
    later, dlater = _shifted(line), _shifted(dline)
    change = outer(dlater * a + outer(da, later), _shifted(line, 1)) + outer(later * a, dlater)
    moves = known_times(b, dlater).T + outer(later, db)
    dtable = _shifted(dlogits) + moves, _shifted(dlines, axes=2) - change
    return dtable, (dlogits[0], dline, dgains)


@functools.partial(precise_jvp, nondiff_argnums=(0,))
def _loop(loops: Loops, learner: RankOneFilter, table: _Table, extras: Extras) -> _Taken:
    return loops.scan(functools.partial(_step, gains), learner, table, extras)[1]


def _loop_derivative(loops: Loops, primals: Any, tangents: Any) -> tuple[_Taken, _Taken]:
    (learner, table, extras), (dlearner, dtable, dextras) = primals, tangents
    recorded = loops.scan(functools.partial(_step, slopes), *primals)[1]
    logits, lines, found = checkpoint_name(recorded, KEPT_OF_A_BLOCK)
    direct = direct_tangents((learner, extras), (dlearner, dextras), (logits, lines[:, 0]), found)
    taken, tangents = (logits, lines, found.gains), (instantiated(table, dtable), direct)
    return taken, loops.linear_scan(TangentLoop(_tangent), (lines, found), tangents, taken)[1]


_loop.defjvp(_loop_derivative, symbolic_zeros=True)


def _combinations(lines: Array) -> Array:
    """Unpack `Turns.combinations`. Line i ends with row i's first i entries."""
    count = len(lines)
    skewed = jnp.pad(lines.ravel()[count:].reshape(count, count - 1), ((0, 0), (0, 1)))
    return jnp.where(jnp.tri(count, k=-1, dtype=bool), skewed, jnp.eye(count, dtype=lines.dtype))


@precise_jvp
def _factorised(covariances: Array, w: Array) -> tuple[Array, Array]:
    """The combinations T and each row's v, from the factor T⁻¹ of S + diag(1/w)."""
    # A skipped row's label gets a noise so large that the other rows cannot tell it from infinity.
    # A second derivative may come through here, so that is done smoothly.
    scale = lax.stop_gradient(jnp.where(diagonal(covariances) > 0, diagonal(covariances), 1))
    noise = scale / (w * scale + float(jnp.finfo(w.dtype).eps) ** 2)
    root = lax.linalg.cholesky(covariances + jnp.diag(noise), symmetrize_input=False)
    unit, identity = root / diagonal(root)[None], jnp.eye(len(w), dtype=w.dtype)
    T = lax.linalg.triangular_solve(unit, identity, left_side=True, lower=True, unit_diagonal=True)
    return T, diagonal(covariances) - (jnp.tril(root, -1) ** 2).sum(1)


def _factorised_derivative(primals: Any, tangents: Any) -> Any:
    """With a = w/(1 + w v) and E = T (dS - diag(dw/w²)) Tᵀ, dT = -tril(E diag(a), -1) T.

    Below the diagonal, T/w equals -T S. So nothing is divided by a w, which may be 0.
    """
    (covariances, w), (dcovariances, dw) = primals, tangents
    T, variances = checkpoint_name(_factorised(covariances, w), KEPT_OF_A_BLOCK)
    ratios = 1 / (1 + w * variances)
    changes, dvariances = [], []
    if not is_zero(dcovariances):
        change = T @ dcovariances @ T.T
        changes.append(change * (w * ratios)[None])
        dvariances.append(diagonal(change))
    if not is_zero(dw):
        R = jnp.tril(T @ covariances, -1)
        changes.append((R * dw[None]) @ (jnp.diag(ratios) - R.T * (w * ratios)[None]))
        dvariances.append(-(R**2) @ dw)
    dT = -jnp.tril(functools.reduce(jnp.add, changes), -1) @ T
    return (T, variances), (dT, functools.reduce(jnp.add, dvariances))


_factorised.defjvp(_factorised_derivative, symbolic_zeros=True)


def take_turns(
    loops: Loops, learner: RankOneFilter, logits: Array, covariances: Array, extras: Extras
) -> Turns:
    """Learn rows that have these logits, and this lower triangle of covariances, in their order."""
    if not learner.is_linear:
        logits, lines, found = _loop(loops, learner, (logits, covariances.T), extras)
        return Turns(logits, _combinations(lines), found)
    variances, label = diagonal(covariances), extras.label
    w = jax.vmap(learner.weighted_terms)(logits, variances, label)[0]
    is_lower = jnp.tri(len(w), dtype=bool)
    T, variances = _factorised(jnp.where(is_lower, covariances, covariances.T), w)
    logits = logits - jnp.tril(T, -1) @ (label.target - logits)
    return Turns(logits, T, gains_of_rows(learner, extras, logits, variances))
