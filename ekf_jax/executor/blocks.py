"""The "blocks" strategy: it loops over the trials, and hands their rows to a shortcut in blocks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import Loops
from ekf_jax.executor import plain
from ekf_jax.executor.cpu.hints import stored
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.path import Path
from ekf_jax.executor.step_plan import (
    LONGEST_STUDY_BLOCK,
    MIN_BLOCK_DIM,
    MIN_SHORTCUT_STEPS,
    SHORTEST_STUDY_BLOCK,
    repays_compiling,
)
from ekf_jax.executor.target import Target, Verdict
from ekf_jax.executor.task import Carry, Output, Settings, Shortcuts, Task
from ekf_jax.inputs.rows import Rows

# From this many features on, blocks pay on a GPU.
_MIN_BLOCK_DIM_ON_A_GPU = 73
# A P for each block is kept for reverse mode up to this size in all. Beyond, they are recomputed.
_KEPT_BYTES = 2**26


def worthwhile_shortcuts(task: Task, target: Target) -> Shortcuts | None:
    """The task's shortcuts, unless it has too few rows to gain by them."""
    is_short = task.rows.per_trial and task.stored.steps < MIN_SHORTCUT_STEPS
    return None if is_short and target.forced not in ("blocks", "tangent") else task.shortcuts


def _pays(task: Task, shortcuts: Shortcuts, platform: str) -> bool:
    if platform != "cpu":
        is_wide = shortcuts.dim >= _MIN_BLOCK_DIM_ON_A_GPU
        return is_wide and task.rows.per_trial and shortcuts.updates_per_row == 1
    # More updates mean more work between the products, so those must be larger.
    is_wide = shortcuts.dim >= MIN_BLOCK_DIM * shortcuts.updates_per_row
    return is_wide and (task.rows.per_trial or task.drawn.step_plan.allows_blocks)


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
    if target.forced != "blocks" and not _pays(task, shortcuts, target.platform):
        return None
    if target.tangents is None:
        reason = "there are enough features for matrix products to pay"
        return Path("blocks", reason, fused=target.platform == "cpu")
    if not (task.rows.per_trial or target.is_forward):  # Its loops have no fixed length.
        return None
    if shortcuts.closed_form is None:
        return Path("blocks", "its matrix products are differentiated")
    return Path("tangent", "a filter's derivatives have a closed form, in blocks")


def _block_length(task: Task) -> int:
    """The rows in a block. A study's blocks are shorter, since each checkpoint ends one early."""
    assert task.shortcuts is not None
    dim = task.shortcuts.dim
    if task.keeps_rows:
        return LONGEST_STUDY_BLOCK
    if not task.rows.per_trial:
        return SHORTEST_STUDY_BLOCK if dim < 300 else LONGEST_STUDY_BLOCK
    if task.shortcuts.updates_per_row > 1:
        return 32 if dim < 640 else 64
    return 32 if dim < 192 else 64 if dim < 768 else 128


def with_block_step_traced(
    task: Task[Settings, Carry, Output], loops: Loops
) -> Task[Settings, Carry, Output]:
    """A task with drawn rows, ready for `take_steps`.

    Users' streams must be traced during their call, and not later, when JAX compiles it.
    """
    assert task.shortcuts is not None
    block_step = functools.partial(task.shortcuts.block_step, loops, stored, _block_length(task))
    traced = Traced.of(block_step, *task.examples(), task.drawn.example)
    return task.replace(shortcuts=task.shortcuts._replace(block_step=traced))


def _over_stored(loops: Loops, task: Task, settings: Any, carry: Any, rows: Rows) -> Any:
    assert task.shortcuts is not None
    steps, used = task.stored.steps, task.stored.used
    block_step = functools.partial(task.shortcuts.block_step, loops)
    size = max(min(_block_length(task), steps), 2)
    blocks = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), rows.padded(-steps % size))
    if used is None:
        carry, outputs = plain.scan(block_step, settings, carry, blocks, task.trials, _KEPT_BYTES)
    else:
        step = functools.partial(block_step, settings)
        carry, outputs = plain.scan_first(-(-used // size), step, carry, blocks)
    return carry, jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:steps], outputs)


def _over_drawn(task: Task, settings: Any, carry: Any, blank: Any) -> Any:
    assert task.shortcuts is not None
    block_step, size = task.shortcuts.block_step, _block_length(task)

    def advance(start: Array, stop: Array, carry: Any) -> Any:
        def one_block(index: Array, carry: Any) -> Any:
            first = start + index * size
            return block_step(settings, carry, first, jnp.minimum(stop - first, size))

        return lax.fori_loop(jnp.int32(0), -((start - stop) // size), one_block, carry)

    snapshot = functools.partial(task.drawn.snapshot, settings)
    return plain.stop_by_stop(task.drawn, advance, snapshot, carry, blank)


def take_steps(task: Task, path: Path, target: Target) -> Any:
    """Take the task's steps in blocks. On a CPU the trials go in turn, so that P stays in cache."""
    over_stored = functools.partial(_over_stored, target.loops, task)
    over_drawn = functools.partial(_over_drawn, task)
    return task.for_each_trial(over_stored, over_drawn, in_turn=target.platform == "cpu")
