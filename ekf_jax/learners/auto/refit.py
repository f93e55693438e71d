"""The `Refit` of `ej.auto`: each member is fitted, and then weighted by its evidence.

The first pass also measures the columns, which the members' priors follow.
"""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from ekf_jax.core.pytree import stack
from ekf_jax.inputs.sparse import rounded_up
from ekf_jax.learners.auto.columns import Columns
from ekf_jax.learners.auto.member import LARGEST_LOGIT, ScaleFree
from ekf_jax.learners.refit import TWO_CLASSES, FilterGrid, Place, log_chances_left_out, log_softmax
from ekf_jax.numerics.laplace import Search

# Large counts would let the slightest bend in the data favour the wary members. So these take part
# only if the rows favour them by such odds when counted once, too. Else they are this far behind.
_WARY_ODDS, _BEHIND = 1000, 50.0

_wanted_precisions = jax.jit(jax.vmap(ScaleFree.wanted_precision, (0, None)))


@jax.jit
def _plain_and_tamed(columns: Columns, X: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(columns.features)(X), jax.vmap(columns.tamed_features)(X)


class AutoRefit:
    """The refit of the two-class learner. A filter's place ends with its member's number.

    Args:
        settings: The members'.
        before: The state before these rows, with room for all their features.
        after: The state after the first pass.
        basis: Of shape (classes, contrasts): it turns a filter's logits into the classes'.
    """

    def __init__(
        self, settings: ScaleFree, before: Any, after: Any, basis: np.ndarray = TWO_CLASSES
    ) -> None:
        self._before, self._after = jax.device_get((before, after))
        self._wary, self._basis, shape = np.asarray(settings.wary), basis, after.log_weights.shape
        filters, precisions = self.filters_and_precisions(self._before)
        self._grid = FilterGrid(self.filters_and_precisions(self._after)[0], shape)
        with jax.enable_x64(True):
            wanted = np.asarray(_wanted_precisions(settings, self._after.columns))
        self._precisions = np.broadcast_to(wanted, precisions.shape).copy()
        added = self._precisions - precisions
        self._starts = {at: belief.mean for at, belief in self._grid.beliefs().items()}
        self._searches = {
            at: Search(prior.with_precision(added[at]), self._starts[at], basis)
            for at, prior in FilterGrid(filters, shape).beliefs().items()
        }

    def filters_and_precisions(self, state: Any) -> tuple[Any, np.ndarray]:
        """The members' filters, stacked, and what their priors add to the diagonal of P⁻¹."""
        return state.members.filter, state.members.precision

    def with_filters(self, state: Any, filters: Any, precisions: np.ndarray) -> Any:
        members = dataclasses.replace(state.members, filter=filters, precision=precisions)
        return dataclasses.replace(state, members=members)

    def labels_for(self, mixture: Place, y: np.ndarray) -> np.ndarray:
        """The labels that the members of one mixture learn."""
        return y.astype(int)

    def joined(self, log_chances: list[np.ndarray]) -> np.ndarray:
        """The classes' log chances, from those of each mixture."""
        return log_chances[0]

    def _readings(self, X: np.ndarray) -> list[np.ndarray]:
        """The features of a plain member, and those of a wary one."""
        padding = (0, rounded_up(len(X), 1024, factor=2) - len(X))
        with jax.enable_x64(True):
            both = _plain_and_tamed(self._after.columns, np.pad(X, (padding, (0, 0))))
        return [np.asarray(features)[: len(X)] for features in both]

    def _labelled(
        self, mixture: Place, readings: list[np.ndarray], y: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The labels and the weights for the members of one mixture.

        A row fades if it has a far value and wildly contradicts the first pass. One member judges
        that for all, or their evidence could not be compared.
        """
        y = self.labels_for(mixture, y)
        judge = int(np.where(self._wary, -np.inf, self._after.log_weights[mixture]).argmax())
        logits = self._basis @ (readings[0] @ self._starts[*mixture, judge]).T
        against = logits.max(0) - logits[y, np.arange(len(y))]
        if (is_wild := against > LARGEST_LOGIT).any():
            is_wild &= (readings[0] != readings[1]).any(1)
            weights = weights * (LARGEST_LOGIT / np.where(is_wild, against, LARGEST_LOGIT)) ** 3
        return y, weights

    def _unfinished(self) -> dict[Place, Search]:
        return {at: search for at, search in self._searches.items() if not search.is_done}

    def add(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        readings = self._readings(X)
        for mixture, places in itertools.groupby(self._unfinished(), lambda at: at[:-1]):
            labelled = self._labelled(mixture, readings, y, weights)
            for at in places:
                self._searches[at].add(readings[int(self._wary[at[-1]])], *labelled)

    def advance(self) -> bool:
        for search in self._unfinished().values():
            search.advance()
        return not self._unfinished()

    def _log_weights(self) -> np.ndarray:
        found = [search.log_evidence for search in self._searches.values()]
        evidence, wary = np.reshape(found, self._grid.shape), self._wary

        def best(values: np.ndarray, among: np.ndarray) -> np.ndarray:
            return values[..., among].max(-1, keepdims=True)

        # Huge counts give an evidence beside which any other term would be rounded away.
        scores = self._before.log_weights + (evidence - best(evidence, ~wary))
        leads = (best(a, wary) - best(a, ~wary) for a in (self._after.log_weights, scores))
        is_held_back = wary & (np.minimum(*leads) < np.log(_WARY_ODDS))
        scores = np.where(is_held_back, np.minimum(scores, best(scores, ~wary) - _BEHIND), scores)
        scores -= scores.max(-1, keepdims=True)
        return scores - np.logaddexp.reduce(scores, -1, keepdims=True)

    def state(self, total_weight: float) -> Any:
        filters = self._grid.holding([search.posterior for search in self._searches.values()])
        state = self.with_filters(self._after, filters, self._precisions)
        columns = state.columns.settled(self._before.columns.count + total_weight)
        return dataclasses.replace(state, log_weights=self._log_weights(), columns=columns)

    def left_out(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Score each row as `Refit.left_out` says, by the likeliest member."""
        readings, leaders, logs = self._readings(X), np.argmax(self._log_weights(), -1), []
        for mixture in np.ndindex(self._grid.shape[:-1]):
            leader = int(leaders[mixture])
            search, features = self._searches[*mixture, leader], readings[int(self._wary[leader])]
            labelled = self._labelled(mixture, readings, y, weights)
            logs.append(log_chances_left_out(search, features, *labelled))
        return self.joined(logs)


class OneVsRestRefit(AutoRefit):
    """The refit of a two-class mixture for each class. A filter's place begins with its class."""

    def labels_for(self, mixture: Place, y: np.ndarray) -> np.ndarray:
        return (y == mixture[0]).astype(int)

    def joined(self, log_chances: list[np.ndarray]) -> np.ndarray:
        return log_softmax(np.stack(log_chances, 1)[..., 1])


class SoftmaxRefit(AutoRefit):
    """The refit of the softmax model, whose large filters are held in a tuple."""

    def filters_and_precisions(self, state: Any) -> tuple[Any, np.ndarray]:
        return state.filters if state.stacked else stack(list(state.filters)), state.precisions

    def with_filters(self, state: Any, filters: Any, precisions: np.ndarray) -> Any:
        if not state.stacked:
            members = range(len(precisions))
            filters = tuple(jax.tree.map(lambda a, i=i: a[i], filters) for i in members)
        return dataclasses.replace(state, filters=filters, precisions=precisions)
