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
) -> tuple[Any, tuple[Array, Array | None]]:
    inputs = rows.further_inputs()
    state, outputs = learn(
        loops, learner, state, *rows.observed(learner.family), rows.gaps, **inputs
    )
    return state, outputs if "queries" in inputs else (outputs, None)


def shortcuts_by(rule: BlockRule, dim: int, *, has_gates: bool = False) -> Shortcuts:
    """The shortcuts of a task whose settings are `rule.learner`.

    Its steps output a logit, and an answer or None.
    """
    block_step = functools.partial(_on_stored_rows, rule.learn_block)
    by_rows = None if has_gates else rule.closed_form
    closed_form = by_rows and functools.partial(_on_stored_rows, by_rows)
    costs = rule.pair_saving, rule.outputs, rule.is_loop_free
    return Shortcuts(dim, rule.updates_per_row, block_step, closed_form, *costs)
