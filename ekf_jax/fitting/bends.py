"""The columns in which `ej.auto` does not follow the line that its coefficients describe."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ekf_jax.learners.auto import member_settings
from ekf_jax.learners.contract import Learner
from ekf_jax.tables.chunk import listed

# A column is named if what lies beyond its fences is, in root mean square, this much of the
# distance between them, and this much of a logit. Gaussian values reach 0.012 of that distance.
_SHARE_OF_THE_FENCES, _LOGITS = 0.06, 0.25
_SURE = 0.9


@dataclasses.dataclass
class Bends:
    """Sums, for each feature, the squares of how far its values lay beyond its fences."""

    squares: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    rows: int = 0

    def add(self, learner: Learner, state: Any, X: np.ndarray) -> None:
        """Count some rows that the state, of NumPy's arrays, has just learnt."""
        if member_settings(learner, state) is not None:
            with np.errstate(over="ignore"):
                squares = ((X - X.clip(*state.columns.fences())) ** 2).sum(0)
            squares[: len(self.squares)] += self.squares
            self.squares, self.rows = squares, self.rows + len(X)

    def features(self, learner: Learner, state: Any) -> list[int]:
        """The features whose far values the model holds back, since its wary members prevail."""
        settings = member_settings(learner, state)
        if settings is None or not self.rows:
            return []
        low, high = state.columns.fences()
        beyond = np.sqrt(self.squares / self.rows)
        is_bent = (beyond > _SHARE_OF_THE_FENCES * (high - low)) & state.columns.varied
        is_wary = np.exp(state.log_weights) @ np.asarray(settings.wary) > _SURE
        if not (is_bent.any() and is_wary.any()):
            return []
        with jax.enable_x64(True):
            slopes = abs(np.atleast_2d(_theta(state))) * np.reshape(is_wary, (-1, 1))
        return np.flatnonzero(
            is_bent & (slopes.max(0) > _LOGITS / np.where(is_bent, beyond, 1))
        ).tolist()


@jax.jit
def _theta(state: Any) -> jax.Array:
    return state.theta


def described(names: Sequence[str]) -> str:
    return (
        f"The model holds back the far values of {listed(names)}, since that predicts better. So "
        "the coefficients describe it only where these are within 3 spreads of their centres. A "
        "logarithm of a skewed column may fit a line; a code such as -9999 is better made missing."
    )
