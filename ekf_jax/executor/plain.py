"""The plain path: `vmap` of a loop over the steps. It defines what a task gives."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.executor.task import Carry, Drawn, Output, Settings, Task, each_trial, put
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.pytree import nbytes
from ekf_jax.numerics.rows import Rows

Row = TypeVar("Row")

# Reverse mode may keep the carry of every step up to this size; beyond, it recomputes them.
_KEPT_BYTES = 2**22


@full_precision
def take_steps(task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
    def stored(settings: Settings, carry: Carry, rows: Rows) -> tuple[Carry, Output]:
        return _frugal_scan(functools.partial(task.step, settings), carry, rows, task.trials)

    def drawn(settings: Settings, carry: Carry, blank: Output) -> tuple[Carry, Output]:
        def advance(start: Array, stop: Array, carry: Carry) -> Carry:
            return lax.fori_loop(start, stop, lambda t, own: task.step(settings, own, t)[0], carry)

        snapshot = functools.partial(task.drawn.snapshot, settings)
        return stop_by_stop(task.drawn, advance, snapshot, carry, blank)

    if task.rows.per_trial:
        return each_trial(stored, task.settings, task.varying, task.carry, task.own_rows())
    return each_trial(drawn, task.settings, task.varying, task.carry, task.blank_outputs())


def stop_by_stop(
    rows: Drawn,
    advance: Callable[[Array, Array, Carry], Carry],
    snapshot: Callable[[Carry, Array], Output],
    carry: Carry,
    blank: Output,
) -> tuple[Carry, Output]:
    """`advance` from each stop to the next, and write the snapshots along `blank`'s first axis."""
    stops = jnp.asarray(rows.stops)  # Under a derivative, JAX may pass constants as NumPy's.

    def to_next_stop(i: Array, so_far: tuple[Carry, Output]) -> tuple[Carry, Output]:
        carry = advance(stops[i], stops[i + 1], so_far[0])
        shot = snapshot(carry, stops[i + 1])
        return carry, jax.tree.map(lambda whole, a: put(whole, a[None], i), so_far[1], shot)

    return lax.fori_loop(jnp.int32(0), rows.count, to_next_stop, (carry, blank))


def in_chunks(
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


def _frugal_scan(
    step: Callable[[Carry, Rows], tuple[Carry, Output]], carry: Carry, rows: Rows, copies: int
) -> tuple[Carry, Output]:
    """`lax.scan`, whose reverse mode keeps about 2√n carries of each of `copies` scans, not n."""
    steps = len(rows.X)
    if steps < 16 or steps * copies * nbytes(carry) <= _KEPT_BYTES:
        return lax.scan(step, carry, rows)
    root = math.isqrt(steps)
    # A length that divides the steps saves compiling a second, shorter chunk.
    length = min(range(root // 2, 2 * root), key=lambda n: (steps % n != 0, abs(n - root)))
    chunk = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    return in_chunks(chunk, length, carry, rows)
