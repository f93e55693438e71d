"""Turns a learner's rule for many rows at once into the shortcuts of the executor's task."""

import functools
from typing import Any

from jax import Array

from ekf_jax.core.loops import Loops
from ekf_jax.executor import Shortcuts
from ekf_jax.inputs.rows import Rows
from ekf_jax.learners.contract import Learner
from ekf_jax.shortcuts.rule import BlockRule, LearnRows


def _on_stored_rows(
    learn: LearnRows, loops: Loops, learner: Learner, state: Any, rows: Rows
) -> tuple[Any, Array]:
    return learn(loops, learner, state, *rows.observed(learner.family), rows.gaps)


def shortcuts_by(rule: BlockRule, dim: int) -> Shortcuts:
    """The shortcuts of a task whose settings are `rule.learner`, and whose steps output logits."""
    block_step = functools.partial(_on_stored_rows, rule.learn_block)
    closed_form = rule.closed_form and functools.partial(_on_stored_rows, rule.closed_form)
    return Shortcuts(dim, rule.updates_per_row, block_step, closed_form, rule.pair_saving)
