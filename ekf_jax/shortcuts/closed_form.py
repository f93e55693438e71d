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
from ekf_jax.numerics.arithmetic import Sum, precise_jvp, symmetric, times_both_sides, times_each
from ekf_jax.numerics.covariance import Dense, as_matrix
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.shortcuts.forecast import Drift
from ekf_jax.shortcuts.gains import (
    Extras,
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


class _Query(NamedTuple):
    """A query q, and P q after its row if the prediction needs its variance."""

    q: Array
    direction: Array | None


class _Row(NamedTuple):
    x: Array
    elapsed: Array | None  # The multiple of Q that is added before it
    direction: Array  # u
    slopes: Slopes
    query: _Query | None


# A query's θq and qᵀPq, or their tangents. The second is None unless the prediction needs it.
_Answer = tuple[Array, Array | None] | None


def _step(
    learner: RankOneFilter, state: _State, row: Any
) -> tuple[_State, tuple[Moments, _Answer, Array, Slopes, Array | None]]:
    x, elapsed, extras, q = row
    state = state.drifted(elapsed)
    u = x @ state.P
    moments = state.theta @ x, x @ u
    found = slopes(learner, extras, *moments)
    state, answer, image = state.updated(u, *found.gains[:2]), None, None
    if q is not None:
        image = None if _predicts_its_logit(learner, *moments) else q @ state.P
        answer = state.theta @ q, None if image is None else image @ q
    return state, (moments, answer, u, found, image)


def _predicts_its_logit(learner: RankOneFilter, logit: Array, variance: Array) -> bool:
    return learner.predicted(logit, variance) is logit


def _moved(state: _State, row: _Row, sign: int) -> _State:
    a, b, _ = row.slopes.gains
    if sign > 0:
        return state.drifted(row.elapsed).updated(row.direction, a, b)
    return state.updated(row.direction, -a, -b).drifted(
        None if row.elapsed is None else -row.elapsed
    )


def _answer_tangent(
    theta: Array | None, query: _Query, dstate: _State, dq: Array | None
) -> _Answer:
    """The tangent of an answer, from θ and the tangents after its row."""
    q, image = query
    dlogit = dstate.theta @ q if dq is None or theta is None else dstate.theta @ q + theta @ dq
    if image is None:
        return dlogit, None
    return dlogit, q @ dstate.P @ q if dq is None else q @ dstate.P @ q + (2 * image) @ dq


def _tangent(
    state: _State | None, row: _Row, dstate: _State, drow: tuple[Any, ...]
) -> tuple[_State, tuple[Array, _Answer]]:
    """One row's step of the tangents: the next ones, and those of the logit and the answer.

    Only a tangent of the features or of the queries needs the state.

    P's tangent is read and written from both sides. `times_symmetric` tells why.
    """
    (dtheta, dP, dnoise), (dx, dq, direct) = dstate.drifted(row.elapsed, is_tangent=True), drow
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
    dstate = _State(dtheta + known_times(b, du) + outer(db, u), dP, dnoise)
    theta = state and state.updated(u, a, b).theta
    danswer = row.query and _answer_tangent(theta, row.query, dstate, dq)
    return dstate, (dgains.predicted(dlogit), danswer)


def _recorded(
    loops: Loops,
    learner: RankOneFilter,
    belief: Any,
    drift: Drift | None,
    X: Array,
    extras: Extras,
    queries: Array | None,
) -> tuple[_State, _State, _Row, Moments, tuple[Array, _Answer]]:
    noise, elapsed = drift or (None, None)
    first = _State(belief.theta, belief.form.entries.value, noise)
    last, kept = loops.scan(_step, learner, first, (X, elapsed, extras, queries))
    moments, answers, directions, found, images = kept
    rows = _Row(X, elapsed, directions, found, None if queries is None else _Query(queries, images))
    return first, last, rows, moments, (found.gains.predicted(moments[0]), answers)


@functools.partial(precise_jvp, nondiff_argnums=(0,))
def _loop(loops: Loops, *arguments: Any) -> tuple[Gaussian, tuple[Array, _Answer]]:
    _, last, _, _, outputs = _recorded(loops, *arguments)
    return last.belief(), outputs


def _derivative(loops: Loops, primals: Any, tangents: Any) -> Any:
    (learner, _, _, _, extras, _), (dlearner, dbelief, ddrift, dX, dextras, dQ) = primals, tangents
    first, last, rows, moments, outputs = _recorded(loops, *primals)
    direct = direct_tangents((learner, extras), (dlearner, dextras), moments, rows.slopes)
    dX, dQ, dnoise = (
        None if is_zero(tangent) else tangent for tangent in (dX, dQ, ddrift and ddrift.noise)
    )
    dtheta, dP = instantiated(first[:2], (dbelief.theta, dbelief.form.entries.value))
    dfirst = _State(dtheta, dP, dnoise)
    needs_state = dX is not None or dQ is not None
    loop = TangentLoop(_tangent, _moved, first, last) if needs_state else TangentLoop(_tangent)
    dlast, doutputs = loops.linear_scan(loop, rows, (dfirst, (dX, dQ, direct)), outputs)
    return (last.belief(), outputs), (dlast._replace(P=symmetric(dlast.P)).belief(), doutputs)


_loop.defjvp(_derivative, symbolic_zeros=True)


def row_by_row(
    loops: Loops, learner: RankOneFilter, *arguments: Any
) -> tuple[Gaussian, Array, Array | None]:
    """Do as `blocks.at_once` does, without gates."""
    belief, (logits, answers) = _loop(loops, learner, *arguments)
    if answers is None or answers[1] is None:
        return belief, logits, answers and answers[0]
    return belief, logits, jax.vmap(learner.predicted)(answers[0], answers[1])
