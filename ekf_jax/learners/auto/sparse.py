"""`ej.auto(sparse=True)`: three diagonal filters, and a small full one that stacks their logits."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core.pytree import added, cast, node, repeated, select, static
from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.auto.member import LARGEST_LOGIT
from ekf_jax.learners.auto.sparse_columns import FENCE, SparseColumns
from ekf_jax.learners.contract import Learner
from ekf_jax.numerics.arithmetic import Sum, full_precision, laid_over, magnitude
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian

T = TypeVar("T")


class _Members(NamedTuple):
    """The diagonal filters' settings.

    Attributes:
        variance: A coefficient's prior variance, for a value of its column's usual size.
        tail: That variance grows by this multiple of θ², as under a prior with heavy tails.
        noise: Added to the variance after each use, so that θ can move.
        caution: The logit z of variance v is predicted as z / √(1 + caution v).
        boldness: At 0 a row tells less while the logit is unsure, as in a true posterior. At 1 it
            does not, which suits the many correlated features of a text.
    """

    variance: Any
    tail: Any
    noise: Any
    caution: Any
    boldness: Any


# For a few strong features among many; for correlated ones; and for ones that drift.
_MEMBERS = _Members(
    *np.transpose([(0.01, 10, 0, 0.1, 0), (0.6, 3, 0, 0.4, 1), (10, 0, 0.01, 0.6, 0)])
)
_COUNT, _INTERCEPT_VARIANCE = len(_MEMBERS.variance), 4.0
# The member whose information is that of a Laplace approximation, and gives the state's variances.
_LAPLACE = 1
# The trend is the recent residuals, in sums that fade at these rates.
_TREND_RATES = np.array([0.3, 0.05, 0.01, 0.002])
# The stack's prior variance, and the share of its covariance that returns to that at each row.
_STACK_VARIANCE, _STACK_RETURN = 0.1, 1e-5
_SHRINKAGE_RATE = 0.03
# A trend that moves the logit by about this much has begun to distort the stack's other weights.
_STRONG_TREND = 0.3


@node
class Stacked:
    """The model of one logit. The members lie along a first axis.

    Attributes:
        mean: The coefficients of the scaled columns.
        information: What the rows have added to their precisions.
        stack: The belief about the weights of the members' logits, of the trend and of a 1.
        shrinkage: The recent mean of the factors by which caution has scaled the members' logits.
    """

    mean: Array
    information: Array
    intercept: Array
    intercept_information: Array
    stack: Gaussian
    trend: Array
    shrinkage: Array


class _Prediction(NamedTuple):
    """What a `Stacked` makes of a row."""

    variances: Array
    intercept_variances: Array
    logit_variances: Array
    shrinkage: Array
    inputs: Array  # Those of the stack.
    stack_shrinkage: Array
    logit: Array


def _variances(model: Stacked) -> tuple[Array, Array]:
    """The variances of the coefficients, and of the intercepts.

    The model may have further first axes.
    """

    def posterior(variance: Any, tail: Array, mean: Array, information: Array) -> Array:
        variance, tail = (jnp.broadcast_to(a, mean.shape) for a in (variance, tail))
        prior = variance + tail * mean**2
        return prior / (1 + prior * information)

    members = cast(_MEMBERS, model.mean.dtype)
    return (
        posterior(members.variance[:, None], members.tail[:, None], model.mean, model.information),
        posterior(_INTERCEPT_VARIANCE, members.tail, model.intercept, model.intercept_information),
    )


def _prediction(model: Stacked, u: Array) -> _Prediction:
    members, (variances, of_intercept) = cast(_MEMBERS, u.dtype), _variances(model)
    v = variances @ u**2 + of_intercept
    shrinkage = lax.rsqrt(1 + members.caution * v)
    logits = jnp.clip((model.mean @ u + model.intercept) * shrinkage, -LARGEST_LOGIT, LARGEST_LOGIT)
    inputs = jnp.concatenate([logits, model.trend, jnp.ones(1, u.dtype)])
    mean, variance = model.stack.logit_moments(inputs)
    overall = lax.rsqrt(1 + math.pi / 8 * variance)
    return _Prediction(variances, of_intercept, v, shrinkage, inputs, overall, mean * overall)


def _learnt(model: Stacked, u: Array, target: Array, weight: Array, trend: Array) -> Stacked:
    """The model after a row `u` of scaled features.

    `trend` is what is left of the trend after this row's step of time.
    """
    members, prediction, is_taken = cast(_MEMBERS, u.dtype), _prediction(model, u), weight != 0
    logits, k = prediction.inputs[:_COUNT], prediction.shrinkage
    residuals = LOGISTIC.residual(logits, target)
    # The squared residual has the curvature's mean, and is larger where the member is wrong.
    curvatures = (LOGISTIC.curvature(logits) + residuals**2) / 2
    w = weight * curvatures * (k**2 + members.boldness * (1 - k**2))
    # As repeats of a row would, a large weight meets a residual that shrinks.
    repeats = (
        jnp.maximum(weight - 1, 0) * k**2 * prediction.logit_variances * magnitude(residuals) / 4
    )
    r = weight * residuals * k / (1 + repeats)

    def noisy(information: Array, noise: Array) -> Array:
        return information / (1 + jnp.where(is_taken, noise, 0) * information)

    residual, k_stack = LOGISTIC.residual(prediction.logit, target), prediction.stack_shrinkage
    w_stack = weight * LOGISTIC.curvature(prediction.logit) * k_stack**2
    stack = model.stack.absorb(prediction.inputs, w_stack, weight * residual * k_stack)
    P, share = stack.form.entries.value, jnp.where(is_taken, _STACK_RETURN, 0).astype(u.dtype)  # type: ignore[attr-defined]
    P += share * (_STACK_VARIANCE * np.eye(len(P), dtype=u.dtype) - P)
    rates, in_row = _TREND_RATES.astype(u.dtype), (u != 0).astype(u.dtype)[None]
    return Stacked(
        model.mean + prediction.variances * u[None] * r[:, None],
        noisy(model.information + w[:, None] * u[None] ** 2, members.noise[:, None] * in_row),
        model.intercept + prediction.intercept_variances * r,
        noisy(model.intercept_information + w, members.noise),
        Gaussian(stack.mean, Dense(Sum(P))),
        jnp.where(
            is_taken, trend + jnp.minimum(weight, 1) * 2 * rates**0.5 * residual, model.trend
        ),
        model.shrinkage + jnp.where(is_taken, _SHRINKAGE_RATE * (k - model.shrinkage), 0),
    )


def _centred(state: "SparseState", before: "SparseState", x: Array, flags: Array) -> "SparseState":
    """Bring the centring of the flagged columns up to date after a step, and keep the line."""
    assert before.rows is not None
    found = before.columns.centred(x, before.rows, state.columns)
    columns = select(flags, found, state.columns)
    shift, stretch = before.columns.change_to(columns)
    is_kept = stretch != 0
    shrink = jnp.where(is_kept, 1 / jnp.where(is_kept, stretch, 1), 0)

    def moved(model: Stacked) -> Stacked:
        return dataclasses.replace(
            model,
            mean=model.mean * stretch[None],
            information=model.information * shrink[None],
            intercept=model.intercept + model.mean @ shift,
        )

    return dataclasses.replace(state, **vars(columns), model=state._for_each_logit(moved))


def _without_trend(has_centres: Array, model: Stacked) -> Stacked:
    """The model without its trend, to predict rows that do not follow on from the last.

    Where labels come in runs, the stack's other weights are fitted to what the trend leaves over,
    and the drifting member follows the runs too. If a centred column rises, as a year may,
    the stack's constant follows that. So as the trend and that constant gain weight, the stack
    gives way to the Laplace member alone.
    """
    weights, rates = model.stack.theta, _TREND_RATES
    # The covariance of the fading sums, for independent residuals of variance 1/4.
    covariance = np.sqrt(np.outer(rates, rates)) / np.add.outer(rates, rates)
    strength = weights[_COUNT:-1] @ covariance.astype(weights.dtype) @ weights[_COUNT:-1]
    strength += jnp.where(has_centres, weights[-1] ** 2, 0)
    kept = jnp.exp(-((strength / _STRONG_TREND**2) ** 2))
    alone = np.eye(len(weights), dtype=weights.dtype)[_LAPLACE]
    stack = Gaussian(
        Sum(alone + kept * (weights - alone)), Dense(Sum(kept * model.stack.covariance))
    )
    return dataclasses.replace(model, stack=stack, trend=0 * model.trend)


@node
class SparseState:
    """The state of `ej.auto(sparse=True)`.

    Attributes:
        theta: With `intercept`, the line that the predictions follow, in the caller's units.
            They are nearer to 0 for a row of rare features, or with a far value.
            For a row that lacks a centred column, they are those at its centre.
        variances: Those of θ, as if no two features were correlated. An unseen one has its
            prior's, for values of 1.
        size: With `count` and `spread`, the `columns`.
        rows: How many have been learnt. It is None in a state of release 0.3.0.
    """

    size: Array
    count: Array
    model: Stacked
    has_classes: bool = static()
    spread: Array | None = added(default=None)
    rows: Array | None = added(default=None)

    @property
    def columns(self) -> SparseColumns:
        return SparseColumns(self.size, self.count, self.spread)

    def _for_each_logit(self, function: Callable[..., T], *by_class: Array) -> T:
        return (jax.vmap(function) if self.has_classes else function)(self.model, *by_class)

    def for_row(self, x: Array) -> tuple[SparseColumns, Array]:
        """The columns once they have seen the row, and the row's features.

        Those are centred as the coefficients expect, and so as they were before the row.
        """
        before, after = self.columns, self.columns.after(x)
        u = jnp.where(
            self.count < 0, before.scaled(x), x / jnp.where(after.size == 0, 1, after.size)
        )
        return after, jnp.clip(u, -FENCE, FENCE) + 0 * x  # Infinity is bad input, not an outlier.

    def logits(self, x: Array) -> Array:
        """The logit for a row; with several classes, that of each against the rest."""
        u = self.for_row(x)[1]
        return self._for_each_logit(lambda model: _prediction(model, u).logit)

    def predictive_logit(self, x: Array) -> Array:
        logits = self.logits(x)
        return -LOGISTIC.loss(logits, jnp.ones_like(logits)) if self.has_classes else logits

    @property
    def coefficient_arrays(self) -> list[Array]:
        return jax.tree.leaves((self.columns, self.model.mean, self.model.information))

    def _for_each_class(self, by_column: Array) -> Array:
        return by_column[..., None, :] if self.has_classes else by_column

    @property
    def _shares(self) -> Array:
        return self.model.stack.theta[..., :_COUNT] * self.model.shrinkage

    @property
    def theta(self) -> Array:
        scaled = (self._shares[..., None] * self.model.mean).sum(-2)
        return scaled / self._for_each_class(self.columns.unit)

    @property
    def intercept(self) -> Array:
        weights = self.model.stack.theta
        trend = (weights[..., _COUNT:-1] * self.model.trend).sum(-1)
        at_centres = (self._shares * self.model.intercept).sum(-1) + trend + weights[..., -1]
        return at_centres - (self.theta * self._for_each_class(self.columns.centre)).sum(-1)

    @property
    def _scaled_variances(self) -> Array:
        return _variances(self.model)[0][..., _LAPLACE, :]

    @property
    def variances(self) -> Array:
        return self._scaled_variances / self._for_each_class(self.columns.unit) ** 2

    @full_precision
    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and the variance of a row's logit. An unseen feature has its prior variance."""
        u = jnp.where(self.size == 0, jnp.sign(x), self.columns.scaled(x))
        x = jnp.where(x == 0, self.columns.centre, x)
        of_intercept = _variances(self.model)[1][..., _LAPLACE]
        return self.theta @ x + self.intercept, self._scaled_variances @ u**2 + of_intercept

    def sample(self, key: Array, count: int) -> Array:
        draws = jax.random.normal(key, (count, *self.theta.shape), self.size.dtype)
        return self.theta[None] + draws * jnp.sqrt(self.variances)[None]


