"""The "sparse" path: one trial at a time, with its table changed in place inside a fused loop."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ekf_jax.executor import tables
from ekf_jax.executor.fast.fusion import fuses_as_it_is
from ekf_jax.executor.fast.hints import computed_once, fused_loop, plain_loop
from ekf_jax.executor.fast.linalg import small_in_line
from ekf_jax.executor.fast.traced import Traced
from ekf_jax.executor.rewrite import aval, shapes
from ekf_jax.executor.task import Carry, Output, Settings, Task, example, zeros

# A step, and the range of counts of entries that it takes.
_Rung = tuple[Traced, int, int]

_in_parts = jax.jit(tables.in_parts, static_argnums=1)


def _slice(a: Array, corner: Sequence[Any], shape: Sequence[int]) -> Array:
    return lax.dynamic_slice(a, [*map(jnp.int32, corner)], shape, allow_negative_indices=False)


def _put(a: Array, part: Array, *corner: Any) -> Array:
    return lax.dynamic_update_slice(a, part, [*map(jnp.int32, corner)], allow_negative_indices=False)


def _at(a: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False)


def _look_up(heights: tuple[int, ...], table: Array, indices: Array, count: Array) -> list[Array]:
    """The loop does nothing but copy, so that the processor waits for many lines at once."""

    def copy(j: Array, lines: Array) -> Array:
        return _put(lines, _slice(table, (_at(indices, j), 0), (1, table.shape[1])), j, 0)

    lines = jnp.broadcast_to(table[-1:], (len(indices), table.shape[1]))
    lines = lax.fori_loop(jnp.int32(0), count, copy, lines)
    return [*map(computed_once, _in_parts(lines, heights))]


def _write_back(table: Array, indices: Array, count: Array, *old_and_new: Array) -> Array:
    parts = [part.astype(table.dtype) for part in old_and_new[len(old_and_new) // 2 :]]
    starts = [*itertools.accumulate(map(len, parts), initial=0)]

    def copy(j: Array, table: Array) -> Array:
        line = _at(indices, j)
        for part, start in zip(parts, starts, strict=False):
            table = _put(table, _slice(part, (0, j), (len(part), 1)).reshape(1, -1), line, start)
        return table

    return lax.fori_loop(jnp.int32(0), count, copy, table)


def _in_line(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """A rule: loops and slices in place of what a fused loop cannot hold."""
    name, results = eqn.params.get("name"), [*map(aval, eqn.outvars)]
    if name == "look_up":
        return functools.partial(_look_up, tuple(a.shape[0] for a in results))
    if name == "write_back":
        return _write_back
    if name == "entries_from":
        return lambda entries, start: _slice(entries, [start], results[0].shape)
    if eqn.primitive.name == "dot_general" and (left := shapes(eqn)[0]).ndim > 2:
        is_by_vector = eqn.params["dimension_numbers"] == (((left.ndim - 1,), (0,)), ((), ()))
        if is_by_vector and shapes(eqn)[1].ndim == 1:
            return lambda a, b: (a.reshape(-1, len(b)) @ b).reshape(a.shape[:-1])
    return small_in_line(eqn)


def _rungs(task: Task) -> list[_Rung]:
    ends = [-1, *(width for width, _ in task.narrower), 2**31 - 1]
    steps: list[Any] = [*(step for _, step in task.narrower), task.step]
    return [(step.rewritten(_in_line), ends[i], ends[i + 1]) for i, step in enumerate(steps)]


def is_fused(task: Task) -> bool:
    """Whether at least its shortest rows are taken in a fused loop."""
    return fuses_as_it_is(_rungs(task)[0][0].closed)


def _take_row(rungs: list[_Rung], is_alone: bool, fixed: Any, index: Array, so_far: Any) -> Any:
    """By the rung that fits it, if any does."""
    settings, row = fixed[0], jax.tree.map(lambda a: _at(a, index), fixed[1])

    def take(step: Traced, _: Array, so_far: Any) -> Any:
        carry, output = step(settings, so_far[0], row)
        zero = (0,) * output.ndim
        return carry, _put(so_far[1], output[None], index, *zero)

    if is_alone:
        return take(rungs[0][0], index, so_far)
    for step, above, most in rungs:
        # A loop of no turn or of one. A branch would copy the table.
        turns = ((row.X.count > above) & (row.X.count <= most)).astype(jnp.int32)
        so_far = lax.fori_loop(jnp.int32(0), turns, functools.partial(take, step), so_far)
    return so_far


def take_steps(task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
    rungs, stored = _rungs(task), task.stored
    fusing = next((i for i, own in enumerate(rungs) if not fuses_as_it_is(own[0].closed)), None)
    short, long = (rungs, []) if fusing in (None, 0) else (rungs[:fusing], rungs[fusing:])
    repeat = plain_loop if fusing == 0 else fused_loop
    stop = jnp.int32(stored.steps) if stored.used is None else stored.used
    take_short = functools.partial(_take_row, short, len(rungs) == 1)

    def of_trial(settings: Settings, carry: Carry, rows: Any) -> tuple[Carry, Output]:
        fixed, so_far = (settings, rows), (carry, zeros(example(task.blank_outputs(), 1)))
        if not long:
            return repeat(jnp.int32(0), stop, take_short, fixed, so_far)
        # The fused loop runs up to the next row that is too long for it.
        places = jnp.arange(stored.steps, dtype=jnp.int32)
        next_long = lax.cummin(jnp.where(rows.X.count > short[-1][2], places, stop), reverse=True)

        def leg(state: tuple[Array, Any]) -> tuple[Array, Any]:
            end = next_long[state[0]]
            so_far = repeat(state[0], end, take_short, fixed, state[1])
            take_long = functools.partial(_take_row, long, False)
            return end + 1, plain_loop(end, jnp.minimum(end + 1, stop), take_long, fixed, so_far)

        return lax.while_loop(lambda state: state[0] < stop, leg, (jnp.int32(0), so_far))[1]

    return task.for_each_trial(of_trial, of_trial, in_turn=True)
