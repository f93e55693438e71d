"""How a learner says that it can take many rows at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax.typing import DTypeLike

# `learn(loops, learner, state, X, targets, weights, gaps)` gives the state after one trial's rows,
# and their logits. It equals the learner's steps up to rounding. `loops` is a `core.loops.Loops`.
# Any further inputs are named, as in `ej.run`. With `queries`, it gives (logits, answers).
LearnRows = Callable[..., tuple[Any, Any]]


class BlockRule(NamedTuple):
    """What `Learner.block_rule` returns. The executor decides by the sizes whether to use it.

    Attributes:
        learner: Given the dtype, makes the learner that the two functions take. It has the same
            steps as the one that gave the rule.
        learn_block: Takes a short block of rows, with matrix products in place of most work.
        closed_form: Takes any number of rows one by one, and has a derivative in closed form.
        updates_per_row: The rank-one updates of a covariance that each row makes.
        pair_saving: For a learner that keeps its rows, about how many seconds blocks save for each
            pair of a step and a past row. They are taken only on a CPU, and not under a derivative.
        takes: The further inputs that it takes, of "gates", "offsets" and "queries". With gates,
            there is no `closed_form`.
        outputs: The logits of a row that share the covariance.
        is_loop_free: Whether a block has no loop over its rows.
    """

    learner: Callable[[DTypeLike], Any]
    learn_block: LearnRows
    closed_form: LearnRows | None = None
    updates_per_row: int = 1
    pair_saving: float = 0
    takes: frozenset[str] = frozenset()
    outputs: int = 1
    is_loop_free: bool = False
