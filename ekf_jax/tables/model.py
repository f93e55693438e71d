"""A learner fitted to a table, with all that it takes to predict or to go on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ekf_jax.drivers.run import batches, counts
from ekf_jax.learners.contract import Learner
from ekf_jax.numerics import clock
from ekf_jax.numerics.clock import Clock
from ekf_jax.storage import archive
from ekf_jax.storage.atomic import PathLike
from ekf_jax.tables.bends import Bends
from ekf_jax.tables.chunk import TableError
from ekf_jax.tables.dataset import Batch
from ekf_jax.tables.hashing import HashedSchema
from ekf_jax.tables.labels import Labels
from ekf_jax.tables.options import Reading
from ekf_jax.tables.schema import Schema
from ekf_jax.tables.scores import Scores
from ekf_jax.tables.spool import Spool
from ekf_jax.tables.times import TimeColumn


def _breakdown(batch: Batch, row: int) -> TableError:
    place = batch.chunk.place(row)
    return TableError(
        f"the arithmetic broke down at or just before {place}: look for extreme values"
    )


@dataclasses.dataclass
class TableModel:
    """The state may have room for more features than the schema has yet; those are 0.

    Attributes:
        weight: The column of the rows' weights, which are multiplied by `weight_scale`.
        time: That of their times, and `clock` what the learner knows of those so far.
    """

    learner: Learner
    state: Any
    schema: Schema
    labels: Labels
    weight: str | None
    scores: Scores
    reading: Reading = dataclasses.field(default_factory=Reading)
    weight_scale: float = 1.0
    time: TimeColumn | None = None
    clock: Clock | None = None

    def make_room(self, width: int) -> int:
        """For at least this many features. Room is added in steps, since each size is compiled."""
        with jax.enable_x64(True):
            room = 0 if self.state is None else self.learner.feature_count(self.state) or 0
            if room < width:
                room = (width + room // 4) // 4 * 4 + 3
                if self.state is None:
                    self.state = self.learner.init(room)
                else:
                    self.state = batches.with_features(self.learner, self.state, dim=room)
        return room

    def _padded(self, X: Any) -> Any:
        room = self.make_room(X.shape[1])
        if isinstance(X, np.ndarray):
            return np.pad(X, ((0, 0), (0, room - X.shape[1])))
        return type(X)((X.data, X.indices, X.indptr), (X.shape[0], room))

    def learn(self, batch: Batch, bends: Bends, spool: Spool | None = None) -> None:
        """With a `spool`, this is the first pass of a `refit`, which the rows are kept for."""
        X, weights = self._padded(batch.X), batch.weights * self.weight_scale
        taken = weights if spool is None else counts.first_pass_weights(weights)
        gaps = None
        if batch.times is not None:
            gaps, self.clock = clock.read(batch.times, None, self.clock, batch.y.shape)
        with batches.located(functools.partial(_breakdown, batch)):
            learnt = batches.learn(self.learner, self.state, X, batch.y, taken, gaps)
        self.state, logits, losses = learnt
        bends.add(self.state, X[used := weights > 0])
        if spool is None:
            self.scores.add(batches.probabilities(logits), losses, batch.y, weights)
        elif used.any():
            spool.add(batch.X[used], batch.y[used], weights[used])

    def refit(self, before: Any, spool: Spool) -> None:
        """From the state `before` the first pass. A count is scored without one observation, and
        a rescaled weight without its whole row."""
        with jax.enable_x64(True):
            width = self.make_room(0)
            if self.learner.feature_count(before) != width:
                before = batches.with_features(self.learner, before, dim=width)
        refit = counts.Refit(self.learner, before, self.state)
        self.state = refit.fit(lambda: spool.blocks(width))
        for X, y, weights in spool.blocks(width):
            own = counts.first_pass_weights(weights) if self.weight_scale == 1 else weights
            logs = refit.left_out(X, y, own)
            self.scores.add(
                np.exp(logs), -weights * logs[np.arange(len(y)), y.astype(int)], y, weights
            )
        self.scores.left_out = True

    def predict(self, batch: Batch) -> np.ndarray:
        """Each class's probability."""
        X = self._padded(batch.X)
        with batches.located(functools.partial(_breakdown, batch)):
            return batches.probabilities(batches.predict(self.learner, self.state, X))

    def save(self, path: PathLike) -> None:
        parts = {
            name: part and vars(part) if name in _RECORDS else part
            for name, part in vars(self).items()
        }
        archive.save(path, {"kind": "table model", **parts})

    @classmethod
    def load(cls, path: PathLike) -> "TableModel":
        saved = archive.load(path)
        if not isinstance(saved, dict) or saved.pop("kind", None) != "table model":
            raise archive.FormatError(f"{path} was not written by `ekf-jax fit`")
        return cls(
            **{
                name: part and _RECORDS[name](**part) if name in _RECORDS else part
                for name, part in saved.items()
            }
        )


def _schema(**fields: Any) -> Schema:
    return (HashedSchema if "bits" in fields else Schema)(**fields)


_RECORDS: dict[str, Callable[..., Any]] = {
    "schema": _schema,
    "labels": Labels,
    "scores": Scores,
    "reading": Reading,
    "time": TimeColumn,
}
