"""The "tangent" strategy: a task's shortcut whose derivative has a closed form, row by row."""

import functools
from typing import Any

from ekf_jax.core.tangents import is_zero
from ekf_jax.executor.blocks import worthwhile_shortcuts
from ekf_jax.executor.path import Path
from ekf_jax.executor.target import Target, Verdict
from ekf_jax.executor.task import Task

# With more features, the matrices of a tile of trials fall out of cache in reverse mode.
_MAX_LANE_DIM = 20
# A tile that is half empty loses sooner.
_MANY_TRIALS, _MAX_LANE_DIM_OF_FEW = 32, 15


def choose(task: Task, target: Target) -> Verdict:
    """Apply to the derivative of a task with stored rows, unless that is in their times."""
    if target.tangents is None or not task.rows.per_trial:
        return None
    shortcuts = worthwhile_shortcuts(task, target)
    if shortcuts is None or shortcuts.closed_form is None:
        return None
    if not all(map(is_zero, target.tangents.stored.rows.gaps or ())):
        return None
    return Path("tangent", "a filter's derivatives have a closed form")


def take_steps(task: Task, path: Path, target: Target) -> Any:
    assert task.shortcuts is not None
    assert task.shortcuts.closed_form is not None
    of_trial = functools.partial(task.shortcuts.closed_form, target.loops)
    most = _MAX_LANE_DIM if task.trials >= _MANY_TRIALS else _MAX_LANE_DIM_OF_FEW
    in_turn = target.platform == "cpu" and task.shortcuts.dim > most
    return task.for_each_trial(of_trial, of_trial, at_a_time=1 if in_turn else None)
