"""What the Kalman filters share: a prior, a model of drift, and the order of a step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.loops import Loops
from ekf_jax.core.pytree import cast, node, select, static
from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.refit import FilterRefit, RefitRule
from ekf_jax.numerics.arithmetic import is_largest
from ekf_jax.numerics.covariance import (
    EXACT_FORMS,
    as_diagonal,
    check_size,
)
from ekf_jax.numerics.families import Logistic, Multinomial
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import G, Gaussian
from ekf_jax.shortcuts import blocks, closed_form
from ekf_jax.shortcuts.gains import Drift, Extras
from ekf_jax.shortcuts.rule import BlockRule

# Forgetting is exact until a variance is this many times the prior's.
_CEILING = 10
# However long a gap, it divides P by at most exp of this, which cannot overflow.
_MOST_FORGOTTEN = 40


def _forget(state: G, rate: Array, time: Array | None, ceiling: Array) -> G:
    """P ← P / rate^time, held below the ceiling in directions that get no data.

    The variance furthest above its ceiling is brought back to it by a pseudo-observation that
    leaves θ alone. The others wait their turn, and stop growing at twice their ceiling.
    """
    if time is not None:
        rate = jnp.exp(jnp.maximum(time * jnp.log(rate), -_MOST_FORGOTTEN))
    variances = state.form.variances
    room = 2 * ceiling / variances
    growth = jnp.where(room * rate > 1, 1 / rate, jnp.maximum(room, 1))
    state = dataclasses.replace(state, form=state.form.stretch(jnp.sqrt(growth)))
    variances = variances * growth
    worst = is_largest(variances / ceiling).astype(variances.dtype)
    w = jnp.maximum(worst @ (1 / ceiling - 1 / variances), 0)
    w = w if time is None else jnp.where((time == 0).all(), 0, w)
    return state.absorb(worst, w, jnp.zeros_like(w))


@node
class WaitingGaussian(Gaussian):
    """The state of a filter with `drift_from="first_use"`.

    Attributes:
        started: For each feature, whether it has been other than 0 in a row that was learnt.
        count: The rows so far, if the filter counts them.
    """

    started: Array
    count: Array | None = None


class Label(NamedTuple):
    """The parts of a row other than its features."""

    target: Array
    weight: Array
    earlier: Array | None = None  # The number of rows before it, if the filter counts them.


@node
class Filter(Learner[Gaussian]):
    """A learner whose state is (θ, P). Subclasses give the two scalars of a row's update."""

    prior: Prior
    family: Family
    forgetting: Array | None
    process_noise: Array | None

    @property
    def drifts(self) -> bool:
        return self.forgetting is not None or self.process_noise is not None

    @property
    def drifts_by_rows(self) -> bool:
        return self.drifts

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        state = self.prior.gaussian((*self.family.shape, dim))
        if self.process_noise is not None:
            check_size("process_noise", self.process_noise, state.theta.size)
        if self.prior.until_first_use:
            return WaitingGaussian(state.mean, state.form, jnp.zeros(dim, bool))
        return state

    def drift(self, state: G, weight: Array) -> G:
        """The belief one step later, before its row is seen. A skipped row takes no time."""
        return select(weight == 0, state, self._after(state, None)) if self.drifts else state

    def elapse(self, state: Gaussian, gap: Gap) -> Gaussian:
        return self._after(state, gap.time)

    def without_drift(self) -> "Filter":
        return dataclasses.replace(self, forgetting=None, process_noise=None)

    def bare(self) -> "Filter":
        """The filter without the settings that a row's two scalars and prediction do not need."""
        return dataclasses.replace(self, prior=None, process_noise=None)  # type: ignore[arg-type]

    def _after(self, state: G, time: Array | None) -> G:
        """The belief after some drift.

        `time` is one number, or one for each feature. None stands for 1.
        """
        if isinstance(state, WaitingGaussian):
            time = state.started.astype(state.theta.dtype) * (1 if time is None else time)
        if time is not None and time.ndim:
            time = jnp.broadcast_to(time, state.theta.shape).ravel()
        if self.forgetting is not None:
            ceiling = _CEILING * as_diagonal(self.prior.variance, state.theta.size)
            state = _forget(state, self.forgetting, time, ceiling)
        if (noise := self.process_noise) is None:
            return state
        form = state.form.widen(noise if time is None else noise * time)
        return dataclasses.replace(state, form=form)

    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        """The w and r of `Gaussian.absorb` for a weight of 1, from θᵀx and xᵀPx."""
        raise NotImplementedError

    def weighted_terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        w, r = self.terms(logit, variance, label)
        return label.weight * w, label.weight * r

    def predicted(self, logit: Array, variance: Array) -> Array:
        """The prediction, from θᵀx and xᵀPx."""
        return logit

    def counted(self, state: Gaussian, weights: Array) -> tuple[Gaussian, Array | None]:
        """The state with one row or several counted, and the `Label.earlier` of each."""
        return state, None

    def absorb(self, state: Gaussian, x: Array, label: Label) -> Gaussian:
        """The belief after the row, from the belief before it."""
        return state.absorb(x, *self.weighted_terms(*state.logit_moments(x), label))

    def logit(self, state: Gaussian, x: Array) -> Array:
        return self.predicted(*state.logit_moments(x))

    def step(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        state, count = self.counted(self.drift(state, weight), weight)
        if isinstance(state, WaitingGaussian):
            state = dataclasses.replace(state, started=state.started | ((x != 0) & (weight != 0)))
        return self.absorb(state, x, Label(target, weight, count))

    @property
    def is_rank_one(self) -> bool:
        """Whether a step is only P ← P + Q and one rank-one update, of a P kept as a matrix."""
        plain_matrix = self.prior.form == "covariance" and not self.prior.compensated
        return plain_matrix and self.forgetting is None and not self.family.shape

    def coefficient_arrays(self, state: Gaussian) -> list[Array] | None:
        # Forgetting looks at all the variances, to hold down the largest.
        if self.forgetting is not None or (arrays := state.coefficient_arrays) is None:
            return None
        # In a mixture, the state and the settings have a first axis of members.
        noise, members = self.process_noise, state.theta.ndim - 1 - len(self.family.shape)
        arrays += [state.started] if isinstance(state, WaitingGaussian) else []
        return arrays if noise is None or noise.ndim <= members else [*arrays, noise]

    def is_sound(self, state: Gaussian) -> Array:
        return super().is_sound(state) & (state.form.variances >= 0).all()

    def with_features(self, state: Gaussian, dim: int) -> Gaussian:
        # Drift moves unused features off their prior, and classes interleave them in P.
        if self.drifts or self.family.shape:
            return super().with_features(state, dim)
        larger = state.extended_by(self.start(dim, None, state.theta.dtype))
        return dataclasses.replace(state, mean=larger.mean, form=larger.form)

    def block_rule(self, state: Gaussian) -> BlockRule | None:
        # A user's subclass may do more in a step than its two scalars say.
        is_usual = type(self).step is Filter.step and type(self).logit is Filter.logit
        if not (self.is_rank_one and is_usual):
            return None

        def for_shortcuts(dtype: DTypeLike) -> Filter:
            learner = cast(self, dtype)
            return Replayed.of(learner, dtype) if tracing.holds_code(learner) else learner

        in_blocks = functools.partial(_learn_rows, blocks.at_once)
        row_by_row = functools.partial(_learn_rows, closed_form.row_by_row)
        return BlockRule(for_shortcuts, in_blocks, row_by_row)

    def refit_rule(self, state: Gaussian) -> RefitRule | None:
        has_classes = isinstance(self.family, Logistic | Multinomial)
        if self.drifts or self.prior.form not in EXACT_FORMS or not has_classes:
            return None
        return FilterRefit


def _learn_rows(
    shortcut: Callable[..., tuple[Gaussian, Array]],
    loops: Loops,
    learner: Filter,
    state: Gaussian,
    X: Array,
    targets: Array,
    weights: Array,
    gaps: Gap | None = None,
) -> tuple[Gaussian, Array]:
    """Take many rows by a shortcut. It gives the state after them, and their logits."""
    state, counts = learner.counted(state, weights)
    times = (weights != 0).astype(X.dtype) if gaps is None else gaps.time
    if isinstance(state, WaitingGaussian):
        uses = jnp.concatenate([state.started[None], (X != 0) & (weights != 0)[:, None]])
        started = lax.associative_scan(jnp.logical_or, uses)
        state = dataclasses.replace(state, started=started[-1])
        times = jnp.where(started[:-1], times[:, None], 0)
    belief, drift, unseen = Gaussian(state.mean, state.form), None, None
    if (noise := learner.process_noise) is not None:
        drift = Drift(noise if noise.ndim else jnp.broadcast_to(noise, X.shape[1:]), times)
        unseen = (drift.along(X, times) * X).sum(1) if gaps is None else None
    # What the gains do not depend on must not count as a reason to differentiate them.
    extras = Extras(Label(targets, weights, counts), unseen)
    belief, logits = shortcut(loops, learner.bare(), belief, drift, X, extras)
    return dataclasses.replace(state, mean=belief.mean, form=belief.form), logits


@node
class Replayed(Filter):
    """A filter with users' code, as that code is now.

    Blocks and derivatives ask for its scalars only when JAX compiles or differentiates them. By
    then the code may read other values, such as the last of a loop.
    """

    source: Filter
    terms_of: Callable[..., Any] = static()
    prediction_of: Callable[..., Any] = static()

    @classmethod
    def of(cls, learner: Filter, dtype: DTypeLike) -> "Replayed":
        source, one = learner.bare(), jnp.ones((), dtype)
        terms = tracing.replayed_method("weighted_terms", source, one, one, Label(one, one))
        prediction = tracing.replayed_method("predicted", source, one, one)
        shared = learner.prior, learner.family, learner.forgetting, learner.process_noise
        return cls(*shared, source, terms, prediction)

    def weighted_terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        return self.terms_of(self.source, logit, variance, label)

    def predicted(self, logit: Array, variance: Array) -> Array:
        return self.prediction_of(self.source, logit, variance)
