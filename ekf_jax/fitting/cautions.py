"""The estimator's warnings about the rows that it has learnt, over all its calls."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ekf_jax.fitting.bends import Bends, described
from ekf_jax.tables.order import Runs


class Cautions:
    """The estimator's warnings, each of which is given once.

    `record` is plain data, which `ej.save` can store with the estimator.
    """

    def __init__(self, record: dict[str, Any]) -> None:
        saved = copy.deepcopy(record) or {"weight": 0.0, "runs": {}, "bends": {}, "given": []}
        self.total_weight, self._given = saved["weight"], saved["given"]
        self._runs, self.bends = Runs(**saved["runs"]), Bends(**saved["bends"])

    @property
    def record(self) -> dict[str, Any]:
        parts = {"runs": vars(self._runs), "bends": vars(self.bends)}
        return {"weight": self.total_weight, "given": self._given, **parts}

    def _give(self, topic: str, message: str) -> None:
        if topic not in self._given:
            self._given.append(topic)
            warnings.warn(message, stacklevel=6)

    def of_weights(self, problems: Sequence[str], total_weight: float) -> None:
        if problems:
            remedy = "Give counts to fit, with a filter that does not drift; rescale other weights"
            self._give("weights", f"{problems[0]}. {remedy}")
        self.total_weight = total_weight

    def of_order(self, codes: np.ndarray) -> None:
        self._runs.add(range(codes.max(initial=0) + 1), codes)
        if self._runs.are_few:
            self._give(
                "order",
                "the rows have come in long blocks of one class, so the model leans to the last "
                "class: mix the batches, or use fit",
            )

    def of_bends(self, names: Sequence[str]) -> None:
        if names:
            self._give("bends", described(names))
