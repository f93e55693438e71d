"""Weights that count observations, and are too large for a filter to take in one update.

An update is linearised once, so one of weight n is not n updates. Where the rows can be read again,
a first pass counts each at most once. It measures the columns and gives a start, from which each
filter is fitted to all the rows with their full weights. Elsewhere there is a warning.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ekf_jax.learners.columns import Columns
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.filter import Filter
from ekf_jax.learners.ftl import FTL
from ekf_jax.learners.one_vs_rest import OneVsRest
from ekf_jax.learners.scale_free import LARGEST_LOGIT, ScaleFree
from ekf_jax.learners.scale_mixture import Auto
from ekf_jax.learners.softmax import Softmax, contrasts
from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.covariance import Dense, SquareRoot
from ekf_jax.numerics.families import Normal
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.laplace import Belief, Search
from ekf_jax.numerics.pytree import stack
from ekf_jax.numerics.square_roots import cholesky

# Features, the classes' numbers and weights above 0.
Block = tuple[np.ndarray, np.ndarray, np.ndarray]

# Up to this weight, one update is as good as a fit to all the rows.
_LIGHT = 2.0
_MOST_ROUNDS = 300
# Large counts would let the slightest bend in the data favour the wary members. So these take part
# only if the rows, counted once, favour them by such odds. Otherwise they are put this far behind.
_WARY_ODDS, _BEHIND = 1000, 50.0
_TWO_CLASSES = np.array([[0.0], [1.0]])


def member_settings(learner: Learner) -> ScaleFree | None:
    """Those of an `ej.auto`, once it is `continuing` a state."""
    own = learner.binary if isinstance(learner, OneVsRest) else learner
    return own.members if isinstance(own, Auto | Softmax) else None


def call_for_a_refit(learner: Learner, state: object, largest_weight: float) -> bool:
    """Whether the weights need it, and the learner is one posterior of all its rows."""
    learner = learner.continuing(state)
    if largest_weight <= _LIGHT:
        return False
    if isinstance(learner, Filter):
        return not learner.drifts and learner.prior.form in ("covariance", "square_root")
    return (settings := member_settings(learner)) is not None and settings.fading is None


def takes_any_weight(learner: Learner) -> bool:
    """Whether it does not linearise, so that one update of weight n is n updates."""
    return isinstance(learner, FTL) or isinstance(learner.family, Normal)


def first_pass_weights(weights: np.ndarray) -> np.ndarray:
    return np.minimum(weights, 1)


def _filters(state: Any) -> Gaussian:
    """With first axes of any classes and members."""
    if isinstance(state, Gaussian):
        return state
    if hasattr(state, "members"):
        return state.members.filter
    return state.filters if state.stacked else stack(list(state.filters))


def _prior_precisions(state: Any) -> np.ndarray:
    return state.members.precision if hasattr(state, "members") else state.precisions


@jax.jit
def _both_readings(columns: Columns, X: np.ndarray) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(columns.features)(X), jax.vmap(columns.tamed_features)(X)


class Refit:
    """Fits what `call_for_a_refit` accepts. Its filters lie on a grid of classes and members.

    Args:
        learner: The learner.
        before: Its state before these rows, with room for all their features.
        after: That after the first pass.
    """

    def __init__(self, learner: Learner, before: Any, after: Any) -> None:
        self._learner = learner = learner.continuing(after)
        self._before, self._after = jax.device_get((before, after))
        self._settings, self._weight = member_settings(learner), 0.0
        self._grid = np.shape(getattr(after, "log_weights", 0))
        self._is_apart = isinstance(learner, OneVsRest)
        self._basis = _TWO_CLASSES
        if learner.family.shape and not self._is_apart:
            (classes,) = learner.family.shape
            self._basis = np.eye(classes) if self._settings is None else contrasts(classes)
        # Where each coefficient of a `Belief` is in θ. A plain filter's θ has a row for each class.
        shape = _filters(self._after).theta.shape[len(self._grid) :]
        places = np.arange(np.prod(shape)).reshape(shape)
        self._places = (places.T if self._settings is None else places).reshape(
            -1, self._basis.shape[1]
        )
        priors, self._starts = self._beliefs(self._before), self._beliefs(self._after)
        if self._settings is not None:
            with jax.enable_x64(True):
                wanted = jax.vmap(ScaleFree.wanted_precision, (0, None))
                self._wanted = np.asarray(wanted(self._settings, self._after.columns))
            added = self._wanted - _prior_precisions(self._before)
            priors = {at: prior.with_precision(added[at]) for at, prior in priors.items()}
        self._searches = {
            at: Search(prior, self._starts[at].mean, self._basis) for at, prior in priors.items()
        }

    def _beliefs(self, state: Any) -> dict[tuple[int, ...], Belief]:
        filters, order = _filters(state), self._places.ravel()
        with jax.enable_x64(True):
            form: Any = filters.form
            is_dense = isinstance(form, Dense)
            roots = (
                jnp.vectorize(cholesky, signature="(n,n)->(n,n)")(form.matrix)
                if is_dense
                else form.root.value
            )
        roots = np.asarray(roots)[..., order[:, None], order]
        means = filters.theta.reshape(*self._grid, -1)[..., self._places]
        return {at: Belief(means[at], roots[at]) for at in np.ndindex(self._grid)}

    def _posteriors(self) -> Gaussian:
        """The reverse of `_beliefs`."""
        like, back = _filters(self._after), self._places.ravel().argsort()
        means, roots = zip(*(own.posterior for own in self._searches.values()), strict=True)
        mean = np.reshape(means, (*self._grid, -1))[..., back].reshape(like.theta.shape)
        root = np.reshape(roots, (*self._grid, len(back), -1))[..., back, :]

        def held(value: Any) -> Sum:
            return Sum(value, None if like.mean.error is None else 0 * value)

        is_dense = isinstance(like.form, Dense)
        form = Dense(held(root @ root.swapaxes(-1, -2))) if is_dense else SquareRoot(held(root))
        return dataclasses.replace(like, mean=held(mean), form=form)

    def _readings(self, X: np.ndarray) -> list[np.ndarray]:
        """The features of a plain member, and those of a wary one."""
        if self._settings is None:
            return [X]
        padding = (0, max(2 ** (len(X) - 1).bit_length(), 1024) - len(X))  # So programs are few.
        with jax.enable_x64(True):
            both = _both_readings(self._after.columns, np.pad(X, (padding, (0, 0))))
        return [np.asarray(own)[: len(X)] for own in both]

    def _rows_of(
        self, at: tuple[int, ...], readings: list[np.ndarray], y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One filter's features and labels. `ej.auto` scales down a row that is wildly wrong."""
        y = (y == at[0] if self._is_apart else y).astype(int)
        if self._settings is None:
            return readings[0], y
        features = readings[int(self._settings.wary[at[-1]])]
        logits = features @ self._starts[at].mean @ self._basis.T
        against = logits.max(1) - logits[np.arange(len(y)), y]
        return features * (LARGEST_LOGIT / np.maximum(against, LARGEST_LOGIT))[:, None], y

    def fit(self, blocks: Callable[[], Iterable[Block]]) -> Any:
        """The state after all the rows, which `blocks` gives anew at each call."""
        for _ in range(_MOST_ROUNDS):
            if not (going := {at: own for at, own in self._searches.items() if not own.is_done}):
                return self._state()
            self._weight = 0.0
            for X, y, weights in blocks():
                readings, self._weight = self._readings(X), self._weight + weights.sum()
                for at, search in going.items():
                    search.add(*self._rows_of(at, readings, y), weights)
            for search in going.values():
                search.advance()
        raise ValueError("the fit to these weights did not converge: look for extreme values")

    def _log_weights(self) -> np.ndarray:
        assert self._settings is not None
        evidence = np.reshape([own.log_evidence for own in self._searches.values()], self._grid)
        scores, wary = self._before.log_weights + evidence, np.asarray(self._settings.wary)

        def best(values: np.ndarray, among: np.ndarray) -> np.ndarray:
            return values[..., among].max(-1, keepdims=True)

        once = self._after.log_weights
        is_held_back = wary & (best(once, wary) - best(once, ~wary) < np.log(_WARY_ODDS))
        scores = np.where(is_held_back, np.minimum(scores, best(scores, ~wary) - _BEHIND), scores)
        return scores - np.logaddexp.reduce(scores, -1, keepdims=True)

    def _state(self) -> Any:
        filters, state = self._posteriors(), self._after
        if self._settings is None:
            return filters
        precisions = np.broadcast_to(self._wanted, _prior_precisions(state).shape).copy()
        if hasattr(state, "members"):
            own: Any = {
                "members": dataclasses.replace(state.members, filter=filters, precision=precisions)
            }
        else:
            each = (jax.tree.map(lambda a, i=i: a[i], filters) for i in range(*self._grid))
            own = {"filters": filters if state.stacked else tuple(each), "precisions": precisions}
        columns = state.columns.settled(self._before.columns.count + self._weight)
        return dataclasses.replace(state, log_weights=self._log_weights(), columns=columns, **own)

    def left_out(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """After `fit`: each class's log probability, without this much of each row's own weight.

        It is that of the most probable member.
        """
        readings, logs = self._readings(X), []
        leaders = np.argmax(self._log_weights(), -1) if self._grid else None
        for group in np.ndindex(self._grid[:-1]):
            at = () if leaders is None else (*group, int(leaders[group]))
            logits = self._searches[at].left_out(*self._rows_of(at, readings, y), weights)
            logs.append(_normalised(np.maximum(_normalised(logits), -LARGEST_LOGIT)))
        return _normalised(np.stack(logs, 1)[..., 1]) if self._is_apart else logs[0]


def _normalised(logits: np.ndarray) -> np.ndarray:
    return logits - np.logaddexp.reduce(logits, 1, keepdims=True)


def with_weight(blocks: Iterable[Block]) -> Iterator[Block]:
    """Without the rows that have none."""
    for X, y, weights in blocks:
        if (used := weights > 0).any():
            yield X[used], y[used], weights[used]
