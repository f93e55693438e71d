"""A learner fitted to a table, with all that it takes to predict or to go on."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ekf_jax.drivers.run import batches
from ekf_jax.learners.contract import Learner, State
from ekf_jax.storage import archive
from ekf_jax.storage.atomic import PathLike
from ekf_jax.tables.dataset import Batch
from ekf_jax.tables.reader import TableError
from ekf_jax.tables.schema import Labels, Schema
from ekf_jax.tables.scores import Scores


@contextlib.contextmanager
def _located(batch: Batch) -> Iterator[None]:
    try:
        yield
    except batches.BreakdownError as error:
        place = batch.chunk.place(error.row)
        raise TableError(
            f"the arithmetic broke down at or just before {place}: look for extreme values"
        ) from None


@jax.jit(static_argnums=2)
def _with_features(learner: Learner[State], state: State, dim: int) -> State:
    return learner.with_features(state, dim)


@dataclasses.dataclass
class TableModel:
    """The state may have room for more features than the schema has yet; those are 0."""

    learner: Learner
    state: Any
    schema: Schema
    labels: Labels
    weight: str | None
    scores: Scores

    def _padded(self, X: np.ndarray) -> np.ndarray:
        """X at the state's width, after making room in the state if it needs it.

        Room is added in steps, since each size is compiled.
        """
        with jax.enable_x64(True):
            room = 0 if self.state is None else self.learner.feature_count(self.state) or 0
            if room < X.shape[1]:
                room = (X.shape[1] + room // 4) // 4 * 4 + 3
                if self.state is None:
                    self.state = self.learner.init(room)
                else:
                    self.state = _with_features(self.learner, self.state, room)
        return np.pad(X, ((0, 0), (0, room - X.shape[1])))

    def learn(self, batch: Batch) -> None:
        X = self._padded(batch.X)
        with _located(batch):
            self.state, logits, losses = batches.learn(
                self.learner, self.state, X, batch.y, batch.weights
            )
        self.scores.add(batches.probabilities(logits), losses, batch.y, batch.weights)

    def predict(self, batch: Batch) -> np.ndarray:
        """Each class's probability."""
        with _located(batch):
            return batches.probabilities(
                batches.predict(self.learner, self.state, self._padded(batch.X))
            )

    def coefficients(self) -> list[dict[str, Any]]:
        """Each feature's effect on each logit, with its standard deviation."""
        with jax.enable_x64(True):
            theta, variances = map(
                np.atleast_2d, jax.jit(lambda s: (s.theta, s.variances))(self.state)
            )
        return [
            {
                "class": name,
                "feature": feature,
                "estimate": float(theta[k, j]),
                "sd": float(variances[k, j] ** 0.5),
            }
            for k, name in enumerate(self.labels.classes[-len(theta) :])
            for j, feature in enumerate(self.schema.features)
        ]

    def save(self, path: PathLike) -> None:
        parts = {
            name: vars(part) if name in _RECORDS else part for name, part in vars(self).items()
        }
        archive.save(path, {"kind": "table model", **parts})

    @classmethod
    def load(cls, path: PathLike) -> "TableModel":
        saved = archive.load(path)
        if not isinstance(saved, dict) or saved.pop("kind", None) != "table model":
            raise archive.FormatError(f"{path} was not written by `ekf-jax fit`")
        return cls(
            **{
                name: _RECORDS[name](**part) if name in _RECORDS else part
                for name, part in saved.items()
            }
        )


_RECORDS = {"schema": Schema, "labels": Labels, "scores": Scores}
