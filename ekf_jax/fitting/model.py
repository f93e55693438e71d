"""A learner fitted to a table, with all that it takes to predict or to go on."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ekf_jax.fitting import batches
from ekf_jax.fitting.kept_rows import KeptRows
from ekf_jax.fitting.scores import Scores
from ekf_jax.fitting.spool import Spool
from ekf_jax.fitting.trainer import Trainer, first_pass_weights, with_room
from ekf_jax.inputs import clock
from ekf_jax.inputs.clock import Clock
from ekf_jax.inputs.times import words_of
from ekf_jax.learners.contract import Learner
from ekf_jax.storage import archive
from ekf_jax.storage.atomic import PathLike
from ekf_jax.tables.chunk import TableError
from ekf_jax.tables.dataset import Batch, widened
from ekf_jax.tables.hashing import HashedSchema
from ekf_jax.tables.labels import Labels
from ekf_jax.tables.libsvm import IndexedSchema
from ekf_jax.tables.options import Reading
from ekf_jax.tables.schema import Schema
from ekf_jax.tables.times import TimeColumn


def _breakdown(batch: Batch, row: int) -> TableError:
    place = batch.chunk.place(row)
    return TableError(
        f"the arithmetic broke down at or just before {place}: look for extreme values"
    )


@dataclasses.dataclass
class TableModel:
    """A fitted learner, with how its table was read.

    The state may have room for more features than the schema has yet; those are 0.

    Attributes:
        weight: The column of the rows' weights, which are multiplied by `weight_scale`.
        time: That of their times, and `clock` what the learner knows of those so far.
        kept: The rows that a later file's refit takes up again. None if the model has no weights,
            cannot be refitted, or has had too many distinct rows in its last file.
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
    kept: KeptRows | None = None

    def make_room(self, width: int) -> int:
        """Make room for at least this many features, and return the room.

        It is added in steps, since each size is compiled.
        """
        room = 0 if self.state is None else self.learner.feature_count(self.state) or 0
        if room < width:
            room = (width + room // 4) // 4 * 4 + 3
            self.state = with_room(self.learner, self.state, room)
        return room

    def _padded(self, X: Any) -> Any:
        return widened(X, self.make_room(X.shape[1]))

    def learn(self, trainer: Trainer, batch: Batch, spool: Spool | None) -> None:
        """Learn a batch, and score it. If the trainer refits, keep it in the spool instead."""
        X, weights = self._padded(batch.X), batch.weights * self.weight_scale
        gaps, breakdown = None, functools.partial(_breakdown, batch)
        if batch.times is not None:
            gaps, self.clock = clock.read(
                batch.times, None, self.clock, batch.y.shape, needs_unit=False
            )
        self.state, logits, losses = trainer.learn(
            self.state, X, batch.y, weights, breakdown_at=breakdown, gaps=gaps
        )
        if spool is None:
            self.scores.add(batches.probabilities(logits), losses, batch.y, weights)
        if (spool or self.kept) and (used := weights > 0).any():
            rows = batch.X[used], batch.y[used], weights[used]
            self.kept = self.kept and self.kept.plus(*rows)
            if spool is not None:
                spool.add(*rows)

    def start_keeping_rows(self) -> KeptRows | None:
        """Keep the rows from here on, if they have weights and the learner can be refitted.

        It returns those that are kept already. If they were refitted, the state goes back to that
        of their first pass, since they will be refitted again.
        """
        if self.kept is None and self.weight and self.learner.refit_rule(self.state) is not None:
            self.kept = KeptRows(self.state if self.scores.rows else None)
        if self.kept is not None and self.kept.first_pass is not None:
            self.state = with_room(self.learner, self.kept.first_pass, self.make_room(0))
        return self.kept

    def refit(self, trainer: Trainer, spool: Spool, earlier: KeptRows) -> None:
        """Fit the earlier rows and the spool's with their full weights, and score the spool's.

        Each is scored by the fit to the others: a count without one observation, and a rescaled
        weight without its whole row.
        """
        room = self.make_room(0)
        read, blocks = functools.partial(spool.blocks, room), earlier.blocks(room)
        self.kept = self.kept and dataclasses.replace(self.kept, first_pass=self.state)
        self.state, fit = trainer.refit(
            earlier.before, self.state, lambda: itertools.chain(blocks, read())
        )
        for X, y, weights in read():
            left_out = first_pass_weights(weights) if self.weight_scale == 1 else weights
            logs = fit.left_out(X, y, left_out)
            self.scores.add(
                np.exp(logs), -weights * logs[np.arange(len(y)), y.astype(int)], y, weights
            )
        self.scores.left_out = True

    def predict(self, batch: Batch) -> np.ndarray:
        """The probability of each class, for each row of the batch."""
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
        model = cls(
            **{
                name: part and _RECORDS[name](**part) if name in _RECORDS else part
                for name, part in saved.items()
            }
        )
        if model.time is not None and isinstance(model.time.last, float):
            model._upgrade_last_time(model.time)
        return model

    def _upgrade_last_time(self, time: TimeColumn) -> None:
        """Convert the last time of release 0.3.0, which held dates too as one float64."""
        is_exact = time.last % 1 == 0 and abs(time.last) < 2**53
        # If it was rounded up, the same time in the next file would seem to go back.
        words = words_of(np.array(time.last if is_exact else np.nextafter(time.last, -np.inf)))
        time.last = words.tolist()
        if self.clock is not None:
            unit = None if time.order is None else 1.0
            self.clock = dataclasses.replace(self.clock, last=words.astype(np.float32), unit=unit)


def _schema(**fields: Any) -> Schema:
    kind = HashedSchema if "bits" in fields else IndexedSchema if "end" in fields else Schema
    return kind(**fields)


_RECORDS: dict[str, Callable[..., Any]] = {
    "schema": _schema,
    "labels": Labels,
    "scores": Scores,
    "reading": Reading,
    "time": TimeColumn,
    "kept": KeptRows,
}
