"""Host arrays of any length through a learner, in float64, with only a few compilations."""

import contextlib
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import scipy.special

from ekf_jax.drivers.run.fit import run
from ekf_jax.learners.adaptor import as_learner
from ekf_jax.learners.contract import Learner, State
from ekf_jax.numerics.checks import BreakdownWarning
from ekf_jax.numerics.pytree import size


class BreakdownError(ValueError):
    """The arithmetic broke down by the row `row`, counted from 0."""

    def __init__(self, row: int) -> None:
        super().__init__(
            f"the arithmetic broke down by row {row} (from 0): look for extreme values there"
        )
        self.row = row


@contextlib.contextmanager
def numbered(rows: np.ndarray) -> Iterator[None]:
    """A breakdown in the block names its row by these numbers."""
    try:
        yield
    except BreakdownError as error:
        raise BreakdownError(int(rows[error.row])) from None


@jax.jit(static_argnums=2)
def with_features(learner: Learner[State], state: State, dim: int) -> State:
    return learner.with_features(state, dim)


def _pieces(state: object, *arrays: np.ndarray) -> Iterator[tuple[int, int, list[np.ndarray]]]:
    """Each piece's start, its number of rows, and its arrays, padded with zeros to a fixed size."""
    length = int(np.clip(2 ** int(np.log2(4e6 / size(state))), 8, 1024))
    for start in range(0, len(arrays[0]), length):
        parts = [a[start : start + length] for a in arrays]
        spare = length - len(parts[0])
        yield (
            start,
            length - spare,
            [np.pad(a, [(0, spare)] + [(0, 0)] * (a.ndim - 1)) if spare else a for a in parts],
        )


def learn(
    learner: object, state: State, X: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[State, np.ndarray, np.ndarray]:
    """The new state as NumPy arrays, and the rows' progressive logits and losses."""
    logits, losses = [], []
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", BreakdownWarning)
        for start, count, (features, labels, own) in _pieces(state, X, y, weights):
            fit = run(learner, features, labels, weights=own, state=state)
            state = fit.state
            logits.append(np.asarray(fit.logits)[:count])
            losses.append(np.asarray(fit.losses)[:count])
            if not fit.ok:
                raise BreakdownError(
                    start + int(np.append(np.isfinite(losses[-1][:-1]), False).argmin())
                )
    return jax.device_get(state), np.concatenate(logits), np.concatenate(losses)


def predict(learner: object, state: object, X: np.ndarray) -> np.ndarray:
    """The logits."""
    with jax.enable_x64(True):
        whole, state = as_learner(learner), jax.device_put(state)
        logits = np.concatenate(
            [np.asarray(whole.predict(state, x))[:count] for _, count, (x,) in _pieces(state, X)]
        )
    if not (finite := np.isfinite(logits).reshape(len(X), -1).all(1)).all():
        raise BreakdownError(int(finite.argmin()))
    return logits


def probabilities(logits: np.ndarray) -> np.ndarray:
    """A column for each class."""
    return scipy.special.softmax(
        logits if logits.ndim == 2 else np.column_stack([0 * logits, logits]), axis=1
    )
