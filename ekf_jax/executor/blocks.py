"""The "blocks" strategy: it loops over the trials, and hands their rows to a shortcut in blocks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import KEPT_OF_A_BLOCK, Loops
from ekf_jax.executor import plain
from ekf_jax.executor.block_sizes import block_length, blocks_pay_for, trials_at_a_time
from ekf_jax.executor.cpu.hints import stored
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.path import Path
from ekf_jax.executor.step_plan import (
    MIN_SHORTCUT_STEPS,
    repays_compiling,
)
from ekf_jax.executor.target import Target, Verdict
from ekf_jax.executor.task import Carry, Output, Settings, Shortcuts, Task
from ekf_jax.inputs.rows import Rows

# A P for each block is kept for reverse mode up to this size in all. Beyond, they are recomputed.
_KEPT_BYTES = 2**26


def worthwhile_shortcuts(task: Task, target: Target) -> Shortcuts | None:
    """The task's shortcuts, unless it has too few rows to gain by them."""
    is_short = task.rows.per_trial and task.stored.steps < MIN_SHORTCUT_STEPS
    return None if is_short and target.forced not in ("blocks", "tangent") else task.shortcuts


def _choose_for_kept_rows(task: Task, shortcuts: Shortcuts, target: Target) -> Verdict:
    """Such blocks have loops of unknown length, which suit neither a GPU nor reverse mode."""
    if task.rows.per_trial:
        pays = repays_compiling(shortcuts.pair_saving, task.trials, task.stored.steps)
    else:
        pays = task.drawn.step_plan.allows_blocks
    if target.platform == "cpu" and target.tangents is None and (pays or target.forced == "blocks"):
        return Path("blocks", "most steps then need no Hessian of the past rows", fused=True)
    return None


def choose(task: Task, target: Target) -> Verdict:
    shortcuts = worthwhile_shortcuts(task, target)
    if shortcuts is None:
        return None
    if task.keeps_rows:
        return _choose_for_kept_rows(task, shortcuts, target)
    if target.forced != "blocks" and not blocks_pay_for(task, shortcuts, target):
        return None
    if target.tangents is None:
        reason = "there are enough features for matrix products to pay"
        return Path("blocks", reason, fused=target.platform == "cpu")
    if not (task.rows.per_trial or target.is_forward):  # Its loops have no fixed length.
        return None
    if shortcuts.closed_form is None:
        return Path("blocks", "its matrix products are differentiated")
    return Path("tangent", "a filter's derivatives have a closed form, in blocks")


def with_block_step_traced(
    task: Task[Settings, Carry, Output], loops: Loops
) -> Task[Settings, Carry, Output]:
    """A task with drawn rows, ready for `take_steps`.

    Users' streams must be traced during their call, and not later, when JAX compiles it.
    """
    assert task.shortcuts is not None
    block_step = functools.partial(task.shortcuts.block_step, loops, stored, block_length(task))
    traced = Traced.of(block_step, *task.examples(), task.drawn.example)
    return task.replace(shortcuts=task.shortcuts._replace(block_step=traced))


def _over_stored(target: Target, task: Task, settings: Any, carry: Any, rows: Rows) -> Any:
    assert task.shortcuts is not None
    steps, used = task.stored.steps, task.stored.used
    block_step: Any = functools.partial(task.shortcuts.block_step, target.loops)
    size = max(min(block_length(task, target.platform), steps), 2)
    if target.tangents is not None and task.shortcuts.updates_per_row == 1 and steps > size:
        # A block's many small arrays take longer to store and to fetch than to compute again.
        policy = jax.checkpoint_policies.save_only_these_names(KEPT_OF_A_BLOCK)
        block_step = jax.checkpoint(block_step, prevent_cse=False, policy=policy)
    blocks = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), rows.padded(-steps % size))
    if used is None:
        carry, outputs = plain.scan(block_step, settings, carry, blocks, task.trials, _KEPT_BYTES)
    else:
        step = functools.partial(block_step, settings)
        carry, outputs = plain.scan_first(-(-used // size), step, carry, blocks)
    return carry, jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:steps], outputs)


def _over_drawn(task: Task, settings: Any, carry: Any, blank: Any) -> Any:
    assert task.shortcuts is not None
    block_step, size = task.shortcuts.block_step, block_length(task)

    def advance(start: Array, stop: Array, carry: Any) -> Any:
        def one_block(index: Array, carry: Any) -> Any:
            first = start + index * size
            return block_step(settings, carry, first, jnp.minimum(stop - first, size))

        return lax.fori_loop(jnp.int32(0), -((start - stop) // size), one_block, carry)

    snapshot = functools.partial(task.drawn.snapshot, settings)
    return plain.stop_by_stop(task.drawn, advance, snapshot, carry, blank)


def take_steps(task: Task, path: Path, target: Target) -> Any:
    over_stored = functools.partial(_over_stored, target, task)
    over_drawn = functools.partial(_over_drawn, task)
    return task.for_each_trial(over_stored, over_drawn, at_a_time=trials_at_a_time(task, target))
