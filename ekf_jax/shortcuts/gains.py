"""The gains of a row in any filter that makes one rank-one update, and their derivatives.

With z = θx, u = P x and v = xᵀu, a row does θ ← θ + b uᵀ and P ← P - a u uᵀ. Filters differ only in
how a, b and the prediction depend on z and v. So `closed_form.py` and `blocks.py` serve them all.
If several outputs share P, then z and b are vectors, with an entry for each row of θ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.tangents import is_zero, partial_jvp
from ekf_jax.numerics.covariance import Dense, gain_ratio
from ekf_jax.numerics.family import with_offset

Moments = tuple[Array, Array]  # z and v


class RankOneFilter(Protocol):
    """What the shortcuts ask of a filter. It is a pytree, and may be differentiated."""

    @property
    def is_linear(self) -> bool:
        """Whether w depends on neither z nor v, and r is w times `label.target` less z."""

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
    unseen: Array | None  # The part of v that the prediction leaves out, such as xᵀQx.
    offset: Array | None = None  # It is added to z.


def gains(learner: RankOneFilter, extras: Extras, logit: Array, variance: Array) -> Gains:
    shifted = with_offset(logit, extras.offset)
    w, r = learner.weighted_terms(shifted, variance, extras.label)
    ratio = gain_ratio(w, variance, Dense.reach)
    before = variance if extras.unseen is None else variance - extras.unseen
    prediction = learner.predicted(shifted, before)
    return Gains(w * ratio, r * ratio, None if prediction is logit else prediction)


gains_of_rows: Callable[..., Gains] = jax.vmap(gains, (None, 0, 0, 0))


class _Partials(NamedTuple):
    """The derivatives of a row's gains in its one z, and in v."""

    by_logit: Gains
    by_variance: Gains

    def __call__(self, dlogit: Array, dvariance: Array) -> Gains:
        return jax.tree.map(lambda p, q: p * dlogit + q * dvariance, *self)


class _Arguments(NamedTuple):
    """The arguments of a row's gains. With several outputs they are far fewer than the partials."""

    learner: RankOneFilter
    extras: Extras
    moments: Moments

    def __call__(self, dlogit: Array, dvariance: Array) -> Gains:
        of_row = functools.partial(gains, self.learner, self.extras)
        return jax.linearize(of_row, *self.moments)[1](dlogit, dvariance)


class Slopes(NamedTuple):
    """A row's gains, and the linear map from the tangents of z and v to theirs."""

    gains: Gains
    linear: _Partials | _Arguments

    def tangent(self, dlogit: Array, dvariance: Array, direct: Gains | None) -> Gains:
        total = self.linear(dlogit, dvariance)
        return total if direct is None else jax.tree.map(jnp.add, total, direct)


def slopes(learner: RankOneFilter, extras: Extras, logit: Array, variance: Array) -> Slopes:
    if logit.ndim:
        found = gains(learner, extras, logit, variance)
        return Slopes(found, _Arguments(learner, extras, (logit, variance)))
    found, linear = jax.linearize(functools.partial(gains, learner, extras), logit, variance)
    one, zero = jnp.ones_like(logit), jnp.zeros_like(logit)
    return Slopes(found, _Partials(linear(one, zero), linear(zero, one)))


def direct_tangents(
    primals: tuple[RankOneFilter, Extras], tangents: tuple[Any, Any], moments: Moments, rows: Slopes
) -> Gains | None:
    """The tangents of all the rows' gains at fixed z and v; None if they are 0."""
    dlearner, dextras = tangents
    dunseen = None if is_zero(dextras.unseen) or rows.gains.prediction is None else dextras.unseen
    if not all(map(is_zero, jax.tree.leaves((dlearner, dextras._replace(unseen=None)), is_zero))):
        return partial_jvp(lambda *both: gains_of_rows(*both, *moments), primals, tangents)[1]
    if dunseen is None:
        return None
    # Only the prediction moves, as it would with v. So no gain is computed again.
    moved = jax.vmap(lambda linear, z, dv: linear(jnp.zeros_like(z), dv))
    prediction = moved(rows.linear, moments[0], -dunseen).prediction
    return jax.tree.map(jnp.zeros_like, rows.gains)._replace(prediction=prediction)


def outer(left: Array, right: Array) -> Array:
    """The outer product as a `dot_general`, so that its transpose is one too.

    A fused loop can hold no reduction.
    """
    return lax.dot_general(left, right, (((), ()), ((), ())))


def known_times(known: Array, tangent: Array) -> Array:
    """The outer product of a known factor and a tangent. A number multiplies it more cheaply."""
    return outer(known, tangent) if known.ndim else tangent * known
