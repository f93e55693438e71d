"""`ej.auto`'s softmax model: a mixture of filters that each learn all the classes together.

The softmax does not change when all logits move alike. So a filter learns one coefficient fewer
than there are classes for each feature: those of orthogonal contrasts between the classes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core.pytree import node
from ekf_jax.learners.auto.columns import Columns
from ekf_jax.learners.auto.member import ScaleFree, shrinkage
from ekf_jax.learners.auto.refit import SoftmaxRefit
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.refit import RefitRule
from ekf_jax.learners.wrappers.mixture import MixedPosterior, along_members, map_members, reweighted
from ekf_jax.numerics.arithmetic import diagonal, laid_over
from ekf_jax.numerics.covariance import Dense, RowProjections
from ekf_jax.numerics.families import are_soft
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.softmax_moments import Terms, gap_variances, log_chances, matched_class_terms

# Beyond both of these, the curvature among a label's rivals is taken a few directions a row.
_EXACT_CLASSES, _EXACT_COEFFICIENTS = 5, 128
# Larger filters are not stacked: on a CPU, stacked products take several times as long.
_STACKED_COEFFICIENTS = 256
# A filter overstates its doubt about classes that real data separate. Predictions take this share.
_TRUSTED_DOUBT = 0.75


def coefficient_count(classes: int, dim: int) -> int:
    """The number of one filter's coefficients, rounded up.

    So the command's padding to 4k + 3 features does not change it.
    """
    return (classes - 1) * ((dim | 3) + 1)


def contrasts(classes: int, dtype: DTypeLike = float) -> Any:
    """Helmert's contrasts between the classes, of shape (classes, classes - 1).

    Each has length 1/√2, so that a gap between logits has a contrast's variance.
    """
    order = np.arange(1, classes)
    steps = np.triu(np.ones((classes, classes - 1))) - np.eye(classes, classes - 1, -1) * order
    return (steps / np.sqrt(2 * order * (order + 1))).astype(dtype)


def _seen(belief: Gaussian, features: Array) -> RowProjections:
    """P along each contrast's logit for a row."""

    def times(matrix: Array) -> Array:
        return (features @ matrix.reshape(len(features), -1)).reshape(-1, matrix.shape[1])

    return belief.form.seen_along(times)


@node
class ClassesInCallersUnits:
    """A filter's posterior, as that of the logits θx + intercept, which sum to 0."""

    filter: Gaussian
    columns: Columns

    def _converted(self, coefficients: Array) -> tuple[Array, Array]:
        basis = contrasts(coefficients.shape[1] + 1, coefficients.dtype)
        by_class = jnp.matmul(basis, coefficients.T, precision="highest")
        return jax.vmap(self.columns.in_callers_units)(by_class)

    @property
    def theta(self) -> Array:
        return self._converted(self.filter.theta)[0]

    @property
    def intercept(self) -> Array:
        return self._converted(self.filter.theta)[1]

    @property
    def covariance(self) -> Array:
        def converted(rows: Array) -> Array:
            by_feature = rows.reshape(-1, *self.filter.theta.shape)
            return lax.collapse(jax.vmap(self._converted)(by_feature)[0], 1)

        return converted(converted(self.filter.covariance).T)

    @property
    def variances(self) -> Array:
        return diagonal(self.covariance).reshape(self.theta.shape)

    def logit_covariance(self, x: Array) -> Array:
        basis = contrasts(self.filter.theta.shape[1] + 1, x.dtype)
        return _seen(self.filter, self.columns.linear_features(x)).combined(basis).covariance

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        basis = contrasts(self.filter.theta.shape[1] + 1, x.dtype)
        mean = basis @ (self.columns.linear_features(x) @ self.filter.theta)
        return mean, diagonal(self.logit_covariance(x))

    def sample(self, key: Array, count: int) -> Array:
        return jax.vmap(self._converted)(self.filter.sample(key, count))[0]


@node
class SoftmaxState(MixedPosterior):
    """The softmax model's state. It has a row of `theta` and an `intercept` for each class.

    Attributes:
        filters: The members', each of shape (features, contrasts): stacked, or else a tuple.
        precisions: For each member and feature, what the prior adds to the diagonal of P⁻¹.
    """

    log_weights: Array
    filters: Any
    precisions: Array
    columns: Columns

    @property
    def stacked(self) -> bool:
        return isinstance(self.filters, Gaussian)

    def for_each_member(self, function: Callable[[Any], Any]) -> Any:
        return along_members(
            lambda belief: function(ClassesInCallersUnits(belief, self.columns)),
            self.stacked,
            self.filters,
        )


@jax.jit  # So that a prediction and the update after it share the call.
def _read(
    state: SoftmaxState, wary: Array, row_columns: Columns, x: Array
) -> tuple[RowProjections, Array, Array, Array]:
    """Read a row by each member.

    It gives P along the row, the logits' means, the variances of their gaps, and the predictions.
    """
    rows = jnp.where(
        wary[:, None], row_columns.tamed_features(x)[None], row_columns.features(x)[None]
    )
    seen, means = along_members(
        lambda belief, row: (_seen(belief, row), row @ belief.theta),
        state.stacked,
        state.filters,
        rows,
    )
    basis = contrasts(means.shape[1] + 1, x.dtype)
    means = means @ basis.T
    gaps = jax.vmap(lambda covariance: gap_variances(basis @ covariance @ basis.T))(seen.covariance)
    logits = jax.vmap(log_chances)(means, _TRUSTED_DOUBT * gaps)
    return seen, means, gaps, logits * shrinkage(logits)


