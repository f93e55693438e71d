"""The features that the columns become."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Column, TableError

MAX_FEATURES = 1000
# A column with more levels than this is pooled: only its commonest keep features of their own.
MAX_CATEGORIES, _KEPT_IF_POOLED = 200, 100
# The level of the pooled ones. No cell is read as it, since cells are trimmed.
POOLED = " rare"
# In place of a level, for the value of a numeric column that was empty at first.
VALUE = " value"


def too_many_features(count: int) -> TableError:
    return TableError(
        f"there are {count:,} features or more; the limit is {MAX_FEATURES:,}. Use --ignore, or "
        "fit --learner auto-sparse, which has none"
    )


class Encoded(NamedTuple):
    """The features of some rows. `unseen` counts by column the cells whose level has no feature."""

    X: Any
    unseen: Counter[str]


@dataclasses.dataclass
class Schema:
    """How a table's columns become features.

    Those are 1, then the numeric columns, then the indicators in order of appearance.

    An indicator is [column, level]; the level "" marks a missing cell. A missing number is filled
    with its column's first value, and its indicator learns the difference.

    Attributes:
        spellings: For each indicator, its level as the file first spelt it.
        counts: For each indicator, the rows that have had it.
        kept: For each pooled column, the levels that are not pooled.
        waiting: The columns that have been empty so far, and have no features yet.
        late: Those that were, with their first values. Their features come among the indicators,
            less `offsets`, so that they are 0 for a missing cell, as they were in the earlier rows.
    """

    kinds: dict[str, str]
    fills: dict[str, float]
    indicators: list[list[str]]
    spellings: list[str] = dataclasses.field(default_factory=list)
    counts: list[int] = dataclasses.field(default_factory=list)
    kept: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    waiting: list[str] = dataclasses.field(default_factory=list)
    late: dict[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        """Models of format 1 have only the levels."""
        self.spellings = self.spellings or [level for _, level in self.indicators]
        self.counts = self.counts or [0] * len(self.indicators)

    @property
    def is_sparse(self) -> bool:
        """Whether the features come as a sparse matrix, with no constant one."""
        return False

    @property
    def first_indicator(self) -> int:
        return 1 + len(self.fills)

    @property
    def width(self) -> int:
        return self.first_indicator + len(self.indicators)

    @property
    def offsets(self) -> np.ndarray:
        """What is subtracted from each feature."""
        offsets = np.zeros(self.width)
        for index, (name, level) in enumerate(self.indicators if self.late else ()):
            if name in self.late and level in ("", VALUE):
                offsets[self.first_indicator + index] = self.late[name] if level else 1
        return offsets

    def add_column(self, name: str, kind: str, values: np.ndarray, *, is_late: bool) -> None:
        """Add a column, with its first values if it is numeric.

        It `is_late` if rows were learnt without it.
        """
        self.kinds[name], first_value = kind, float(values[0]) if len(values) else 0.0
        if is_late:
            self.late[name] = first_value
            for level in [""] if kind == "category" else [VALUE, ""]:
                self._admit(name, level, level)
        elif kind != "category":
            self.fills[name] = first_value

    def is_plain(self, columns: int) -> bool:
        """Whether a table of this many columns gives features that are just its numbers."""
        return (
            self.width == 1 + columns
            and set(self.kinds.values()) == {"number"}
            and not self.indicators
        )

    @property
    def features(self) -> list[str]:
        def name(indicator: list[str], spelling: str) -> str:
            endings = {"": " is missing", POOLED: " = (rare levels)", VALUE: ""}
            verb = "has" if self.kinds[indicator[0]] == "words" else "="
            return indicator[0] + endings.get(indicator[1], f" {verb} {spelling}")

        return ["(intercept)", *self.fills, *map(name, self.indicators, self.spellings)]

    def levels(self, name: str, spellings: list[str], conventions: cells.Conventions) -> list[str]:
        """The level of each spelling in a category, before any pooling.

        A level that the model has is not missing.
        """
        known, exact = self._levels_of(name), conventions.is_exact(name)
        conventions = conventions.of(name)
        return [
            level if level in known or not conventions.is_missing(text) else ""
            for text in spellings
            for level in [cells.level(text, exact=exact)]
        ]

    def _levels_of(self, name: str) -> set[str]:
        return {level for column, level in self.indicators if column == name}

    def pool(
        self, spellings: Mapping[str, Counter[str]], gaps: int, conventions: cells.Conventions
    ) -> int:
        """Decide which levels of a new schema are pooled, and give the width that it will have.

        Args:
            spellings: For each category, the rows of each spelling.
            gaps: The number of numeric columns with missing cells.
        """
        counts = {name: Counter[str]() for name, kind in self.kinds.items() if kind == "category"}
        for name, by_level in counts.items():
            levels = self.levels(name, list(spellings[name]), conventions)
            for level, count in zip(levels, spellings[name].values(), strict=True):
                by_level[level] += count

        def width(most: int) -> int:
            return (
                self.first_indicator
                + gaps
                + sum(min(len(by_level), most) for by_level in counts.values())
            )

        most = next((n for n in range(MAX_CATEGORIES, 1, -1) if width(n) <= MAX_FEATURES), None)
        if most is None:
            raise too_many_features(width(2))
        self.kept = {}
        for name, by_level in counts.items():
            if len(by_level) > most:
                common = by_level.most_common(min(most - 1, _KEPT_IF_POOLED))
                self.kept[name] = [level for level, count in common if count > 1]
        return width(most) - sum(most - 1 - len(levels) for levels in self.kept.values())

    def _admit(self, name: str, level: str, spelling: str) -> None:
        """Give a level an indicator. A column that outgrows the limits pools its further levels."""
        known = self._levels_of(name)
        is_full = len(known) >= MAX_CATEGORIES or self.width >= MAX_FEATURES
        if is_full and level not in known and self.kinds[name] == "category":
            self.kept.setdefault(name, sorted(known))
        if name in self.kept and level not in self.kept[name]:
            level = POOLED
        if level not in known:
            self.indicators.append([name, level])
            self.spellings.append(spelling)
            self.counts.append(0)

    def encode(
        self,
        length: int,
        column: Callable[[str], Column],
        values: Callable[[str], np.ndarray],
        conventions: cells.Conventions,
        learnt: np.ndarray | None,
    ) -> Encoded:
        """The features of some rows, from functions that give a category's cells, or else numbers.

        The rows that are to be `learnt` are counted, and their new levels become features.
        """
        numeric, flags, fills = {}, {}, self.fills | self.late
        for name, kind in self.kinds.items():
            if kind == "category":
                spellings, positions = cells.distinct(column(name))
                flags[name] = self.levels(name, spellings, conventions), spellings, positions
            else:
                missing = np.isnan(numbers := values(name))
                numeric[name] = np.where(missing, fills[name], numbers)
                if missing.any():
                    flags[name] = [""], [""], missing - 1
        if learnt is not None:
            self._grow(flags, learnt)
        slots = {
            tuple(indicator): self.first_indicator + i
            for i, indicator in enumerate(self.indicators)
        }
        X, unseen = np.zeros((length, self.width)), Counter[str]()
        X[:, : self.first_indicator] = np.column_stack(
            [np.ones(length), *(numeric[name] for name in self.fills)]
        )
        for name, (levels, _, positions) in flags.items():
            pooled = slots.get((name, POOLED), -1)
            # The last entry is for the position -1, of a number that is not missing.
            slot = np.array([slots.get((name, level), pooled) for level in levels] + [0])[positions]
            X[slot > 0, slot[slot > 0]] = 1
            unseen += {name: int((slot < 0).sum())}
        if learnt is not None:
            added = X[learnt, self.first_indicator :].sum(0)
            self.counts = [int(count) for count in self.counts + added]
        for name in self.late.keys() & numeric.keys():
            X[:, slots[name, VALUE]] = numeric[name]
        return Encoded(X - self.offsets if self.late else X, unseen)

    def _grow(
        self, flags: Mapping[str, tuple[list[str], list[str], np.ndarray]], learnt: np.ndarray
    ) -> None:
        """Admit new levels in the order of the rows, so that chunks do not affect the features."""
        known, found = {tuple(indicator) for indicator in self.indicators}, []
        for name, (levels, spellings, positions) in flags.items():
            kept = set(self.kept[name]) if (name, POOLED) in known else None
            for position, row in zip(*np.unique(positions[learnt], return_index=True), strict=True):
                is_new = position >= 0 and (name, levels[position]) not in known
                if is_new and (kept is None or levels[position] in kept):
                    found.append((row, name, levels[position], spellings[position]))
        for _, name, level, spelling in sorted(found, key=lambda entry: entry[0]):
            self._admit(name, level, spelling)
