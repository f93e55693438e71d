"""Running scores of progressive predictions, in memory that does not grow with the rows."""

import dataclasses

import numpy as np

_BINS = 10
_MARKS = np.unique(np.round(10 ** np.arange(0, 15, 0.05)))


@dataclasses.dataclass
class Scores:
    """Sums over the rows that had a label and a weight above 0.

    Attributes:
        classes: Each class's total weight.
        calibration: For each tenth of [0, 1]: the weight, and the weighted sums of the predicted
            probability and of the outcome. With more than two classes, all are pooled.
        curve: [rows, mean loss so far], at log-spaced numbers of rows.
        counts: Each class's number of rows.
        left_out: Whether some were not predicted from the rows before them, but from all others.
    """

    rows: int
    loss: float
    correct: float
    classes: np.ndarray
    calibration: np.ndarray
    curve: list[list[float]]
    counts: list[int] = dataclasses.field(default_factory=list)
    left_out: bool = False

    def __post_init__(self) -> None:
        """Fill in the counts for a model of format 1, which has only the classes' weights."""
        shares = self.classes / (self.classes.sum() or 1)
        self.counts = self.counts or [round(self.rows * share) for share in shares.tolist()]

    @classmethod
    def empty(cls, classes: int) -> "Scores":
        return cls(0, 0.0, 0.0, np.zeros(classes), np.zeros((3, _BINS)), [])

    def add(
        self, chances: np.ndarray, losses: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> None:
        used = weights > 0
        chances, losses, y, weights = (
            chances[used],
            losses[used],
            y[used].astype(int),
            weights[used],
        )
        means = (self.loss + losses.cumsum()) / (self.classes.sum() + weights.cumsum())
        marks = _MARKS[(self.rows < _MARKS) & (self.rows + len(y) >= _MARKS)].astype(int)
        self.curve += [[int(mark), float(means[mark - self.rows - 1])] for mark in marks]
        self.rows += len(y)
        self.loss += float(losses.sum())
        self.correct += float(weights[chances.argmax(1) == y].sum())
        self.classes += np.bincount(y, weights, len(self.classes))
        self.counts = (self.counts + np.bincount(y, minlength=len(self.classes))).tolist()
        for index in range(len(self.classes) == 2, len(self.classes)):
            p = chances[:, index]
            bins = np.minimum(p * _BINS, _BINS - 1).astype(int)
            self.calibration += [
                np.bincount(bins, weights * term, _BINS) for term in (1, p, y == index)
            ]

    @property
    def log_loss(self) -> float:
        return self.loss / float(self.classes.sum())

    @property
    def accuracy(self) -> float:
        return self.correct / float(self.classes.sum())

    @property
    def majority_accuracy(self) -> float:
        """The accuracy of always predicting the class that is the largest in the end."""
        return float(self.classes.max() / self.classes.sum())

    @property
    def base_rate_loss(self) -> float:
        """The log loss of always predicting the classes' final shares."""
        shares = self.classes[self.classes > 0] / self.classes.sum()
        return float(shares @ np.log(1 / shares))
