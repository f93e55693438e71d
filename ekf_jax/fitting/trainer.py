"""The one trainer behind `ekf-jax fit` and the estimator.

It decides whether to shuffle and to refit, makes room for new features, takes the learner through
the batches, and notices what the user should be warned of. The front ends word those warnings.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from ekf_jax import tracing
from ekf_jax.fitting import batches
from ekf_jax.fitting.bends import Bends
from ekf_jax.inputs.clock import Gap
from ekf_jax.inputs.weights import too_heavy
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.refit import Refit

# Dense features of shape (rows, dim), the classes' numbers, and weights above 0.
WeightedRows = tuple[np.ndarray, np.ndarray, np.ndarray]

# Up to this weight, one update is as good as a fit to all the rows.
_LIGHT = 2.0
_MOST_ROUNDS = 300


@tracing.Jitted
def _with_features(learner: Learner, state: Any, *, dim: int) -> Any:
    return learner.with_features(state, dim)


def with_room(learner: Learner, state: Any, width: int, horizon: int | None = None) -> Any:
    """The state in float64 for `width` features: a new one for None, or this one, widened."""
    with jax.enable_x64(True):
        if state is None:
            return learner.init(width, horizon=horizon)
        if learner.feature_count(state) == width:
            return state
        return _with_features(learner, state, dim=width)


def first_pass_weights(weights: np.ndarray) -> np.ndarray:
    """The weights for the pass before a refit, in which each row counts at most once."""
    return np.minimum(weights, 1)


class Trainer:
    """Takes a learner through one table, or through the rows of one call.

    Args:
        state: The learner's state before these rows.
        largest_weight: That of these rows, if they can be read again; otherwise None.
        earlier_weight: The total weight of the rows that the state has learnt.
        on_heavy_weight: Called with a sentence about a weight that is too large for one update.
        bends: What is known of the earlier rows' far values.

    Attributes:
        refits: Whether `learn` is only a first pass, after which `refit` must be called.
        total_weight: That of all the rows so far.
    """

    def __init__(
        self,
        learner: Learner,
        state: Any,
        *,
        largest_weight: float | None,
        earlier_weight: float,
        on_heavy_weight: Callable[[str], None],
        bends: Bends | None = None,
    ) -> None:
        self._learner, self._on_heavy_weight = learner, on_heavy_weight
        self.total_weight, self._bends = earlier_weight, bends or Bends()
        is_heavy = largest_weight is not None and largest_weight > _LIGHT
        self.refits = is_heavy and learner.refit_rule(state) is not None
        self.shuffles = False

    def decide_order(self, wish: bool | None, *, is_sorted: bool, keeps_order: bool) -> None:
        """Set `shuffles`. Without a wish, rows sorted by class are shuffled if they may be.

        Drift, times and rising dates are reasons to keep the order.
        """
        self.shuffles = is_sorted and not keeps_order if wish is None else bool(wish)

    @property
    def depends_on_the_order(self) -> bool:
        """Whether rows that are sorted by class would make the model lean to the last class."""
        return not (self.shuffles or self.refits)

    def learn(
        self,
        state: Any,
        X: Any,
        y: np.ndarray,
        weights: np.ndarray,
        *,
        breakdown_at: Callable[[int], Exception],
        gaps: Gap | None = None,
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """The state after one batch, and its rows' progressive logits and losses.

        `breakdown_at` makes the error for a breakdown at a row of the batch.
        """
        is_at_risk = not (self.refits or self._learner.takes_any_weight)
        if is_at_risk and (problem := too_heavy(weights, self.total_weight)):
            self._on_heavy_weight(problem)
        self.total_weight += float(weights.sum())
        taken = first_pass_weights(weights) if self.refits else weights
        with batches.located(breakdown_at):
            state, logits, losses = batches.learn(self._learner, state, X, y, taken, gaps)
        self._bends.add(self._learner, state, X[weights > 0])
        return state, logits, losses

    def refit(
        self, before: Any, state: Any, read: Callable[[], Iterable[WeightedRows]]
    ) -> tuple[Any, Refit]:
        """Fit all the rows with their full weights, from the state after the first pass.

        `before` is the state before those rows, or None for the learner's first. `read` gives the
        rows anew at each call. Beside the new state is the finished fit.
        """
        rule, width = self._learner.refit_rule(state), self._learner.feature_count(state)
        assert rule is not None
        assert width is not None
        fit = rule(with_room(self._learner.continuing(state), before, width), state)
        for _ in range(_MOST_ROUNDS):
            total = 0.0
            for X, y, weights in read():
                fit.add(X, y, weights)
                total += weights.sum()
            if fit.advance():
                return fit.state(total), fit
        raise ValueError("the fit to these weights did not converge: look for extreme values")

    def bent_features(self, state: Any) -> list[int]:
        """The features whose far values the model holds back."""
        return self._bends.features(self._learner, state)
