"""Filters that make the EKF's rank-one update with other scalars."""

import dataclasses
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import added, node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.kalman.drift import WaitingGaussian
from ekf_jax.learners.kalman.filter import Filter
from ekf_jax.learners.kalman.options import FilterOptions, filter_fields
from ekf_jax.numerics.families import Logistic, Multinomial
from ekf_jax.numerics.family import Label
from ekf_jax.numerics.gaussian import G, Gaussian
from ekf_jax.numerics.moments import matched_terms, predictive_logit
from ekf_jax.numerics.softmax_moments import flattening


def match_moments(state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
    w, r = matched_terms(*state.logit_moments(x), target)
    return state.absorb(x, weight * w, weight * r)


@node
class MomentMatching(Filter):
    def predicted(self, logit: Array, variance: Array) -> Array:
        return predictive_logit(logit, variance)

    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        return matched_terms(logit, variance, label.target)


@node
class FlattenedSoftmax(Filter):
    """The shared softmax filter, with its logits, w and r each divided by √(1 + πv/8)."""

    def predicted(self, logit: Array, variance: Array) -> Array:
        return logit / flattening(variance)

    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        logit, scale = self.predicted(logit, variance), flattening(variance)
        w, r = self.family.mean_curvature(logit), self.family.residual(logit, label.target)
        return w / scale, r / scale


def moment_matching(
    prior_variance: ArrayLike = 1.0, **options: Unpack[FilterOptions]
) -> Learner[Gaussian]:
    """Assumed-density filtering: the logit gets its exact posterior mean and variance.

    It predicts the logit of the posterior mean of the sigmoid, and does not overshoot under a
    wide prior. The arguments are those of `ej.ekf`. The family must be logistic, or multinomial
    with `form="shared"`. There the moments are approximate: the logits, and the EKF's w and r, are
    divided by √(1 + πv/8), where v = xᵀPx.
    """
    fields = filter_fields(prior_variance, **options)
    if isinstance(fields["family"], Multinomial) and fields["prior"].shared:
        return FlattenedSoftmax(**fields)
    if not isinstance(fields["family"], Logistic):
        raise ValueError(
            "moment_matching supports only the logistic family, and the multinomial with "
            'form="shared"; use ej.ekf(family=...)'
        )
    return MomentMatching(**fields)


@node
class IteratedEKF(Filter):
    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        return self.family.terms_at_the_mode(logit, variance, label.target, label.weight)


def iterated_ekf(
    prior_variance: ArrayLike = 1.0, **options: Unpack[FilterOptions]
) -> Learner[Gaussian]:
    """The EKF iterated to convergence: θ moves to the mode of each one-row posterior.

    The arguments are those of `ej.ekf`; the family must have a single logit.
    """
    learner = IteratedEKF(**filter_fields(prior_variance, **options))
    if learner.family.shape:
        raise ValueError(
            "iterated_ekf does not support the multinomial family or outputs=; use ej.ekf"
        )
    return learner


@node
class CountedGaussian(Gaussian):
    count: Array


@node
class TruncatedEKF(Filter):
    exponent: Array
    floor: Array | None = added(default=None, kw_only=True)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        state = super().start(dim, horizon, dtype)
        if isinstance(state, WaitingGaussian):
            return dataclasses.replace(state, count=jnp.int32(0))
        return CountedGaussian(state.mean, state.form, jnp.int32(0))

    def gated(self, state: G, gate: Array) -> G:
        counted: Any = super().gated(state, gate)
        return dataclasses.replace(counted, count=jnp.where(gate == 0, 0, counted.count))

    def counted(self, state: Gaussian, weights: Array) -> tuple[Gaussian, Array]:
        assert isinstance(state, CountedGaussian | WaitingGaussian)
        assert state.count is not None
        taken = (weights != 0).astype(jnp.int32)
        if not taken.ndim:
            return dataclasses.replace(state, count=state.count + taken), state.count
        counts = state.count + taken.cumsum(dtype=jnp.int32)
        return dataclasses.replace(state, count=counts[-1]), counts - taken

    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        assert label.earlier is not None
        floor = jnp.exp(-self.exponent * jnp.log((label.earlier + 1).astype(logit.dtype)))
        floor = floor if self.floor is None else self.floor * floor
        w = jnp.maximum(self.family.curvature(logit), floor)
        return w, self.family.residual(logit, label.target)


def truncated_ekf(
    prior_variance: ArrayLike = 1.0,
    *,
    exponent: ArrayLike = 0.49,
    floor: ArrayLike | None = None,
    **options: Unpack[FilterOptions],
) -> Learner[Gaussian]:
    """The EKF with max(p(1 - p), floor · t^-exponent) in the update of P. By default floor = 1.

    From de Vilmarest and Wintenberger, "Stochastic Online Optimization using Kalman Recursion",
    JMLR 2021. The other arguments are those of `ej.ekf`; the family must be logistic.
    """
    fields = filter_fields(prior_variance, **options)
    if not isinstance(fields["family"], Logistic):
        raise ValueError("truncated_ekf supports only the logistic family; use ej.ekf(family=...)")
    scale = None if floor is None else checks.within("floor", floor, "[0, inf)")
    return TruncatedEKF(**fields, exponent=checks.positive("exponent", exponent), floor=scale)
