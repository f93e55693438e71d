"""The steps of any filter that makes one rank-one update a row, and their derivative.

With z = θᵀx, u = P x and v = xᵀu, a row does θ ← θ + b u and P ← P - a u uᵀ. Filters differ only in
how the scalars a and b depend on z and v. The derivative keeps u, z and v of each row, and no P:
reverse mode rebuilds each P from the next, by adding back what was taken from it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.executor.fast.linear import Recursion, Scan, is_zero, linear_scan, partial_jvp
from ekf_jax.learners.filter import Filter, Label
from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.covariance import Dense, as_matrix, gain_ratio
from ekf_jax.numerics.gaussian import Gaussian


class Gains(NamedTuple):
    shrink: Array  # a
    move: Array  # b


def gains(learner: Filter, label: Label, logit: Array, variance: Array) -> Gains:
    w, r = learner.weighted_terms(logit, variance, label)
    ratio = gain_ratio(w, variance, Dense.reach)
    return Gains(w * ratio, r * ratio)


class Slopes(NamedTuple):
    """A row's gains, and their derivatives in z and in v."""

    gains: Gains
    by_logit: Gains
    by_variance: Gains

    def tangent(self, dlogit: Array, dvariance: Array, direct: Gains | None) -> Gains:
        pairs = zip(self.by_logit, self.by_variance, strict=True)
        total = Gains(*(p * dlogit + q * dvariance for p, q in pairs))
        return total if direct is None else jax.tree.map(jnp.add, total, direct)


def linearised(
    primals: tuple[Filter, Label], tangents: tuple[Any, Any], logits: Array, variances: Array
) -> tuple[Slopes, Gains | None]:
    """All the rows' slopes at once, and the tangents of their gains at fixed z and v, unless 0."""
    of_rows = jax.vmap(gains, (None, 0, 0, 0))
    found, linear = jax.linearize(functools.partial(of_rows, *primals), logits, variances)
    one, zero = jnp.ones_like(logits), jnp.zeros_like(logits)
    slopes = Slopes(found, linear(one, zero), linear(zero, one))
    if all(map(is_zero, jax.tree.structure(primals).flatten_up_to(tangents))):
        return slopes, None
    return slopes, partial_jvp(lambda *own: of_rows(*own, logits, variances), primals, tangents)[1]


def outer(left: Array, right: Array) -> Array:
    """As a product, so that its transpose is one too: a fused loop can hold no reduction."""
    return lax.dot_general(left, right, (((), ()), ((), ())))


def noise_along(noise: Array, X: Array) -> Array:
    """X Q, for a scalar, a diagonal or a matrix Q."""
    return X @ noise if noise.ndim == 2 else X * noise.reshape(1, -1)


def absorbed(
    take: Callable[..., tuple[Gaussian, Array, Array]],
    learner: Filter,
    state: Gaussian,
    X: Array,
    targets: Array,
    weights: Array,
) -> tuple[Gaussian, Array]:
    """The state after the rows, and their logits.

    `take(learner, belief, noise, X, labels)` gives the last belief, and each row's z and v.
    """
    state, counts = learner.counted(state, weights)
    belief, noise = Gaussian(state.mean, state.form), learner.process_noise
    # What the scalars do not depend on must not count as a reason to differentiate them.
    bare = dataclasses.replace(learner, prior=None, process_noise=None)  # type: ignore[arg-type]
    belief, logits, variances = take(bare, belief, noise, X, Label(targets, weights, counts))
    if noise is not None:  # A row is predicted before the drift.
        variances -= jnp.where(weights == 0, 0, (noise_along(noise, X) * X).sum(1))
    state = dataclasses.replace(state, mean=belief.mean, form=belief.form)
    return state, jax.vmap(learner.predicted)(logits, variances)


class _Row(NamedTuple):
    x: Array
    direction: Array  # u
    slopes: Slopes
    elapsed: Array | None  # 1 if Q is added before it, and 0 if not


