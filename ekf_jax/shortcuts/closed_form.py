"""A filter's derivative in closed form, row by row. `gains.py` has the notation.

It keeps u and a few scalars of each row, and no P. Reverse mode rebuilds each P from the next, by
adding back what was taken from it. That undoes most of the rounding too. A gate near 0 could not be
undone, and so gates are left to blocks.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import Loops, TangentLoop
from ekf_jax.core.tangents import instantiated, is_zero
from ekf_jax.numerics.arithmetic import Sum, symmetric, times_both_sides, times_each
from ekf_jax.numerics.covariance import Dense, as_matrix
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.shortcuts.forecast import Drift
from ekf_jax.shortcuts.gains import (
    Extras,
    Gains,
    Moments,
    RankOneFilter,
    Slopes,
    direct_tangents,
    known_times,
    outer,
    slopes,
)


class _State(NamedTuple):
    """A filter's θ, P and Q, or their tangents."""

    theta: Array
    P: Array
    noise: Array | None

    def drifted(self, elapsed: Array | None, *, is_tangent: bool = False) -> "_State":
        if self.noise is None or elapsed is None:
            return self
        noise, dim = self.noise * elapsed, len(self.P)
        if (
            noise.ndim == 1 and is_tangent
        ):  # Reverse mode then reads the diagonal, and sums nothing.
            noise = lax.pad(noise, jnp.zeros((), noise.dtype), [(0, 0, dim)]).reshape(dim, dim)
        return self._replace(P=self.P + as_matrix(noise, dim))

    def updated(self, u: Array, a: Array, b: Array) -> "_State":
        return _State(self.theta + times_each(b, u), self.P - jnp.outer(u, u) * a, self.noise)

    def belief(self) -> Gaussian:
        return Gaussian(Sum(self.theta), Dense(Sum(self.P)))


class _Row(NamedTuple):
    x: Array
    elapsed: Array | None  # The multiple of Q that is added before it
    direction: Array  # u
    slopes: Slopes


def _step(
    learner: RankOneFilter, state: _State, row: Any
) -> tuple[_State, tuple[Moments, Array, Slopes]]:
    x, elapsed, extras = row
    state = state.drifted(elapsed)
    u = x @ state.P
    moments = state.theta @ x, x @ u
    found = slopes(learner, extras, *moments)
    return state.updated(u, *found.gains[:2]), (moments, u, found)


def _moved(state: _State, row: _Row, sign: int) -> _State:
    a, b, _ = row.slopes.gains
    if sign > 0:
        return state.drifted(row.elapsed).updated(row.direction, a, b)
    return state.updated(row.direction, -a, -b).drifted(
        None if row.elapsed is None else -row.elapsed
    )


def _tangent(
    state: _State | None, row: _Row, dstate: _State, drow: tuple[Array | None, Gains | None]
) -> tuple[_State, Array]:
    """One row's step of the tangents: the next ones, and that of the logit.

    Only a tangent of the features needs the state.

    P's tangent is read and written from both sides. `times_symmetric` tells why.
    """
    (dtheta, dP, dnoise), (dx, direct) = dstate.drifted(row.elapsed, is_tangent=True), drow
    x, u, (a, b, _) = row.x, row.direction, row.slopes.gains
    dlogit, du = dtheta @ x, times_both_sides(x, dP)
    if state is None or dx is None:
        dvariance = du @ x
    else:
        dlogit, du = dlogit + state.theta @ dx, du + state.drifted(row.elapsed).P @ dx
        dvariance = du @ x + u @ dx
    da, db, _ = dgains = row.slopes.tangent(dlogit, dvariance, direct)
    half = du * a + outer(da, u / 2)
    dP = dP - outer(u, half) - outer(half, u)
    return _State(dtheta + known_times(b, du) + outer(db, u), dP, dnoise), dgains.predicted(dlogit)


def _recorded(
    loops: Loops, learner: RankOneFilter, belief: Any, drift: Drift | None, X: Array, extras: Extras
) -> tuple[_State, _State, _Row, Moments]:
    noise, elapsed = drift or (None, None)
    first = _State(belief.theta, belief.form.entries.value, noise)
    last, (moments, *kept) = loops.scan(_step, learner, first, (X, elapsed, extras))
    return first, last, _Row(X, elapsed, *kept), moments


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(loops: Loops, *arguments: Any) -> tuple[Gaussian, Array]:
    _, last, rows, moments = _recorded(loops, *arguments)
    return last.belief(), rows.slopes.gains.predicted(moments[0])


def _derivative(loops: Loops, primals: Any, tangents: Any) -> Any:
    (learner, _, _, _, extras), (dlearner, dbelief, ddrift, dX, dextras) = primals, tangents
    first, last, rows, moments = _recorded(loops, *primals)
    direct = direct_tangents((learner, extras), (dlearner, dextras), moments, rows.slopes)
    dX, dnoise = (
        None if is_zero(tangent) else tangent for tangent in (dX, ddrift and ddrift.noise)
    )
    dtheta, dP = instantiated(first[:2], (dbelief.theta, dbelief.form.entries.value))
    dfirst = _State(dtheta, dP, dnoise)
    loop = TangentLoop(_tangent) if dX is None else TangentLoop(_tangent, _moved, first, last)
    logits = rows.slopes.gains.predicted(moments[0])
    dlast, dlogits = loops.linear_scan(loop, rows, (dfirst, (dX, direct)), logits)
    return (last.belief(), logits), (dlast._replace(P=symmetric(dlast.P)).belief(), dlogits)


_loop.defjvp(_derivative, symbolic_zeros=True)


def row_by_row(
    loops: Loops,
    learner: RankOneFilter,
    belief: Gaussian,
    drift: Drift | None,
    X: Array,
    extras: Extras,
    queries: Array | None = None,
) -> tuple[Gaussian, Array, Array | None]:
    """Do as `blocks.at_once` does. A query is a further row, of no weight and no time."""
    if queries is None:
        return *_loop(loops, learner, belief, drift, X, extras), None

    def interleaved(rows: Array, others: Array | None = None) -> Array:
        pairs = jnp.stack([rows, jnp.zeros_like(rows) if others is None else others], 1)
        return lax.collapse(pairs, 0, 2)

    drift = drift and drift._replace(times=interleaved(drift.times))
    X, extras = interleaved(X, queries), jax.tree.map(interleaved, extras)
    belief, logits = _loop(loops, learner, belief, drift, X, extras)
    return belief, logits[::2], logits[1::2]
