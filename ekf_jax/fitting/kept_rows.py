"""The distinct rows of a model that is fitted to counts, kept so that a later file can refit them.

A fitted Gaussian is no summary of counts: it forgets how many rows a cell without events had.
"""

import dataclasses
from typing import Any

import numpy as np

# At most this many numbers are kept, in all the distinct rows together.
MAX_NUMBERS = 2**22


@dataclasses.dataclass
class KeptRows:
    """The rows that a model has learnt since the state `before`.

    Attributes:
        before: None for the learner's first state.
        rows: Each is a class's number, and then the features.
        weights: The sum over each row's repeats.
        largest_weight: The largest that a single one of those had.
        first_pass: If they have been refitted, the state after the pass before that. The next
            file's first pass goes on from it.
    """

    before: Any = None
    rows: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 1)))
    weights: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    largest_weight: float = 0.0
    first_pass: Any = None

    def _padded(self, width: int) -> np.ndarray:
        return np.pad(self.rows, ((0, 0), (0, 1 + width - self.rows.shape[1])))

    def plus(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "KeptRows | None":
        """These rows and some more, which may have further features; or None if too many."""
        rows = np.vstack([self._padded(X.shape[1]), np.column_stack([y, X]) + 0.0])
        as_bytes = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}")[:, 0]
        _, firsts, places = np.unique(as_bytes, return_index=True, return_inverse=True)
        if len(firsts) * rows.shape[1] > MAX_NUMBERS:
            return None
        sums = np.bincount(places, np.append(self.weights, weights))
        largest = max(self.largest_weight, float(weights.max()))
        return KeptRows(self.before, rows[firsts], sums, largest)

    def blocks(self, width: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The features, padded with 0 to this width; the classes; and the weights."""
        rows = self._padded(width)
        parts = (slice(start, start + 8192) for start in range(0, len(rows), 8192))
        return [(rows[part, 1:], rows[part, 0], self.weights[part]) for part in parts]
