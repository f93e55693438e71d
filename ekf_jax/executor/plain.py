"""The plain path: `vmap` of a loop over the steps. It defines what a task gives."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.core.pytree import nbytes
from ekf_jax.core.varying import varying_like, varying_together
from ekf_jax.executor.task import (
    Carry,
    Drawn,
    Output,
    Settings,
    Task,
    example,
    put,
    zeros,
)
from ekf_jax.inputs.rows import Rows
from ekf_jax.numerics.arithmetic import full_precision

Row = TypeVar("Row")

# Reverse mode may keep the carry of every step up to this size; beyond, it recomputes them.
_KEPT_BYTES = 2**22


def scan(
    step: Callable[[Settings, Carry, Row], tuple[Carry, Output]],
    settings: Settings,
    carry: Carry,
    rows: Row,
    copies: int = 1,
    kept_bytes: int | None = None,
    *,
    is_cheap: bool = False,
) -> tuple[Carry, Output]:
    """Run `lax.scan` of `step(settings, carry, row)`, one of `copies` that run side by side.

    Where the carries of all their steps would be large, reverse mode keeps about 2√n, and not n.
    Otherwise it keeps all that a step computes, or only its carry if the step `is_cheap`.
    """
    settings, carry, rows = varying_together((settings, carry, rows))

    def one_step(carry: Carry, row: Row) -> tuple[Carry, Output]:
        return varying_like(carry, step(settings, carry, row))

    steps = jax.tree.leaves(rows)[0].shape[0]
    size = steps * copies * nbytes(carry)
    # The size may be symbolic.
    if not isinstance(size, int) or steps < 16 or size <= (kept_bytes or _KEPT_BYTES):
        turn = jax.checkpoint(one_step, prevent_cse=False) if is_cheap else one_step
        return lax.scan(turn, carry, rows)
    root = math.isqrt(steps)
    # A length that divides the steps saves compiling a second, shorter chunk.
    length = min(range(root // 2, 2 * root), key=lambda n: (steps % n != 0, abs(n - root)))
    chunk = jax.checkpoint(functools.partial(lax.scan, one_step), prevent_cse=False)
    return _in_chunks(chunk, length, carry, rows)


@full_precision
def take_steps(
    task: Task[Settings, Carry, Output], *, is_cheap: bool = False
) -> tuple[Carry, Output]:
    task = varying_together(task)

    def stored(settings: Settings, carry: Carry, rows: Rows) -> tuple[Carry, Output]:
        if task.stored.used is None:
            # Reverse mode keeps only the lines that were looked up, unless √n tables take less.
            steps = task.stored.steps
            keeps_lines = (
                task.lookups and isinstance(steps, int) and task.lookups.share**2 * steps < 1
            )
            copies = 0 if keeps_lines else task.trials
            return scan(task.step, settings, carry, rows, copies, is_cheap=is_cheap)
        return scan_first(task.stored.used, functools.partial(task.step, settings), carry, rows)

    def drawn(settings: Settings, carry: Carry, blank: Output) -> tuple[Carry, Output]:
        def step(t: Array, carry: Carry) -> Carry:
            return varying_like(carry, task.step(settings, carry, t)[0])

        def advance(start: Array, stop: Array, carry: Carry) -> Carry:
            return lax.fori_loop(start, stop, step, carry)

        snapshot = functools.partial(task.drawn.snapshot, settings)
        if (stops := task.drawn.step_plan.stops) is not None:
            return _in_fixed_loops(stops, step, snapshot, carry, task.trials)
        return stop_by_stop(task.drawn, advance, snapshot, carry, blank)

    return task.for_each_trial(stored, drawn)


def stop_by_stop(
    rows: Drawn,
    advance: Callable[[Array, Array, Carry], Carry],
    snapshot: Callable[[Carry, Array], Output],
    carry: Carry,
    blank: Output,
) -> tuple[Carry, Output]:
    """Advance from each stop to the next, and write the snapshots along `blank`'s first axis."""
    stops = jnp.asarray(rows.stops)  # Under a derivative, JAX may pass constants as NumPy's.

    def to_next_stop(i: Array, so_far: tuple[Carry, Output]) -> tuple[Carry, Output]:
        carry = advance(stops[i], stops[i + 1], so_far[0])
        shot = snapshot(carry, stops[i + 1])
        return carry, jax.tree.map(lambda whole, a: put(whole, a[None], i), so_far[1], shot)

    return lax.fori_loop(jnp.int32(0), rows.count, to_next_stop, (carry, blank))


