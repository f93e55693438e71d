"""The "sparse" path: one trial at a time, with its table changed in place inside a fused loop."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ekf_jax.executor import lookups
from ekf_jax.executor.cpu.fusion import fuses_as_it_is
from ekf_jax.executor.cpu.hints import fused_loop, plain_loop
from ekf_jax.executor.cpu.linalg import small_in_line
from ekf_jax.executor.jaxpr.rewrite import aval, shapes
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.plain import take_row
from ekf_jax.executor.task import Carry, Output, Settings, Task, example, zeros

# A bucket of row lengths: its step, the length above which it begins, and its longest.
_Bucket = tuple[Traced, int, int]
T = TypeVar("T")


def _unsigned(corner: Sequence[Any]) -> list[Array]:
    """Make indices unsigned. XLA clamps every index, and these only from above."""
    return [*map(jnp.uint32, corner)]


def _slice(a: Array, corner: Sequence[Any], shape: Sequence[int]) -> Array:
    return lax.dynamic_slice(a, _unsigned(corner), shape)


def _put(a: Array, part: Array, *corner: Any) -> Array:
    return lax.dynamic_update_slice(a, part, _unsigned(corner))


def _at(a: Array, index: Array) -> Array:
    return _slice(a, [index], [1]).reshape(())


def _each_entry(count: Array, at_once: int, body: Callable[[Array, T], T], carry: T) -> T:
    """Apply `body` to each of `count` entries, with `at_once` of them in each turn of the loop.

    So a few go beyond the count. An index beyond an array means its last.
    """

    def turn(number: Array, carry: T) -> T:
        for j in range(at_once):
            carry = body(at_once * number + j, carry)
        return carry

    return lax.fori_loop(
        jnp.int32(0), lax.div(count + at_once - 1, jnp.int32(at_once)), turn, carry
    )


def _look_up(heights: tuple[int, ...], table: Array, indices: Array, count: Array) -> list[Array]:
    starts = [*itertools.accumulate(heights[:-1], initial=0)]

    def touch(j: Array, total: Array) -> Array:
        return total + _slice(table, (_at(indices, j), 0), (1, 1))

    def copy(j: Array, parts: list[Array]) -> list[Array]:
        return [
            _put(part, _slice(table, (_at(indices, j), start), (1, len(part))).reshape(-1, 1), 0, j)
            for part, start in zip(parts, starts, strict=True)
        ]

    # The first loop is so short that the processor waits for many lines at once, and the second
    # finds them in its cache. Adding min(a flag, 0) keeps XLA from dropping the first.
    total = _each_entry(count, 8, touch, jnp.zeros((1, 1), table.dtype))
    count += jnp.minimum(total[0, 0].astype(bool).astype(count.dtype), 0)
    spare = lookups.in_parts(table[-1:], heights)
    return _each_entry(count, 2, copy, [jnp.broadcast_to(a, (len(a), len(indices))) for a in spare])


def _write_back(table: Array, indices: Array, count: Array, *old_and_new: Array) -> Array:
    parts = [part.astype(table.dtype) for part in old_and_new[len(old_and_new) // 2 :]]
    starts = [*itertools.accumulate(map(len, parts[:-1]), initial=0)]

    def copy(j: Array, table: Array) -> Array:
        for part, start in zip(parts, starts, strict=True):
            numbers = _slice(part, (0, j), (len(part), 1)).reshape(1, -1)
            table = _put(table, numbers, _at(indices, j), start)
        return table

    return _each_entry(count, 2, copy, table)


def _in_line(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """A rule: loops and slices in place of what a fused loop cannot hold."""
    name, results = eqn.params.get("name"), [*map(aval, eqn.outvars)]
    if name == "ekf_jax.look_up":
        return functools.partial(_look_up, tuple(a.shape[0] for a in results))
    if name == "ekf_jax.write_back":
        return _write_back
    if name == "ekf_jax.entries_from":
        return lambda entries, start: _slice(entries, [start], results[0].shape)
    if eqn.primitive.name == "dot_general" and (left := shapes(eqn)[0]).ndim > 2:
        is_by_vector = eqn.params["dimension_numbers"] == (((left.ndim - 1,), (0,)), ((), ()))
        if is_by_vector and shapes(eqn)[1].ndim == 1:
            return lambda a, b: (a.reshape(-1, len(b)) @ b).reshape(a.shape[:-1])
    return small_in_line(eqn)


def _buckets(task: Task) -> list[_Bucket]:
    assert task.lookups is not None
    ends = [-1, *(width for width, _ in task.lookups.narrower), 2**31 - 1]
    steps: list[Any] = [*(step for _, step in task.lookups.narrower), task.step]
    return [(step.rewritten(_in_line), ends[i], ends[i + 1]) for i, step in enumerate(steps)]


def is_fused(task: Task) -> bool:
    """Whether at least the task's shortest rows are taken in a fused loop."""
    return fuses_as_it_is(_buckets(task)[0][0].closed)


def _take_row(buckets: list[_Bucket], is_alone: bool, fixed: Any, index: Array, so_far: Any) -> Any:
    """Take one row by the step of the bucket that its length falls in, if there is one."""
    settings, rows = fixed

    def take(step: Traced, _: Array, so_far: Any) -> Any:
        return take_row(functools.partial(step, settings), rows, index, so_far)

    if is_alone:
        return take(buckets[0][0], index, so_far)
    length = _at(rows.X.length, index)
    for step, above, most in buckets:
        # A loop of no turn or of one. A branch would copy the table.
        turns = ((length > above) & (length <= most)).astype(jnp.int32)
        so_far = lax.fori_loop(jnp.int32(0), turns, functools.partial(take, step), so_far)
    return so_far


def take_steps(task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
    buckets, stored = _buckets(task), task.stored
    fusing = next(
        (i for i, bucket in enumerate(buckets) if not fuses_as_it_is(bucket[0].closed)), None
    )
    short, long = (buckets, []) if fusing in (None, 0) else (buckets[:fusing], buckets[fusing:])
    repeat = plain_loop if fusing == 0 else fused_loop
    stop = jnp.int32(stored.steps) if stored.used is None else stored.used
    take_short = functools.partial(_take_row, short, len(buckets) == 1)

    def of_trial(settings: Settings, carry: Carry, rows: Any) -> tuple[Carry, Output]:
        fixed, so_far = (settings, rows), (carry, zeros(example(task.blank_outputs(), 1)))
        if not long:
            return repeat(jnp.int32(0), stop, take_short, fixed, so_far)
        # The fused loop runs up to the next row that is too long for it.
        places = jnp.arange(stored.steps, dtype=jnp.int32)
        next_long = lax.cummin(jnp.where(rows.X.length > short[-1][2], places, stop), reverse=True)

        def leg(state: tuple[Array, Any]) -> tuple[Array, Any]:
            end = next_long[state[0]]
            so_far = repeat(state[0], end, take_short, fixed, state[1])
            take_long = functools.partial(_take_row, long, False)
            return end + 1, plain_loop(end, jnp.minimum(end + 1, stop), take_long, fixed, so_far)

        return lax.while_loop(lambda state: state[0] < stop, leg, (jnp.int32(0), so_far))[1]

    return task.for_each_trial(of_trial, of_trial, at_a_time=1)
