"""`ej.auto(sparse=True)`: three diagonal filters, and a small full one that stacks their logits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.learners.contract import Learner
from ekf_jax.learners.scale_free import LARGEST_LOGIT
from ekf_jax.numerics.arithmetic import Sum, laid_over, magnitude
from ekf_jax.numerics.clock import Gap
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.pytree import cast, node, repeated, static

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


# For a few strong features among many; for correlated ones; and for ones that drift. With three,
# all that is known of a feature is eight numbers, which the processor fetches at once.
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
# No value counts as more than this many times its column's usual size.
_FENCE = 20
# Until a column has had so many values of one size, a far one sets its size anew.
_SETTLED = 3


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


class _Guess(NamedTuple):
    """What a `Stacked` makes of a row."""

    variances: Array
    intercept_variances: Array
    logit_variances: Array
    shrinkage: Array
    inputs: Array  # Those of the stack.
    stack_shrinkage: Array
    logit: Array


def _variances(model: Stacked) -> tuple[Array, Array]:
    """Those of the coefficients, and of the intercepts. The model may have further first axes."""

    def posterior(variance: Any, tail: Array, mean: Array, information: Array) -> Array:
        variance, tail = (jnp.broadcast_to(a, mean.shape) for a in (variance, tail))
        prior = variance + tail * mean**2
        return prior / (1 + prior * information)

    own = cast(_MEMBERS, model.mean.dtype)
    return (
        posterior(own.variance[:, None], own.tail[:, None], model.mean, model.information),
        posterior(_INTERCEPT_VARIANCE, own.tail, model.intercept, model.intercept_information),
    )


def _guess(model: Stacked, u: Array) -> _Guess:
    own, (variances, of_intercept) = cast(_MEMBERS, u.dtype), _variances(model)
    v = variances @ u**2 + of_intercept
    shrinkage = lax.rsqrt(1 + own.caution * v)
    logits = jnp.clip((model.mean @ u + model.intercept) * shrinkage, -LARGEST_LOGIT, LARGEST_LOGIT)
    inputs = jnp.concatenate([logits, model.trend, jnp.ones(1, u.dtype)])
    mean, variance = model.stack.logit_moments(inputs)
    overall = lax.rsqrt(1 + math.pi / 8 * variance)
    return _Guess(variances, of_intercept, v, shrinkage, inputs, overall, mean * overall)


def _learnt(model: Stacked, u: Array, target: Array, weight: Array, trend: Array) -> Stacked:
    """`trend` is what is left of the trend after this row's step of time."""
    own, guess, is_taken = cast(_MEMBERS, u.dtype), _guess(model, u), weight != 0
    logits, k = guess.inputs[:_COUNT], guess.shrinkage
    residuals = LOGISTIC.residual(logits, target)
    # The squared residual has the curvature's mean, and is larger where the member is wrong.
    curvatures = (LOGISTIC.curvature(logits) + residuals**2) / 2
    w = weight * curvatures * (k**2 + own.boldness * (1 - k**2))
    # As repeats of a row would, a large weight meets a residual that shrinks.
    repeats = jnp.maximum(weight - 1, 0) * k**2 * guess.logit_variances * magnitude(residuals) / 4
    r = weight * residuals * k / (1 + repeats)

    def noisy(information: Array, noise: Array) -> Array:
        return information / (1 + jnp.where(is_taken, noise, 0) * information)

    residual, k_stack = LOGISTIC.residual(guess.logit, target), guess.stack_shrinkage
    w_stack = weight * LOGISTIC.curvature(guess.logit) * k_stack**2
    stack = model.stack.absorb(guess.inputs, w_stack, weight * residual * k_stack)
    P, share = stack.form.entries.value, jnp.where(is_taken, _STACK_RETURN, 0).astype(u.dtype)  # type: ignore[attr-defined]
    P += share * (_STACK_VARIANCE * np.eye(len(P), dtype=u.dtype) - P)
    rates, in_row = _TREND_RATES.astype(u.dtype), (u != 0).astype(u.dtype)[None]
    return Stacked(
        model.mean + guess.variances * u[None] * r[:, None],
        noisy(model.information + w[:, None] * u[None] ** 2, own.noise[:, None] * in_row),
        model.intercept + guess.intercept_variances * r,
        noisy(model.intercept_information + w, own.noise),
        Gaussian(stack.mean, Dense(Sum(P))),
        jnp.where(
            is_taken, trend + jnp.minimum(weight, 1) * 2 * rates**0.5 * residual, model.trend
        ),
        model.shrinkage + jnp.where(is_taken, _SHRINKAGE_RATE * (k - model.shrinkage), 0),
    )