def _in_fixed_loops(
    stops: tuple[int, ...],
    step: Callable[[Array, Carry], Carry],
    snapshot: Callable[[Carry, Array], Output],
    carry: Carry,
    copies: int,
) -> tuple[Carry, Output]:
    """Do as `stop_by_stop` does, in loops of fixed length, which have a reverse mode.

    A leg is a nest of one or two loops, and ends early at a stop. Reverse mode keeps a carry for
    each leg and for each turn of the loops under way: about 2√n, or 3∛n if that would be large.
    """
    steps = stops[-1]
    depth = 1 if 2 * math.sqrt(steps) * copies * nbytes(carry) <= _KEPT_BYTES else 2
    longest = min(steps ** (depth / (depth + 1)), 2 * steps / len(stops))
    turns = math.ceil(longest ** (1 / depth))

    def advance(depth: int, end: Array, carry: Carry, start: Array) -> tuple[Carry, None]:
        if depth == 0:
            return step(start, carry), None

        def turn(carry: Carry, first: Array) -> tuple[Carry, None]:
            work = functools.partial(advance, depth - 1, end)
            return lax.cond(first < end, work, lambda same, _: (same, None), carry, first)

        firsts = start + turns ** (depth - 1) * jnp.arange(turns, dtype=jnp.int32)
        return lax.scan(jax.checkpoint(turn, prevent_cse=False), carry, firsts)

    def leg(_: None, carry: Carry, ends: Array) -> tuple[Carry, Output]:
        carry, _ = advance(depth, ends[1], carry, ends[0])
        return carry, snapshot(carry, ends[1])

    cuts = np.union1d(stops, np.arange(0, steps, turns**depth)).astype(np.int32)
    legs = jnp.column_stack([cuts[:-1], cuts[1:]])
    carry, shots = scan(jax.checkpoint(leg, prevent_cse=False), None, carry, legs, copies)
    return carry, jax.tree.map(lambda a: a[np.searchsorted(cuts[1:], stops[1:])], shots)


def take_row(
    step: Callable[[Carry, Row], tuple[Carry, Output]],
    rows: Row,
    index: Array,
    so_far: tuple[Carry, Output],
) -> tuple[Carry, Output]:
    """Take one turn of a scan: give the next carry, and the outputs with this row's written in."""
    row = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), rows)
    carry, output = step(so_far[0], row)
    return carry, jax.tree.map(lambda whole, a: put(whole, a[None], index), so_far[1], output)


def scan_first(
    count: Array, step: Callable[[Carry, Row], tuple[Carry, Output]], carry: Carry, rows: Row
) -> tuple[Carry, Output]:
    """Run `lax.scan` over only the first `count` rows. The other outputs are 0."""
    step = jax.jit(step)  # So that it is traced only once.
    output = jax.eval_shape(step, carry, example(rows))[1]
    blank = zeros(output, len(jax.tree.leaves(rows)[0]))
    turn = functools.partial(take_row, step, rows)
    return lax.fori_loop(jnp.int32(0), count, turn, (carry, blank))


def _in_chunks(
    chunk: Callable[[Carry, Row], tuple[Carry, Output]], length: int, carry: Carry, rows: Row
) -> tuple[Carry, Output]:
    """Scan a function of `length` rows at a time, and then call it on those left over."""
    steps = len(jax.tree.leaves(rows)[0])
    count, whole = steps // length, steps - steps % length
    chunks = jax.tree.map(lambda a: a[:whole].reshape(count, length, *a.shape[1:]), rows)
    carry, outputs = lax.scan(chunk, carry, chunks)
    outputs = jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), outputs)
    if whole == steps:
        return carry, outputs
    carry, rest = chunk(carry, jax.tree.map(lambda a: a[whole:], rows))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)
