"""At which sizes blocks pay, how long they are, and how many trials take them side by side.

The limits for a CPU are fitted to timings.
"""

from ekf_jax.core.pytree import size
from ekf_jax.executor.step_plan import LONGEST_STUDY_BLOCK, MIN_BLOCK_DIM, SHORTEST_STUDY_BLOCK
from ekf_jax.executor.target import Target
from ekf_jax.executor.task import Shortcuts, Task, example

# From this many features on, blocks pay on a GPU.
_MIN_BLOCK_DIM_ON_A_GPU = 73
# Under a derivative, blocks pay from this many features on if the alternative is the plain loop.
_MIN_DIM_OVER_PLAIN = 20
# And from this many if there are many outputs, whose derivative is slow row by row.
_MANY_OUTPUTS, _MIN_DIM_OF_MANY_OUTPUTS = 21, 48
# Blocks without a loop pay from this many numbers in θ on: forwards, and under a derivative.
_MIN_LOOP_FREE_SIZES, _MIN_LOOP_FREE_DIM = (1024, 256), 16
# On a CPU, trials take their blocks side by side while their states have this many numbers in all.
_SIDE_BY_SIDE = 2**18


def _pays_for_a_layer(shortcuts: Shortcuts, target: Target) -> bool:
    """Whether blocks of stored rows pay at fewer features, for many outputs or for gates."""
    is_differentiated, dim = target.tangents is not None, shortcuts.dim
    if shortcuts.is_loop_free and target.platform != "cpu":
        return True
    if (
        shortcuts.is_loop_free
        and dim * shortcuts.outputs >= _MIN_LOOP_FREE_SIZES[is_differentiated]
    ):
        return dim >= _MIN_LOOP_FREE_DIM
    is_filter = shortcuts.updates_per_row == 1
    if not (is_differentiated and is_filter):
        return False
    if shortcuts.closed_form is None:
        return dim >= _MIN_DIM_OVER_PLAIN
    return shortcuts.outputs >= _MANY_OUTPUTS and dim >= _MIN_DIM_OF_MANY_OUTPUTS


def blocks_pay_for(task: Task, shortcuts: Shortcuts, target: Target) -> bool:
    if task.rows.per_trial and _pays_for_a_layer(shortcuts, target):
        return True
    if target.platform != "cpu":
        is_wide = shortcuts.dim >= _MIN_BLOCK_DIM_ON_A_GPU
        return is_wide and task.rows.per_trial and shortcuts.updates_per_row == 1
    # More updates mean more work between the products, so those must be larger.
    is_wide = shortcuts.dim >= MIN_BLOCK_DIM * shortcuts.updates_per_row
    return is_wide and (task.rows.per_trial or task.drawn.step_plan.allows_blocks)


def block_length(task: Task, platform: str = "cpu") -> int:
    """The rows in a block. A study's blocks are shorter, since each checkpoint ends one early."""
    assert task.shortcuts is not None
    dim = task.shortcuts.dim
    if task.keeps_rows:
        return LONGEST_STUDY_BLOCK
    if not task.rows.per_trial:
        return SHORTEST_STUDY_BLOCK if dim < 300 else LONGEST_STUDY_BLOCK
    if task.shortcuts.updates_per_row > 1:
        return 32 if dim < 640 else 64
    if task.shortcuts.is_loop_free and platform != "cpu":  # A block has many launches, but no loop.
        return 256
    if platform == "cpu" and dim < (192 if task.shortcuts.is_loop_free else MIN_BLOCK_DIM):
        return 16
    return 32 if dim < 192 else 64 if dim < 768 else 128


def trials_at_a_time(task: Task, target: Target) -> int:
    """On a CPU, few trials keep their P in cache, and several share the cost of each small call."""
    assert task.shortcuts is not None
    if target.platform != "cpu":
        return task.trials
    has_small_calls = target.tangents is not None or task.shortcuts.is_loop_free
    if not (task.rows.per_trial and has_small_calls and task.shortcuts.updates_per_row == 1):
        return 1
    most = max(_SIDE_BY_SIDE // size(example(task.carry)), 1)
    return max(n for n in range(1, min(most, task.trials) + 1) if task.trials % n == 0)
