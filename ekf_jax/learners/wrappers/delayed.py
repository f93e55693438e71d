"""Any learner, with labels that come a number of rows late, or in batches."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import Forwarding, node, static
from ekf_jax.inputs.clock import Gap
from ekf_jax.inputs.ring import Ring
from ekf_jax.learners.composite import Wrapper, predictor
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.wrappers.adaptor import as_learner_or_policy
from ekf_jax.learners.wrappers.policy import Policy
from ekf_jax.numerics.arithmetic import Sum

_MOST_ROWS = 2**31 - 1


@node
class DelayedState(Forwarding, Generic[State]):
    """The state after the labels that have arrived, `inner`, whose attributes it has too.

    Attributes:
        waiting: The other rows. A line holds the features, the target, the weight and, if the
            learner drifts, the `Gap` before the row. One of zeros teaches nothing.
        alarm: 0, or NaN once a row was invalid. So that shows before the row's turn comes.
        unstamped: If the learner drifts: the time since the last line.
        behind: And the time since the row that `inner` learnt last.
    """

    inner: State
    waiting: Ring
    alarm: Array
    unstamped: Array | None
    behind: Sum | None


@node
class Delayed(Wrapper[DelayedState]):
    """A learner that hands `inner` each row, and the time before it, `delay` rows late."""

    delay: int = static()
    is_timed: bool = static(default=False)

    state_type = DelayedState

    def _line_width(self, dim: int) -> int:
        return dim + math.prod(self.family.shape) + 1 + self.drifts * len(Gap._fields)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> DelayedState:
        gap = jnp.zeros(len(Gap._fields), dtype) if self.drifts else None
        return DelayedState(
            self.inner.start(dim, horizon, dtype),
            Ring.of_zeros(self.delay, self._line_width(dim), dtype),
            jnp.zeros((), dtype),
            gap,
            None if gap is None else Sum.of(gap),
        )

    def step(self, state: DelayedState, x: Array, target: Array, weight: Array) -> DelayedState:
        is_row = weight != 0
        parts = [x, target.ravel(), weight[None], *jax.tree.leaves(state.unstamped)]
        line, due = jnp.concatenate(parts), jnp.where(is_row, state.waiting.oldest, 0)
        old_x, old_target, old_weight, *gap = jnp.split(due, np.cumsum([*map(len, parts[:-1])]))
        learner, inner = self.inner, state.inner
        unstamped, behind = state.unstamped, state.behind
        if self.is_timed:
            learner, inner = learner.without_drift(), learner.elapse(inner, Gap(*gap[0]))
        if unstamped is not None and behind is not None:
            unstamped, behind = jnp.where(is_row, 0, unstamped), behind.add(-gap[0])
        return DelayedState(
            learner.step(inner, old_x, old_target.reshape(target.shape), old_weight[0]),
            state.waiting.pushed(line, is_row),
            state.alarm + 0 * lax.stop_gradient(x.sum() + weight),
            unstamped,
            behind,
        )

    def predictor(self, state: DelayedState) -> tuple[Learner, Any]:
        if not self.is_timed or state.behind is None:
            return super().predictor(state)
        now = self.inner.elapse(state.inner, Gap(*jnp.maximum(state.behind.value, 0)))
        return predictor(self.inner.without_drift(), now)

    def logit(self, state: DelayedState, x: Array) -> Array:
        learner, inner = self.predictor(state)
        return learner.logit(inner, x)

    def elapse(self, state: DelayedState, gap: Gap) -> DelayedState:
        if state.unstamped is None or state.behind is None:
            return state
        passed = jnp.stack(gap)
        return dataclasses.replace(
            state, unstamped=state.unstamped + passed, behind=state.behind.add(passed)
        )

    def without_drift(self) -> "Delayed":
        return dataclasses.replace(self, is_timed=True) if self.drifts else self

    @property
    def drifts_by_rows(self) -> bool:
        return super().drifts_by_rows and not self.is_timed

    def coefficient_arrays(self, state: DelayedState) -> None:
        return None  # A step learns an earlier row, which has other features.

    def with_features(self, state: DelayedState, dim: int) -> DelayedState:
        beside_features = self._line_width(0)

        def widened(lines: Array) -> Array:
            features, rest = jnp.split(lines, [lines.shape[-1] - beside_features], -1)
            zeros = jnp.zeros((*lines.shape[:-1], dim - features.shape[-1]), lines.dtype)
            return jnp.concatenate([features, zeros, rest], -1)

        ring = state.waiting
        waiting = Ring(widened(ring.lines), ring.position, widened(ring.oldest))
        return dataclasses.replace(super().with_features(state, dim), waiting=waiting)

    def check_cost(self, dim: int, steps: int) -> None:
        remedy = "use a shorter delay, or for sparse rows ej.run(..., known_at=)"
        checks.fits_in_memory("the rows that wait", 16.0 * self.delay * dim, remedy)
        super().check_cost(dim, steps)

    def is_sound(self, state: DelayedState) -> Array:
        return super().is_sound(state) & (state.alarm == 0)


@node
class BatchedState(Forwarding, Generic[State]):
    """The state after the last whole batch, `inner`, whose attributes it has too.

    Attributes:
        ahead: The state that has learnt the rows since as well. Nothing is predicted from it.
        waiting: The number of those rows.
    """

    inner: State
    ahead: State
    waiting: Array


@node
class Batched(Wrapper[BatchedState]):
    """A learner that learns each row at once, but predicts from whole batches of `batch` rows."""

    batch: Array

    state_type = BatchedState

    def inner_learners(self) -> Sequence[Learner]:
        return [self.inner, self.inner]

    def inner_states(self, state: BatchedState) -> Sequence[Any]:
        return [state.inner, state.ahead]

    def with_inner_states(self, state: BatchedState, states: Sequence[Any]) -> BatchedState:
        return BatchedState(states[0], states[1], state.waiting)

    def coefficient_arrays(self, state: BatchedState) -> None:
        return None  # The end of a batch changes the coefficients of all its rows.

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> BatchedState:
        first = self.inner.start(dim, horizon, dtype)
        return BatchedState(first, first, jnp.int32(0))

    def step(self, state: BatchedState, x: Array, target: Array, weight: Array) -> BatchedState:
        ahead = self.inner.step(state.ahead, x, target, weight)
        waiting = state.waiting + (weight != 0).astype(jnp.int32)
        is_whole = waiting >= self.batch
        inner = lax.cond(is_whole, lambda: ahead, lambda: state.inner)
        return BatchedState(inner, ahead, jnp.where(is_whole, 0, waiting))


def delayed(learner: object, delay: int = 0, *, batch: int = 1) -> Learner:
    """A learner whose labels come late. The state has the attributes of the learner's own.

    Only rows that are learnt count: not those that are masked, or have no label or no weight.
    For labels that each have a time of their own, use `ej.run(..., known_at=)`.

    Args:
        learner: Any learner, or a bandit's policy.
        delay: Row t is predicted from the labels up to t - 1 - delay. The state holds the rows
            that wait, so another delay means another compilation. With 0, this is the learner.
        batch: The labels come this many at a time, `delay` rows after the last of them.

    Examples:
        >>> import ekf_jax as ej
        >>> print(ej.run(ej.delayed(ej.ekf(), 1), [[1.0], [1.0], [1.0]], [1, 1, 1]).logits)
        [0.  0.  0.4]
    """
    late = as_learner_or_policy(learner)
    if isinstance(late, Policy):
        return late.with_inner_learners([delayed(late.inner, delay, batch=batch)])
    delay, batch = checks.count("delay", delay, 0), checks.count("batch", batch)
    if max(delay, batch) > _MOST_ROWS:
        raise ValueError(f"delay and batch must be at most {_MOST_ROWS:,}")
    if batch > 1:
        late = Batched(late, np.array(batch, np.int32))  # type: ignore[arg-type]
    return Delayed(late, delay) if delay else late
