"""Host arrays of any length through a learner, in float64, with only a few compilations."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.core.pytree import size
from ekf_jax.drivers.run.call import check_input, finite_steps
from ekf_jax.drivers.run.fit import Run
from ekf_jax.drivers.run.pieces import in_one_piece, in_pieces
from ekf_jax.inputs.clock import Gap
from ekf_jax.inputs.rows import Rows
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.kalman.ekf import block_rule_of
from ekf_jax.learners.wrappers.adaptor import as_learner

# A call on a large state may take this many rows, if it takes them in blocks.
_ROWS_IN_BLOCKS = 128


class BreakdownError(ValueError):
    """The arithmetic broke down by the row `row`, counted from 0."""

    def __init__(self, row: int) -> None:
        super().__init__(row)  # Pickle builds an error again from these arguments.
        self.row = row

    def __str__(self) -> str:
        return (
            f"the arithmetic broke down by row {self.row} (from 0): look for extreme values there"
        )


@contextlib.contextmanager
def located(at_row: Callable[[int], Exception]) -> Iterator[None]:
    """Turn a breakdown in this block into an error that names the row as the user knows it."""
    try:
        yield
    except BreakdownError as error:
        raise at_row(error.row) from None


def _length(state: object, most: int) -> int:
    """The rows of one call, which nothing can interrupt."""
    return int(np.clip(2 ** int(np.log2(2e7 / size(state))), 8, most))


def takes_sparse_rows(learner: object, state: object) -> bool:
    """Whether sparse rows cost a learner less than dense ones.

    Other learners must be given dense rows here.
    """
    return as_learner(learner).coefficient_arrays(state) is not None


def learn(
    learner: object,
    state: State,
    X: Any,
    y: np.ndarray,
    weights: np.ndarray,
    gaps: Gap | None = None,
) -> tuple[State, np.ndarray, np.ndarray]:
    """Learn some rows. It gives the new state in NumPy, and their progressive logits and losses."""
    with jax.enable_x64(True):
        whole = as_learner(learner)
        rows = Rows.of(whole.family, X, y, weights)._replace(gaps=gaps)
        run = Run(whole).pinned(state, X.shape[1], checks.float_dtype(rows.X.dtype))
        if rows.is_sparse:
            fit = jax.device_get(in_one_piece(run, state, rows))
        else:
            rule = block_rule_of(whole, state)
            length = max(_length(state, 8192), 0 if rule is None else _ROWS_IN_BLOCKS)
            fit = jax.device_get(in_pieces(run, state, rows, length))
        if not fit.ok:
            check_input(whole, rows, fit)
            raise BreakdownError(finite_steps(fit.losses[:-1]))
    return fit.state, fit.logits, fit.losses


def for_new_rows(learner: object, state: Any) -> Any:
    """The state that describes all the rows learnt, and not the last few. It is on the device."""
    with jax.enable_x64(True):
        return as_learner(learner).without_trend(jax.device_put(state))


def predict(learner: object, state: Any, X: Any) -> np.ndarray:
    """The logit of each new row, or of each row and class."""
    with jax.enable_x64(True):
        whole, state = as_learner(learner), for_new_rows(learner, state)

        def of_dense(x: np.ndarray) -> np.ndarray:
            padded = np.pad(x, ((0, length - len(x)), (0, 0)))
            return np.asarray(whole.predict(state, padded))[: len(x)]

        if isinstance(X, np.ndarray):
            length = _length(state, 1024)
            logits = np.concatenate([*map(of_dense, np.split(X, range(length, len(X), length)))])
        else:
            logits = np.asarray(whole.predict(state, X))
    if not (finite := np.isfinite(logits).reshape(len(logits), -1).all(1)).all():
        raise BreakdownError(int(finite.argmin()))
    return logits


def probabilities(logits: np.ndarray) -> np.ndarray:
    """Turn logits into probabilities, with a column for each class."""
    scores = logits if logits.ndim == 2 else np.column_stack([0 * logits, logits])
    odds = np.exp(scores - scores.max(1, keepdims=True))  # SciPy's softmax is slow to import.
    return odds / odds.sum(1, keepdims=True)
