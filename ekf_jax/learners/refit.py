"""Fits a filter to all its rows at once, when their weights count many observations each.

An update is linearised once, so one of weight n is not n updates. Where the rows can be read again,
a first pass counts each at most once. That gives a start, from which Newton's method fits the rows
with their full weights. It all runs in NumPy. `fitting/trainer.py` drives it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.covariance import Dense, SquareRoot
from ekf_jax.numerics.laplace import Belief, Search
from ekf_jax.numerics.square_roots import cholesky

# The index of one filter among several that are stacked.
Place = tuple[int, ...]

# The logits of two classes, as multiples of the one logit that a filter learns.
TWO_CLASSES = np.array([[0.0], [1.0]])
_LEAST_LOG_CHANCE = -16


class Refit(Protocol):
    """A fit in rounds. In each, give all the rows to `add`, and then call `advance`.

    `X` has shape (rows, dim), `y` has the classes' numbers, and the weights are above 0.
    """

    def add(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None: ...

    def advance(self) -> bool:
        """End a round, and say whether the fit has converged."""

    def state(self, total_weight: float) -> Any:
        """The learner's state after rows of this total weight."""

    def left_out(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Predict each class's log probability without this much of the row's own weight."""


# From the states before the rows and after the first pass, which have the same features.
RefitRule = Callable[[Any, Any], Refit]


def log_softmax(logits: np.ndarray) -> np.ndarray:
    return logits - np.logaddexp.reduce(logits, 1, keepdims=True)


def log_chances_left_out(
    search: Search, features: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Score rows as `Refit.left_out` says, by one filter.

    No chance is so small that one row could rule a score.
    """
    logs = log_softmax(search.left_out(features, y, weights))
    return log_softmax(np.maximum(logs, _LEAST_LOG_CHANCE))


class FilterGrid:
    """Converts between stacked `Gaussian`s and the beliefs that `laplace.Search` takes.

    Args:
        filters: A `Gaussian` of NumPy's arrays, with leading axes of this `shape`.
        has_classes_first: Whether a filter's θ has a row for each class, and not for each feature.
    """

    def __init__(
        self, filters: Any, shape: tuple[int, ...] = (), *, has_classes_first: bool = False
    ) -> None:
        self._filters, self.shape = filters, shape
        # Where a belief's coefficients, of shape (features, contrasts), are in θ.
        theta = filters.theta[(0,) * len(shape)]
        places = np.arange(theta.size).reshape(theta.shape)
        places = places.T if has_classes_first else places
        self._order = places.reshape(len(places), -1)

    def beliefs(self) -> dict[Place, Belief]:
        form = self._filters.form
        if isinstance(form, Dense):
            with jax.enable_x64(True):
                roots = np.asarray(jnp.vectorize(cholesky, signature="(n,n)->(n,n)")(form.matrix))
        else:
            roots = form.root.value
        means = self._filters.theta.reshape(*self.shape, -1)
        return {
            at: Belief(means[at][self._order], roots[at][self._order.ravel()])
            for at in np.ndindex(self.shape)
        }

    def holding(self, beliefs: list[Belief]) -> Any:
        """The filters with other beliefs, which come in the order of their places."""
        like, back = self._filters, self._order.ravel().argsort()
        mean = np.reshape([belief.mean.ravel()[back] for belief in beliefs], like.theta.shape)
        root = np.reshape([belief.root[back] for belief in beliefs], (*self.shape, len(back), -1))

        def summed(value: Any) -> Sum:
            return Sum(value, None if like.mean.error is None else 0 * value)

        is_dense = isinstance(like.form, Dense)
        form = Dense(summed(root @ root.swapaxes(-1, -2))) if is_dense else SquareRoot(summed(root))
        return dataclasses.replace(like, mean=summed(mean), form=form)


class FilterRefit:
    """The `Refit` of one Kalman filter, of the logistic or the multinomial family."""

    def __init__(self, before: Any, after: Any) -> None:
        earlier, self._grid = (
            FilterGrid(jax.device_get(state), has_classes_first=True) for state in (before, after)
        )
        basis = TWO_CLASSES if after.theta.ndim == 1 else np.eye(len(after.theta))
        self._search = Search(earlier.beliefs()[()], self._grid.beliefs()[()].mean, basis)

    def add(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        self._search.add(X, y.astype(int), weights)

    def advance(self) -> bool:
        self._search.advance()
        return self._search.is_done

    def state(self, total_weight: float) -> Any:
        return self._grid.holding([self._search.posterior])

    def left_out(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return log_chances_left_out(self._search, X, y.astype(int), weights)
