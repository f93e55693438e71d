"""The scalars of a row in any filter that makes one rank-one update, and their derivatives.

With z = θᵀx, u = P x and v = xᵀu, a row does θ ← θ + b u and P ← P - a u uᵀ. Filters differ only in
how a, b and the prediction depend on z and v. So `closed_form.py` and `blocks.py` serve them all.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.tangents import is_zero, partial_jvp
from ekf_jax.numerics.covariance import Dense, gain_ratio

Moments = tuple[Array, Array]  # z and v


class RankOneFilter(Protocol):
    """What the shortcuts ask of a filter. It is a pytree, and may be differentiated."""

    def weighted_terms(self, logit: Array, variance: Array, label: Any) -> tuple[Array, Array]: ...

    def predicted(self, logit: Array, variance: Array) -> Array: ...


class Gains(NamedTuple):
    shrink: Array  # a
    move: Array  # b
    prediction: Array | None  # None if it is z. For a small d, moving numbers is most of the work.

    def predicted(self, logit: Array) -> Array:
        return logit if self.prediction is None else self.prediction


class Extras(NamedTuple):
    """What a row's gains depend on, beside z and v."""

    label: Any
    drift: Array | None  # xᵀQx, which is in v. A row without a time is predicted before it.


def gains(learner: RankOneFilter, extras: Extras, logit: Array, variance: Array) -> Gains:
    w, r = learner.weighted_terms(logit, variance, extras.label)
    ratio = gain_ratio(w, variance, Dense.reach)
    before = variance if extras.drift is None else variance - extras.drift
    prediction = learner.predicted(logit, before)
    return Gains(w * ratio, r * ratio, None if prediction is logit else prediction)


class Slopes(NamedTuple):
    """A row's gains, and their derivatives in z and in v."""

    gains: Gains
    by_logit: Gains
    by_variance: Gains

    def tangent(self, dlogit: Array, dvariance: Array, direct: Gains | None) -> Gains:
        total = jax.tree.map(lambda p, q: p * dlogit + q * dvariance, *self[1:])
        return total if direct is None else jax.tree.map(jnp.add, total, direct)


def slopes(learner: RankOneFilter, extras: Extras, logit: Array, variance: Array) -> Slopes:
    found, linear = jax.linearize(functools.partial(gains, learner, extras), logit, variance)
    one, zero = jnp.ones_like(logit), jnp.zeros_like(logit)
    return Slopes(found, linear(one, zero), linear(zero, one))


def direct_tangents(
    primals: tuple[RankOneFilter, Extras], tangents: tuple[Any, Any], moments: Moments, rows: Slopes
) -> Gains | None:
    """The tangents of all the rows' gains at fixed z and v; None if they are 0."""
    (learner, extras), (dlearner, dextras) = primals, tangents

    def of_rows(learner: RankOneFilter, label: Any) -> Gains:
        return jax.vmap(gains, (None, 0, 0, 0))(learner, extras._replace(label=label), *moments)

    found, inputs, down = None, (learner, extras.label), (dlearner, dextras.label)
    if not all(map(is_zero, jax.tree.leaves(down, is_zero))):
        found = partial_jvp(of_rows, inputs, down)[1]
    if extras.drift is None or is_zero(dextras.drift) or rows.by_variance.prediction is None:
        return found
    found = found or jax.tree.map(jnp.zeros_like, rows.gains)
    return found._replace(prediction=found.prediction - rows.by_variance.prediction * dextras.drift)


def outer(left: Array, right: Array) -> Array:
    """The outer product as a `dot_general`, so that its transpose is one too.

    A fused loop can hold no reduction.
    """
    return lax.dot_general(left, right, (((), ()), ((), ())))


class Drift(NamedTuple):
    """A filter's process noise.

    Before each row P grows by `noise`, a diagonal or a matrix, times that row's time.

    A time is a number, or one for each feature.
    """

    noise: Array
    times: Array

    def along(self, X: Array, times: Array) -> Array:
        """Multiply each row of X by the growth of P in one of these times."""
        image = X @ self.noise if self.noise.ndim == 2 else X * self.noise[None]
        return image * times.reshape(len(X), -1)