# θ, P and Q; or their tangents.
_State = tuple[Array, Array, Array | None]


def _drifted(P: Array, noise: Array | None, elapsed: Array | None) -> Array:
    return P if noise is None else P + as_matrix(outer(elapsed, noise), len(P))


def _step(
    settings: tuple[Filter, Array | None], belief: Gaussian, row: tuple[Array, Label]
) -> tuple[Gaussian, tuple[Array, Array, Array]]:
    (learner, noise), (x, label) = settings, row
    P = _drifted(belief.form.entries.value, noise, (label.weight != 0).astype(x.dtype))
    logit, u = belief.theta @ x, x @ P
    a, b = gains(learner, label, logit, x @ u)
    return Gaussian(Sum(belief.theta + u * b), Dense(Sum(P - jnp.outer(u, u) * a))), (logit, x @ u, u)


def _moved(state: _State | None, row: _Row, sign: int) -> _State | None:
    if state is None:
        return None
    (theta, P, noise), u, (a, b) = state, row.direction, row.slopes.gains
    P = _drifted(P, noise, row.elapsed) if sign > 0 else P
    theta, P = theta + u * (sign * b), P - jnp.outer(u, u) * (sign * a)
    return theta, P if sign > 0 or noise is None else _drifted(P, -noise, row.elapsed), noise


def _tangent(
    state: _State | None, row: _Row, dstate: _State, drow: tuple[Array | None, Gains | None]
) -> tuple[_State, tuple[Array, Array]]:
    """Only a tangent of the features needs the state."""
    (dtheta, dP, dnoise), (dx, direct) = dstate, drow
    x, u, (a, b) = row.x, row.direction, row.slopes.gains
    dP = _drifted(dP, dnoise, row.elapsed)
    dlogit, du = dtheta @ x, x @ dP
    if state is None or dx is None:
        dvariance = du @ x
    else:
        dlogit, du = dlogit + state[0] @ dx, du + dx @ _drifted(state[1], state[2], row.elapsed)
        dvariance = du @ x + u @ dx
    da, db = row.slopes.tangent(dlogit, dvariance, direct)
    half = du * a + outer(da, u / 2)
    dP = dP - (outer(half, u) + outer(u, half))
    return (dtheta + du * b + outer(db, u), dP, dnoise), (dlogit, dvariance)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def row_by_row(
    scan: Scan, learner: Filter, belief: Gaussian, noise: Array | None, X: Array, labels: Label
) -> tuple[Gaussian, Array, Array]:
    """For `absorbed`."""
    last, (logits, variances, _) = scan(_step, (learner, noise), belief, (X, labels))
    return last, logits, variances


def _derivative(scan: Scan, primals: Any, tangents: Any) -> Any:
    (learner, first, noise, X, labels), (dlearner, dfirst, dnoise, dX, dlabels) = primals, tangents
    last, (logits, variances, directions) = scan(_step, (learner, noise), first, (X, labels))
    slopes, direct = linearised((learner, labels), (dlearner, dlabels), logits, variances)
    elapsed = None if noise is None else (labels.weight != 0).astype(X.dtype)
    dX, dnoise = (None if is_zero(own) else own for own in (dX, dnoise))
    ends = [None if dX is None else (*jax.tree.leaves(own), noise) for own in (first, last)]
    pairs = zip(jax.tree.leaves(first), (dfirst.theta, dfirst.form.entries.value), strict=True)
    dstate = *(jnp.zeros_like(a) if is_zero(da) else da for a, da in pairs), dnoise
    (dtheta, dP, _), outputs = linear_scan(
        scan,
        Recursion(_tangent, _moved),
        (ends[0], ends[1]),
        _Row(X, directions, slopes, elapsed),
        (dstate, (dX, direct)),
        (logits, variances),
    )
    return (last, logits, variances), (Gaussian(Sum(dtheta), Dense(Sum(dP))), *outputs)


row_by_row.defjvp(_derivative, symbolic_zeros=True)