@node
class SparseAuto(Learner[SparseState]):
    """The learner behind `ej.auto(sparse=True)`.

    With several classes, each is learnt against the rest.

    Attributes:
        follows_time: Whether the trend fades with the rows' times, if they have any.
        counts_rows: Whether it fades at each step.
        centres: False to go on from a state of release 0.3.0, which centres no column.
    """

    family: Family
    follows_time: bool = static()
    counts_rows: bool = static(default=True)
    centres: bool = static(default=True)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> SparseState:
        weights = np.concatenate([np.full(_COUNT, 1 / _COUNT), 0 * _TREND_RATES, [0]])
        stack = Gaussian(Sum(weights), Dense(Sum(_STACK_VARIANCE * np.eye(len(weights)))))  # type: ignore[arg-type]
        table, zeros = jnp.zeros((_COUNT, dim), dtype), jnp.zeros(_COUNT, dtype)
        model = Stacked(table, table, zeros, zeros, stack, 0 * _TREND_RATES, zeros + 1)  # type: ignore[arg-type]
        model = repeated(model, *self.family.shape) if self.family.shape else model
        state = SparseState(table[0], table[0], cast(model, dtype), bool(self.family.shape))
        return dataclasses.replace(state, spread=table[0], rows=zeros[0]) if self.centres else state

    def continuing(self, state: object) -> "SparseAuto":
        centres = getattr(state, "spread", self) is not None
        return self if centres == self.centres else dataclasses.replace(self, centres=centres)

    def without_trend(self, state: SparseState) -> SparseState:
        if self.follows_time or state.spread is None:
            return state
        of_one_logit = functools.partial(_without_trend, (state.count < 0).any())
        return dataclasses.replace(state, model=state._for_each_logit(of_one_logit))

    def logit(self, state: SparseState, x: Array) -> Array:
        return state.predictive_logit(x)

    def step(self, state: SparseState, x: Array, target: Array, weight: Array) -> SparseState:
        (columns, u), is_taken = state.for_row(x), weight != 0
        columns = select((x != 0) & is_taken, columns, state.columns)
        kept = (1 - _TREND_RATES * self.counts_rows).astype(x.dtype)

        def learn(model: Stacked, target: Array) -> Stacked:
            return _learnt(model, u, target, weight, model.trend * kept)

        model = state._for_each_logit(learn, target)
        new = dataclasses.replace(state, **vars(columns), model=model)
        if state.rows is None:
            return new
        new = dataclasses.replace(new, rows=state.rows + is_taken.astype(x.dtype))
        flags = state.columns.may_be_centred(x, state.rows) & is_taken
        # Rows of indicators skip that work. A fused loop can hold a product, but not `any`.
        ones = flags.astype(x.dtype)
        return lax.cond(ones @ ones > 0, lambda: _centred(new, state, x, flags), lambda: new)

    @property
    def drifts(self) -> bool:
        return self.follows_time

    def elapse(self, state: SparseState, gap: Gap) -> SparseState:
        if not self.follows_time:
            return state
        kept = jnp.exp(gap.rows * np.log1p(-_TREND_RATES).astype(gap.rows.dtype))
        trend = state.model.trend * jnp.broadcast_to(kept, state.model.trend.shape)
        return dataclasses.replace(state, model=dataclasses.replace(state.model, trend=trend))

    @property
    def drifts_by_rows(self) -> bool:
        return self.follows_time and self.counts_rows

    def without_drift(self) -> "SparseAuto":
        return dataclasses.replace(self, counts_rows=not self.follows_time)

    def coefficient_arrays(self, state: SparseState) -> list[Array]:
        return state.coefficient_arrays

    def with_features(self, state: SparseState, dim: int) -> SparseState:
        larger = self.continuing(state).start(dim, None, state.size.dtype)
        return jax.tree.map(laid_over, state, larger)

    def feature_count(self, state: SparseState) -> int:
        return state.size.shape[-1]