@node
class Softmax(Learner[SoftmaxState]):
    """The mixture of softmax filters, whose settings lie along a first axis."""

    members: ScaleFree
    weights: Array
    family: Family

    def _first_filter(self, form: str, precision: Array) -> Gaussian:
        shape = len(precision), self.family.shape[0] - 1
        variance = jnp.repeat(1 / precision, shape[1])
        mean = jnp.zeros((), precision.dtype)
        return Prior(mean, variance, form, None, self.members.compensated).gaussian(shape)

    def _fresh(self, columns: Columns, stacked: bool, form: str) -> SoftmaxState:
        precisions = jax.vmap(lambda settings: settings.first_precision(columns))(self.members)
        filters = map_members(functools.partial(self._first_filter, form), stacked, precisions)
        return SoftmaxState(jnp.log(self.weights), filters, precisions, columns)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> SoftmaxState:
        stacked = coefficient_count(self.family.shape[0], dim) <= _STACKED_COEFFICIENTS
        # P itself takes half the time, and in float64 has more range than its root in float32.
        form = "square_root" if stacked or np.dtype(dtype).itemsize < 8 else "covariance"
        return self._fresh(Columns.empty(dim, dtype), stacked, form)

    def logit(self, state: SoftmaxState, x: Array) -> Array:
        logits = _read(state, self.members.wary, state.columns.for_row(x)[0], x)[-1]
        return self.family.mixed(state.log_weights, logits)

    def _terms(self, mean: Array, gaps: Array, target: Array, columns: Columns) -> Terms:
        """One member's updates for a row, among the contrasts.

        The row is scaled down to bound how far it contradicts its label.
        """
        scale = shrinkage(mean.max() - target @ mean)
        count = coefficient_count(len(mean), len(columns.origin))
        is_exact = len(mean) <= _EXACT_CLASSES or count <= _EXACT_COEFFICIENTS
        turn = None if is_exact else columns.count
        terms = matched_class_terms(scale * mean, scale**2 * gaps, target, turn)
        directions = scale * terms.directions @ contrasts(len(mean), mean.dtype)
        return terms._replace(directions=directions)

    def step(self, state: SoftmaxState, x: Array, target: Array, weight: Array) -> SoftmaxState:
        # The update needs one class, so a soft label is invalid.
        weight = jnp.where((target.max() == 1) | (weight == 0), weight, jnp.nan)
        row_columns, columns = state.columns.reading(x, weight)
        seen, means, gaps, logits = _read(state, self.members.wary, row_columns, x)
        terms = jax.vmap(self._terms, (0, 0, None, None))(means, gaps, target, columns)
        losses = self.family.loss(logits, target[None])
        # Row t of n counts t/n times: the best prior for the first few is narrower than for all.
        kept = jnp.where(weight == 0, 1, 1 - 1 / (columns.count + 1))
        log_weights = reweighted(kept * state.log_weights, losses, weight, self.weights, None)
        off = jax.vmap(lambda settings, now: settings.prior_is_off(now, columns))(
            self.members, state.precisions
        )

        filters = map_members(
            lambda belief, image, covariance, directions, w, r: belief.absorb_block(
                RowProjections(image, covariance).combined(directions), weight * w, weight * r
            ),
            state.stacked,
            state.filters,
            *seen,
            *terms,
        )
        state = SoftmaxState(log_weights, filters, state.precisions, columns)
        moves = off.any() & (weight != 0)
        return lax.cond(moves, self._with_priors_moved, lambda same: same, state)

    def _with_priors_moved(self, state: SoftmaxState) -> SoftmaxState:
        def moved(belief: Gaussian, worst: Array, change: Array) -> Gaussian:
            seen, pull = _seen(belief, worst.astype(change.dtype)), -change @ belief.theta
            return belief.absorb_block(seen, jnp.full_like(pull, change.sum()), pull)

        worst, changes = jax.vmap(lambda settings, now: settings.prior_change(now, state.columns))(
            self.members, state.precisions
        )
        filters = map_members(moved, state.stacked, state.filters, worst, changes)
        return SoftmaxState(state.log_weights, filters, state.precisions + changes, state.columns)

    def with_features(self, state: SoftmaxState, dim: int) -> SoftmaxState:
        is_dense = not state.stacked and isinstance(state.filters[0].form, Dense)
        form = "covariance" if is_dense else "square_root"
        fresh = self._fresh(state.columns.widened(dim), state.stacked, form)
        filters = map_members(Gaussian.extended_by, state.stacked, state.filters, fresh.filters)
        precisions = laid_over(state.precisions, fresh.precisions)
        return SoftmaxState(state.log_weights, filters, precisions, fresh.columns)

    def check_rows(self, labels: np.ndarray, weights: np.ndarray) -> None:
        if are_soft(labels):
            raise ValueError("with several classes, ej.auto takes no soft labels: use ej.ekf")

    def feature_count(self, state: SoftmaxState) -> int:
        return state.columns.origin.shape[-1]

    def refit_rule(self, state: SoftmaxState) -> RefitRule:
        return functools.partial(SoftmaxRefit, self.members, basis=contrasts(self.family.shape[0]))
