"""What a pass over the rows finds: their number, the labels and their order, and the levels."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ekf_jax.tables import cells, order
from ekf_jax.tables.chunk import Chunk, Column, Notices, as_option, counted, listed
from ekf_jax.tables.labels import Labels
from ekf_jax.tables.schema import MAX_FEATURES, Schema

# Of a column's spellings, only this many of the commonest are counted on.
_SPELLINGS = 50_000


class Survey:
    """The counts that one pass over a table's rows collects.

    Attributes:
        size: The bytes that a shuffle would hold.
        spellings: For the target and each column of words, the rows of each spelling.
        gaps: The numeric columns that have a missing cell.
        indices: The first different indices of a LIBSVM file, more than a dense model may have,
            and its largest.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.dates, self._ranges = order.RisingDates(names), dict[str, tuple[float, float]]()
        self.rows, self.size, self.runs, self.gaps = 0, 0, order.Runs(), set[str]()
        self.spellings: dict[str, Counter[str]] = defaultdict(Counter)
        self.largest_weight, self._weight, self._weighted_rows = 0.0, 0.0, 0
        self.indices = np.zeros(0, int)

    def count_indices(self, indices: np.ndarray) -> None:
        found = np.union1d(self.indices, indices)
        self.indices = np.union1d(found[:MAX_FEATURES], found[-1:])

    def count_rows(self, chunk: Chunk) -> None:
        self.rows, self.size = self.rows + len(chunk), self.size + order.size_of(chunk)
        self.dates.add(chunk)

    def count_values(self, name: str, values: np.ndarray) -> None:
        if np.isnan(values).any():
            self.gaps.add(name)
        low, high = self._ranges.get(name, (np.nan, np.nan))
        self._ranges[name] = (
            np.fmin.reduce(values, initial=low),
            np.fmax.reduce(values, initial=high),
        )

    @property
    def constant(self) -> list[str]:
        """The numeric columns that have had only one value."""
        return [name for name, (low, high) in self._ranges.items() if low == high]

    def count_spellings(self, name: str, column: Column) -> None:
        (spellings, positions), counts = cells.distinct(column), self.spellings[name]
        for spelling, count in zip(spellings, np.bincount(positions).tolist(), strict=True):
            counts[spelling] += count
        if len(counts) > 2 * _SPELLINGS:
            self.spellings[name] = Counter(dict(counts.most_common(_SPELLINGS)))

    def count_weights(self, weights: np.ndarray) -> None:
        self._weight += float(weights[weights > 0].sum())
        self.largest_weight = np.fmax.reduce(weights, initial=self.largest_weight)
        self._weighted_rows += int((weights > 0).sum())

    @property
    def mean_weight(self) -> float:
        """The mean of the weights that are above 0."""
        return self._weight / self._weighted_rows if self._weighted_rows else 1.0

    def tell(
        self, schema: Schema, labels: Labels | None, conventions: cells.Conventions, notice: Notices
    ) -> None:
        """Say which different values are read as one."""
        for name, counts in self.spellings.items():
            spellings = list(counts)
            if labels is not None and name == labels.column:
                codes = np.array([labels.code(text, conventions.of(name)) for text in spellings])
                marks = [
                    text for text, c in zip(spellings, codes, strict=True) if text and np.isnan(c)
                ]
                _tell_of_missing_labels(name, marks, notice)
                _tell_of_merges(name, _groups(spellings, codes, np.isfinite(codes)), notice)
                continue
            if schema.kinds[name] == "boolean":
                values = conventions.truths(cells.texts(spellings))
                levels = ["" if np.isnan(value) else str(value) for value in values]
            else:
                levels = schema.levels(name, spellings, conventions)
            _tell_of_merges(name, _groups(spellings, levels, levels), notice)
            for marks in _groups(spellings, levels, (not level for level in levels)):
                notice(
                    f"In column {name!r}, {listed(marks)} all mean a missing cell.",
                    f"missing in {name}",
                    advice=f"To keep any as a value, use {as_option('--categorical', name)}, and "
                    "list only the others with --missing.",
                )
        for name, kept in schema.kept.items():
            notice(
                f"Column {name!r} has too many categories for a feature each. It keeps "
                f"{counted(len(kept), 'level')}, and the rarer ones are pooled as one.",
                advice="ekf-jax fit --learner auto-sparse would keep them all.",
            )


def _groups(
    spellings: Sequence[str], meanings: Iterable[object], is_wanted: Iterable[object]
) -> list[list[str]]:
    """The wanted spellings that share a meaning with another."""
    groups = defaultdict(list)
    for spelling, meaning, wanted in zip(spellings, meanings, is_wanted, strict=True):
        if wanted:
            groups[meaning].append(spelling)
    return [group for group in groups.values() if len(group) > 1]


def _tell_of_merges(name: str, groups: list[list[str]], notice: Notices) -> None:
    if groups:
        shown = "; ".join(listed(group, 4) for group in groups[:3]) + "; …" * (len(groups) > 3)
        notice(
            f"In column {name!r}, spellings are merged as one value: {shown}.",
            f"merged in {name}",
            advice=f"{as_option('--exact', name)} would keep them apart.",
        )


def _tell_of_missing_labels(name: str, marks: list[str], notice: Notices) -> None:
    if marks:
        notice(
            f"In the target {name!r}, rows with {listed(marks)} are skipped as having no label.",
            f"missing in {name}",
            advice="If that is a class, list all the classes with --classes, or the marks with "
            "--missing.",
        )