@node
class SparseState:
    """The state of `ej.auto(sparse=True)`.

    Attributes:
        theta: With `intercept`, the line that the predictions follow, in the caller's units.
            They are nearer to 0 for a row of rare features, or with a far value.
        variances: Those of θ, as if no two features were correlated. 0 for an unseen one.
        size: Each column's usual size: a mean of |x| where that is not 0, weighted to later rows.
        count: The values in that mean.
    """

    size: Array
    count: Array
    model: Stacked
    has_classes: bool = static()

    def _for_each_logit(self, function: Callable[..., T], *by_class: Array) -> T:
        return (jax.vmap(function) if self.has_classes else function)(self.model, *by_class)

    def meeting(self, x: Array) -> tuple[Array, Array, Array]:
        """The columns' sizes and counts once they have seen the row, and the row over its sizes."""
        size = magnitude(x)
        is_far = (size > _FENCE * self.size) | (_FENCE * size < self.size)
        is_first = is_far & (self.count < _SETTLED)
        count = jnp.where(is_first, 1, self.count + 1)
        step = (jnp.minimum(size, _FENCE * self.size) - self.size) * (2 / (count + 1))
        size = jnp.where(is_first, size, self.size + step)
        u = jnp.clip(x / jnp.where(size == 0, 1, size), -_FENCE, _FENCE)
        return size, count, u + 0 * x  # Infinity is bad input, not an outlier.

    def logits(self, x: Array) -> Array:
        """For several classes, each against the rest."""
        u = self.meeting(x)[2]
        return self._for_each_logit(lambda model: _guess(model, u).logit)

    def predictive_logit(self, x: Array) -> Array:
        if self.has_classes:
            raise ValueError("the predictive probability is for one trial of a two-class learner")
        return self.logits(x)

    @property
    def coefficient_arrays(self) -> list[Array]:
        return [self.size, self.count, self.model.mean, self.model.information]

    def _in_callers_units(self, values: Array, power: int) -> Array:
        size = self.size[..., None, :] if self.has_classes else self.size
        return jnp.where(size == 0, 0, values / jnp.where(size == 0, 1, size) ** power)

    @property
    def _shares(self) -> Array:
        return self.model.stack.theta[..., :_COUNT] * self.model.shrinkage

    @property
    def theta(self) -> Array:
        return self._in_callers_units((self._shares[..., None] * self.model.mean).sum(-2), 1)

    @property
    def intercept(self) -> Array:
        weights = self.model.stack.theta
        trend = (weights[..., _COUNT:-1] * self.model.trend).sum(-1)
        return (self._shares * self.model.intercept).sum(-1) + trend + weights[..., -1]

    @property
    def _scaled_variances(self) -> Array:
        return _variances(self.model)[0][..., _LAPLACE, :]

    @property
    def variances(self) -> Array:
        return self._in_callers_units(self._scaled_variances, 2)

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        """An unseen feature has its prior variance."""
        u = jnp.where(self.size == 0, jnp.sign(x), x / jnp.where(self.size == 0, 1, self.size))
        own = _variances(self.model)[1][..., _LAPLACE]
        return self.theta @ x + self.intercept, self._scaled_variances @ u**2 + own

    def sample(self, key: Array, count: int) -> Array:
        draws = jax.random.normal(key, (count, *self.theta.shape), self.size.dtype)
        return self.theta[None] + draws * jnp.sqrt(self.variances)[None]


@node
class SparseAuto(Learner[SparseState]):
    """With several classes, each is learnt against the rest.

    Attributes:
        follows_time: Whether the trend fades with the rows' times, if they have any.
        counts_rows: Whether it fades at each step.
    """

    family: Family
    follows_time: bool = static()
    counts_rows: bool = static(default=True)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> SparseState:
        weights = np.concatenate([np.full(_COUNT, 1 / _COUNT), 0 * _TREND_RATES, [0]])
        stack = Gaussian(Sum(weights), Dense(Sum(_STACK_VARIANCE * np.eye(len(weights)))))  # type: ignore[arg-type]
        table, zeros = jnp.zeros((_COUNT, dim), dtype), jnp.zeros(_COUNT, dtype)
        model = Stacked(table, table, zeros, zeros, stack, 0 * _TREND_RATES, zeros + 1)  # type: ignore[arg-type]
        model = repeated(model, *self.family.shape) if self.family.shape else model
        return SparseState(table[0], table[0], cast(model, dtype), bool(self.family.shape))

    def logit(self, state: SparseState, x: Array) -> Array:
        logits = state.logits(x)
        return -LOGISTIC.loss(logits, jnp.ones_like(logits)) if state.has_classes else logits

    def step(self, state: SparseState, x: Array, target: Array, weight: Array) -> SparseState:
        (size, count, u), is_counted = state.meeting(x), (x != 0) & (weight != 0)
        kept = (1 - _TREND_RATES * self.counts_rows).astype(x.dtype)

        def learn(model: Stacked, target: Array) -> Stacked:
            return _learnt(model, u, target, weight, model.trend * kept)

        return SparseState(
            jnp.where(is_counted, size, state.size),
            jnp.where(is_counted, count, state.count),
            (jax.vmap(learn) if state.has_classes else learn)(state.model, target),
            state.has_classes,
        )

    @property
    def drifts(self) -> bool:
        return self.follows_time

    def elapse(self, state: SparseState, gap: Gap) -> SparseState:
        if not self.follows_time:
            return state
        kept = jnp.exp(gap.rows * np.log1p(-_TREND_RATES).astype(gap.rows.dtype))
        trend = state.model.trend * jnp.broadcast_to(kept, state.model.trend.shape)
        return dataclasses.replace(state, model=dataclasses.replace(state.model, trend=trend))

    def without_drift(self) -> "SparseAuto":
        return dataclasses.replace(self, counts_rows=not self.follows_time)

    def coefficient_arrays(self, state: SparseState) -> list[Array]:
        return state.coefficient_arrays

    def with_features(self, state: SparseState, dim: int) -> SparseState:
        larger = self.start(dim, None, state.size.dtype)
        return jax.tree.map(laid_over, state, larger)

    def feature_count(self, state: SparseState) -> int:
        return state.size.shape[-1]
