"""The "blocks" path: loops over tiles of trials, and over blocks of their rows."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.executor import plain
from ekf_jax.executor.fast import block, rank_one
from ekf_jax.executor.fast.linear import Scan
from ekf_jax.executor.fast.traced import Traced
from ekf_jax.executor.task import Carry, Output, Settings, Task, each_trial, map_varying
from ekf_jax.learners.filter import Filter
from ekf_jax.numerics.rows import Rows

T = TypeVar("T")
import os


def length(task: Task) -> int:
    """The rows in a block."""
    assert task.shortcuts is not None
    dim = task.shortcuts.dim
    return int(os.environ.get("B", 0)) or (16 if dim < 96 else 32 if dim < 384 else 64 if dim < 768 else 128)


def width(task: Task) -> int:
    """The trials in a tile on a CPU."""
    most = int(os.environ.get("W", 16))
    return -(-task.trials // -(-task.trials // most))


def _learn(scan: Scan, learner: Any, state: T, *rows: Array) -> tuple[T, Array]:
    if isinstance(learner, Filter):
        return rank_one.absorbed(functools.partial(block.at_once, scan), learner, state, *rows)
    return learner.learn_block(state, *rows)


def with_leap_traced(scan: Scan, task: Task[Settings, Carry, Output]) -> Task[Settings, Carry, Output]:
    """Users' streams must be traced during their call, and not when JAX compiles it."""
    if task.shortcuts is None or task.shortcuts.leap is None:
        return task
    leap = functools.partial(task.shortcuts.leap, functools.partial(_learn, scan), length(task))
    examples = *task.examples(), task.drawn.example
    return task.replace(shortcuts=task.shortcuts._replace(leap=Traced.of(leap, *examples)))


def _padded(tree: T, count: int, filling: float | None = None) -> T:
    """To this length, with the filling or else with copies of the last entry."""

    def pad(a: Array) -> Array:
        last = a[-1:] if filling is None else jnp.full_like(a[-1:], filling)
        return jnp.concatenate([a, jnp.broadcast_to(last, (count - len(a), *a.shape[1:]))])

    return jax.tree.map(lambda a: a if len(a) == count else pad(a), tree)


def _in_groups(tree: T, size: int) -> T:
    return jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), tree)


def _ungrouped(tree: T, count: int) -> T:
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:count], tree)


def _over_stored(scan: Scan, task: Task, learner: Any, state: Any, rows: Rows) -> Any:
    steps, used = task.stored.steps, task.stored.used
    size = max(min(length(task), steps), 2)
    total = steps + -steps % size
    # The added rows have no label.
    rows = _padded(rows, total, 0)._replace(y=_padded(rows.labels(), total, np.nan))

    def one_block(learner: Any, state: Any, rows: Rows) -> tuple[Any, tuple[Array]]:
        state, logits = _learn(scan, learner, state, *rows.observed(learner.family))
        return state, (logits,)

    blocks = _in_groups(rows, size)
    if used is None:
        state, outputs = plain.scan(one_block, learner, state, blocks, task.trials)
    else:
        step = functools.partial(one_block, learner)
        state, outputs = plain.scan_first(-(-used // size), step, state, blocks)
    return state, _ungrouped(outputs, steps)


def _over_drawn(task: Task, settings: Any, carry: Any, blank: Any) -> Any:
    assert task.shortcuts is not None
    leap, size = task.shortcuts.leap, length(task)
    assert leap is not None

    def advance(start: Array, stop: Array, carry: Any) -> Any:
        def one_block(index: Array, carry: Any) -> Any:
            first = start + index * size
            return leap(settings, carry, first, jnp.minimum(stop - first, size))

        return lax.fori_loop(jnp.int32(0), -((start - stop) // size), one_block, carry)

    snapshot = functools.partial(task.drawn.snapshot, settings)
    return plain.stop_by_stop(task.drawn, advance, snapshot, carry, blank)


def _by_tiles(task: Task, size: int, function: Callable[..., T], own: Any) -> T:
    """`function(settings, carry, own)` for each trial."""
    leaves = jax.tree.leaves(task.settings)
    columns = [a for a, varies in zip(leaves, task.varying, strict=True) if varies]

    def one_tile(tile: tuple[list[Array], Any, Any]) -> T:
        parts = iter(tile[0])
        settings = map_varying(lambda _: next(parts), task.settings, task.varying)
        return each_trial(function, settings, task.varying, *tile[1:])

    if size >= task.trials:
        return one_tile((columns, task.carry, own))
    tiles = _in_groups(_padded((columns, task.carry, own), task.trials + -task.trials % size), size)
    return _ungrouped(lax.map(one_tile, tiles), task.trials)


def take_steps(scan: Scan, task: Task, platform: str) -> Any:
    """On a CPU the trials go a tile at a time, so that their P stay in cache."""
    size = width(task) if platform == "cpu" else task.trials
    if task.rows.per_trial:
        return _by_tiles(task, size, functools.partial(_over_stored, scan, task), task.own_rows())
    return _by_tiles(task, size, functools.partial(_over_drawn, task), task.blank_outputs())
