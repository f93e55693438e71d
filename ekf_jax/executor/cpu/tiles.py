"""The loops of the "lanes" and "serial" paths, which take a tile of trials at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.pytree import size
from ekf_jax.executor.cpu.hints import cached_slice, fused_loop, plain_loop
from ekf_jax.executor.cpu.lanes import in_lanes
from ekf_jax.executor.cpu.linalg import small_in_line
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.path import Path
from ekf_jax.executor.plain import stop_by_stop, take_row
from ekf_jax.executor.task import (
    Carry,
    Output,
    Settings,
    Task,
    each_trial,
    example,
    map_varying,
    put,
    zeros,
)
from ekf_jax.inputs.rows import Rows

T = TypeVar("T")

# Numbers in the chunk of stored rows that is transposed into lanes at a time.
_CHUNK = 2**15


class _Tile(NamedTuple):
    """A *tile*: the `trials` trials from `first` on, which one loop takes together.

    Inside the loop they lie on the last axis, or on none.
    """

    path: Path
    first: Array
    trials: int

    def enter(self, a: Array) -> Array:
        return self.arrange(lax.dynamic_slice_in_dim(a, self.first, self.trials))

    def arrange(self, a: Array) -> Array:
        if self.path.name == "serial":
            return a[0]
        if spare := self.path.width - len(a):
            # Spare lanes repeat a real trial: on made-up numbers, a valid loop may never end.
            a = jnp.concatenate([a, jnp.broadcast_to(a[-1:], (spare, *a.shape[1:]))])
        return jnp.moveaxis(a, 0, -1)

    def leave(self, a: Array) -> Array:
        return a[None] if self.path.name == "serial" else jnp.moveaxis(a, -1, 0)[: self.trials]

    def write(self, results: T, tree: T, *corner: Array) -> T:
        return jax.tree.map(
            lambda whole, a: put(whole, self.leave(a), self.first, *corner), results, tree
        )


def _for_tiles(path: Path, trials: int, work: Callable[[_Tile, T], T], results: T) -> T:
    """Do the work for each tile of trials in turn.

    The last tile overlaps the one before it, so that no input is copied to pad it.
    """
    if trials <= path.width:
        return work(_Tile(path, jnp.int32(0), trials), results)

    def body(index: Array, results: T) -> T:
        first = jnp.minimum(index * path.width, trials - path.width)
        return work(_Tile(path, first, path.width), results)

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-trials // path.width)), body, results)


def _tile_step(path: Path, task: Task) -> Callable[..., Any]:
    assert isinstance(task.step, Traced)
    if path.name == "serial":
        return task.step.rewritten(small_in_line)
    settings = jax.tree.unflatten(jax.tree.structure(task.settings), task.varying)
    return in_lanes(task.step, (settings, True, task.rows.per_trial), path.width)


def over_drawn(path: Path, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
    step, blank = _tile_step(path, task), task.blank_outputs()
    repeat = fused_loop if path.fused else plain_loop

    def advance(settings: Settings, start: Array, stop: Array, carry: Carry) -> Carry:
        return repeat(
            start, stop, lambda fixed, t, current: step(fixed, current, t)[0], settings, carry
        )

    def snapshot(settings: Settings, carry: Carry, stop: Array) -> Output:
        def of_trial(settings: Settings, carry: Carry) -> Output:
            return task.drawn.snapshot(settings, carry, stop)

        if path.name == "serial":
            return of_trial(settings, carry)
        return each_trial(of_trial, settings, task.varying, carry, axis=-1)

    def work(tile: _Tile, results: tuple[Carry, Output]) -> tuple[Carry, Output]:
        settings = map_varying(tile.enter, task.settings, task.varying)
        functions = functools.partial(advance, settings), functools.partial(snapshot, settings)
        first = jax.tree.map(tile.enter, (task.carry, blank))
        return tile.write(results, stop_by_stop(task.drawn, *functions, *first))

    return _for_tiles(path, task.trials, work, (task.carry, blank))


def over_stored(path: Path, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
    step, blank, stored = _tile_step(path, task), task.blank_outputs(), task.stored
    repeat, output = fused_loop if path.fused else plain_loop, example(blank, 2)
    length = min(stored.steps, max(_CHUNK // (path.width * size((stored.example, output))), 1))
    steps = jnp.int32(stored.steps) if stored.used is None else stored.used
    chunks = -(-steps // length)

    def one_row(
        fixed: tuple[Settings, Rows], index: Array, so_far: tuple[Carry, Output]
    ) -> tuple[Carry, Output]:
        return take_row(functools.partial(step, fixed[0]), fixed[1], index, so_far)

    def work(tile: _Tile, results: tuple[Carry, Output]) -> tuple[Carry, Output]:
        settings = map_varying(tile.enter, task.settings, task.varying)

        def one_chunk(index: Array, so_far: tuple[Carry, Output]) -> tuple[Carry, Output]:
            # If the chunks do not divide the steps, the first is the short one. It writes a whole
            # chunk of outputs, and the next chunk overwrites those that are blank.
            stop = steps - (chunks - 1 - index) * length
            start = jnp.maximum(stop - length, 0)

            def cut(a: Array) -> Array:
                corner = (stored.first + tile.first, start, *[jnp.int32(0)] * (a.ndim - 2))
                return tile.arrange(cached_slice(a, corner, (tile.trials, length, *a.shape[2:])))

            fixed = settings, jax.tree.map(cut, stored.rows)
            empty = jax.tree.map(tile.arrange, zeros(output, tile.trials, length))
            carry, filled = repeat(jnp.int32(0), stop - start, one_row, fixed, (so_far[0], empty))
            return carry, tile.write(so_far[1], filled, start)

        first = jax.tree.map(tile.enter, task.carry), results[1]
        carry, outputs = lax.fori_loop(jnp.int32(0), chunks, one_chunk, first)
        return tile.write(results[0], carry), outputs

    return _for_tiles(path, task.trials, work, (task.carry, blank))


def take_steps(task: Task[Settings, Carry, Output], path: Path) -> tuple[Carry, Output]:
    return (over_stored if task.rows.per_trial else over_drawn)(path, task)
