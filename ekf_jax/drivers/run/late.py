"""Labels that come at times of their own, as a run over *events* in the order of their times.

A row is two events: its prediction, and the arrival of its label. Each is a row of an ordinary run,
which so takes all its usual paths. The order needs only the times, and is found in NumPy if they
are known.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax.core import checks
from ekf_jax.core.pytree import array_module, is_traced
from ekf_jax.drivers.run.fit import Fit
from ekf_jax.inputs import clock, stacking
from ekf_jax.inputs.clock import Awaited, Clock
from ekf_jax.inputs.rows import Rows, where_rows
from ekf_jax.inputs.sparse import Ragged, rounded_up
from ekf_jax.inputs.times import never_unless


class Schedule(NamedTuple):
    """The predictions and the arrivals of some rows' labels, as events in order.

    Attributes:
        events: In order.
        predictions: Each row's place among them.
        awaited: The rows whose labels come after the last row's time, if there may be any.
    """

    events: Rows
    predictions: Array
    awaited: Awaited | None

    def by_row(self, fit: Fit) -> Fit:
        """Turn the fit of the events into that of the rows.

        A row's record is of the state that predicts the next.
        """
        places, count = self.predictions, self.events.shape[-1]
        xp = array_module(places)
        ends = xp.concatenate([places[..., 1:], xp.full_like(places[..., :1], count)], -1) - 1
        picked = (
            stacking.taken((fit.logits, fit.losses), places),
            stacking.taken(fit.recorded, ends),
        )
        (logits, losses), recorded = jax.tree.map(jnp.asarray, picked)
        return dataclasses.replace(fit, logits=logits, losses=losses, recorded=recorded)


def _ranks(*keys: Any) -> Any:
    """The place of each entry, once the last axis is sorted by the keys.

    Equals keep their order.
    """
    return _inverse(array_module(keys).lexsort(keys[::-1]))


def _inverse(order: Any) -> Any:
    """Invert a permutation. A stable sort is quickest on what is nearly in order."""
    return array_module(order).argsort(order, axis=-1, stable=True).astype(np.int32)


def _in_time(now: Any, due: Any, last: Any, is_used: Any) -> tuple[Any, Any, Any]:
    """The ranks of the predictions, of the labels and of the run's end, from their times' words.

    At one time they keep this order: the labels of earlier calls, with which `due` begins; then
    each row's prediction and its label; and last the end.
    """
    xp, (*trials, steps) = array_module((now, due, last, is_used)), is_used.shape
    earlier = due.shape[-2] - steps
    pairs = xp.stack([now, due[..., earlier:, :]], -2).reshape(*trials, 2 * steps, 3)
    last = xp.broadcast_to(xp.asarray(last), (*trials, 3))[..., None, :]
    words = xp.concatenate([due[..., :earlier, :], pairs, last], -2)
    ranks = _ranks(*xp.moveaxis(words, -1, 0))
    of_rows, end = ranks[..., earlier:-1].reshape(*trials, steps, 2), ranks[..., -1:]
    # A masked row has no time, and so comes just before the next row that has one.
    asked = xp.where(is_used, of_rows[..., 0], end)
    asked = xp.minimum.accumulate(asked[..., ::-1], axis=-1)[..., ::-1]
    return asked, xp.concatenate([ranks[..., :earlier], of_rows[..., 1]], -1), end


def schedule(
    rows: Rows, times: object, known_at: object, after: Clock | None, before: Awaited | None = None
) -> Schedule | None:
    """Order the events of rows that have their gaps.

    `after` is the clock after them, and `before` the earlier rows that wait.

    There is none if all the labels come at once.
    """
    if known_at is None and before is None:
        return None
    if after is None:
        raise ValueError("known_at needs times=. To count in rows, pass np.arange(steps)")
    assert rows.gaps is not None
    if further := " or ".join(f"{name}=" for name in sorted(rows.further_names)):
        raise ValueError(f"known_at=, and a state that awaits its labels, cannot take {further}")
    shape = rows.shape
    is_used = np.ones(shape, bool) if rows.mask is None else rows.mask.astype(bool)
    is_used = array_module(is_used).asarray(is_used)
    now, due, is_blurred = clock.read_arrivals(times, known_at, rows.gaps, is_used)
    xp = array_module((now, due, is_used, after, before and before.due))
    pool = Awaited(rows.X, rows.y, rows.weights, never_unless(is_used, due))
    pool = pool if before is None else _joined(before, pool)
    steps, earlier = shape[-1], pool.due.shape[-2] - shape[-1]
    asked, arrivals, end = _in_time(now, pool.due, after.last, is_used)
    has_arrived, is_early = arrivals < end, is_used & (arrivals[..., earlier:] < asked)
    if xp is np and is_early.any():
        place = checks.place_of(np.argwhere(is_early)[0].tolist(), "row")
        raise ValueError(f"known_at must not be before a row's own time, but is so for {place}")

    # From here on, the predictions are numbered first, and then the labels of the pool.
    places = _ranks(xp.concatenate([asked, arrivals], -1))
    count = steps + _most(has_arrived)
    room = count if xp is not np else _room(rows.X, count, earlier)
    order = _inverse(places)[..., np.minimum(np.arange(room), count - 1)]
    is_label = order >= steps

    def by_event(of_predictions: Any, of_labels: Any) -> Any:
        return stacking.taken(
            stacking.joined(of_predictions, of_labels, axis=len(shape) - 1), order
        )

    source = xp.where(is_label, order - steps, order + earlier)
    X, y, weights = stacking.taken((pool.X, pool.y, pool.weights), source)
    if xp is not np:  # Nothing can be raised, so an invalid label clears `ok`.
        is_wrong = by_event(is_early | is_blurred[..., None], jnp.zeros_like(has_arrived))
        y = where_rows(~is_wrong, y.astype(checks.float_dtype(y.dtype)), jnp.inf)
    gaps = jax.tree.map(lambda a: by_event(a, np.zeros(arrivals.shape, a.dtype)), rows.gaps)
    mask = by_event(is_used, has_arrived)
    if room > count:  # The spare events are masked, and take no time.
        for array in jax.tree.leaves((mask, gaps)):
            array[..., count:] = 0
    events = Rows(X, y, weights, mask, gaps, is_label)
    return Schedule(events, places[..., :steps], _still_awaited(pool, has_arrived))


def _room(X: Any, count: int, earlier: int) -> int:
    """Round a count of events up, so that calls with equally many rows share a program.

    About as many labels arrive as there are rows, and more only if `earlier` ones were awaited.
    """
    steps = X.shape[-2]
    if isinstance(X, Ragged) or not steps:  # Such rows share programs at any length.
        return count
    return rounded_up(count, 5 * steps // 2 + 16, factor=2) if earlier else 2 * steps


def _most(flags: Any) -> int:
    """The largest number of flags that one trial may have set."""
    return flags.shape[-1] if is_traced(flags) else int(flags.sum(-1).max(initial=0))


def _still_awaited(pool: Awaited, has_arrived: Any) -> Awaited | None:
    xp = array_module(has_arrived)
    due = never_unless(~has_arrived, pool.due)
    is_awaited = xp.isfinite(due[..., 0])
    if not (count := _most(is_awaited)):
        return None
    first = xp.argsort(~is_awaited, axis=-1, stable=True)[..., :count]
    return stacking.taken(dataclasses.replace(pool, due=due), first)


def _joined(before: Awaited, present: Awaited) -> Awaited:
    axis, trials = present.X.ndim - 2, present.X.shape[:-2]
    if before.X.shape[-1] != present.X.shape[-1] or before.X.shape[:-2] not in ((), trials):
        raise ValueError(
            "state does not fit X: the rows whose labels it awaits have the shape "
            f"{before.X.shape}, and X has {present.X.shape}"
        )
    if before.y.ndim - before.X.ndim != present.y.ndim - present.X.ndim:
        raise ValueError(
            "y must be class numbers or vectors as the awaited labels of the state are"
        )
    if before.X.ndim < present.X.ndim:  # One state for all the trials.
        before = dataclasses.replace(before, X=stacking.aligned(before.X))
        before = jax.tree.map(lambda a: a[None][np.zeros(len(present.y), int)], before)
    weights = None
    if before.weights is not None or present.weights is not None:
        pair = (
            np.ones(a.X.shape[:-1], np.float32) if a.weights is None else a.weights
            for a in (before, present)
        )
        weights = stacking.joined(*pair, axis=axis)
    pairs = zip((before.X, before.y, before.due), (present.X, present.y, present.due), strict=True)
    X, y, due = (stacking.joined(*pair, axis=axis) for pair in pairs)
    return Awaited(X, y, weights, due)
