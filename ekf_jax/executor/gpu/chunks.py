"""The "chunks" path: XLA's own kernels, in loops whose lengths it knows.

In a loop of unknown length, the host waits for the device after every step. So steps are taken a
fixed number at a time, and those that would pass a stop are masked.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.executor.gpu.branches import in_any_trial
from ekf_jax.executor.gpu.graph import Graph
from ekf_jax.executor.gpu.staged import take_chunk
from ekf_jax.executor.gpu.stages import Plan
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.plain import scan_first
from ekf_jax.executor.step_plan import chunk_length, chunks_between
from ekf_jax.executor.task import Carry, Drawn, Output, Settings, Task, put
from ekf_jax.inputs.rows import Rows

# What all the trials keep for the steps of a chunk stays below this.
_CHUNK_BYTES = 2**29

# (carry, rows, how many of them are active) -> carry, outputs
Chunk = Callable[[Any, Any, Array], tuple[Any, Any]]


def take_steps(task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
    step = task.step
    assert isinstance(step, Traced)
    leaves = len(task.varying), len(jax.tree.leaves(task.carry))
    later = Plan(Graph(step.closed, skip_early=True), *leaves)
    early = Plan(Graph(step.closed), *leaves) if later.graph.skipped else later
    length = _length(task, early.bytes_per_step)

    def chunk(settings: Settings, carry: Carry, rows: Any, active: Array) -> tuple[Carry, Any]:
        """Take a chunk without the early branches, and again with them if a trial needed one."""
        arguments = jax.tree.leaves((settings, carry, rows))
        results = take_chunk(later, arguments, active)
        if count := len(later.graph.skipped):
            results, flags = results[:-count], jnp.stack(results[-count:]) > 0
            is_active = jnp.arange(length, dtype=active.dtype) < active
            needed = in_any_trial((flags.any(0) & is_active).any())
            results = lax.cond(
                needed, lambda _: take_chunk(early, arguments, active), list, results
            )
        return step.unflatten(results)

    def stored(settings: Settings, carry: Carry, rows: Rows) -> tuple[Carry, Output]:
        take = functools.partial(chunk, settings)
        return _over_stored(take, length, task.stored.used, carry, rows)

    def drawn(settings: Settings, carry: Carry, blank: Output) -> tuple[Carry, Output]:
        snapshot = functools.partial(task.drawn.snapshot, settings)
        take = functools.partial(chunk, settings)
        return _over_drawn(take, snapshot, length, task.drawn, carry, blank)

    return task.for_each_trial(stored, drawn)


def _length(task: Task, bytes_per_step: int) -> int:
    is_stored = task.rows.per_trial
    length = chunk_length([0, task.stored.steps]) if is_stored else task.drawn.step_plan.chunk
    while length > 1 and length * task.trials * bytes_per_step > _CHUNK_BYTES:
        length //= 2
    return length


def _steps(start: Array, stop: Array | int, length: int) -> tuple[Array, Array]:
    """A chunk's step numbers, and how many are active. The others repeat a real one."""
    ahead, left = jnp.arange(length, dtype=jnp.int32), stop - start
    return start + jnp.minimum(ahead, left - 1), left


def _over_stored(
    chunk: Chunk, length: int, used: Array | None, carry: Carry, rows: Rows
) -> tuple[Carry, Any]:
    """Take stored rows a chunk at a time.

    Chunks that hold only padding are left out. The host then waits once for each chunk.
    """
    count = len(jax.tree.leaves(rows)[0])

    def one_chunk(carry: Carry, start: Array) -> tuple[Carry, Any]:
        steps, active = _steps(start, count if used is None else used, length)
        return chunk(carry, jax.tree.map(lambda a: a[steps], rows), active)

    starts = jnp.arange(0, count, length, dtype=jnp.int32)
    if used is None:
        carry, outputs = lax.scan(one_chunk, carry, starts)
    else:
        carry, outputs = scan_first(-(-used // length), one_chunk, carry, starts)
    return carry, jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:count], outputs)


def _over_drawn(
    chunk: Chunk,
    snapshot: Callable[[Carry, Array], Output],
    length: int,
    rows: Drawn,
    carry: Carry,
    blank: Output,
) -> tuple[Carry, Output]:
    """Take drawn rows in one loop over all the chunks, whose length is known if the stops are."""

    def one_chunk(_: Array, so_far: tuple[Array, Array, Carry, Output]) -> tuple[Any, ...]:
        start, passed, carry, outputs = so_far
        stop = rows.stops[passed + 1]
        carry, arrived = chunk(carry, *_steps(start, stop, length))[0], stop - start <= length

        def with_snapshot(outputs: Output) -> Output:
            shot = snapshot(carry, stop)
            return jax.tree.map(lambda whole, a: put(whole, a[None], passed), outputs, shot)

        outputs = lax.cond(arrived, with_snapshot, lambda outputs: outputs, outputs)
        start += jnp.minimum(stop - start, length)
        return start, passed + arrived.astype(passed.dtype), carry, outputs

    chunks: Array | int
    if rows.step_plan.stops is not None:
        chunks = chunks_between(rows.step_plan.stops, length)
    else:
        is_real = jnp.arange(len(rows.stops) - 1, dtype=jnp.int32) < rows.count
        chunks = jnp.where(is_real, -(-jnp.diff(rows.stops) // length), 0).sum(dtype=jnp.int32)
    first = rows.stops[0], jnp.int32(0), carry, blank
    return lax.fori_loop(0, chunks, one_chunk, first)[2:]
