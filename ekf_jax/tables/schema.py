"""Which columns are used and how, and the features and labels that their cells become."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ekf_jax.tables import cells
from ekf_jax.tables.reader import Chunk, Table, TableError

SAMPLE = 10_000
MAX_FEATURES = 1000
MAX_CATEGORIES = 200
MAX_CLASSES = 100
_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|index|row)|unnamed: \d+|__index_level_\d+__)|.*[a-z]I[dD]"
)


def sample(chunks: Sequence[Chunk], index: int) -> Any:
    return pa.concat_arrays([chunk.columns[index] for chunk in chunks])[:SAMPLE]


def infer_kind(name: str, column: Any) -> str:
    """ "number", "boolean" or "category"; or else why the column is left out."""
    texts, positions = cells.distinct(column)
    counts = np.bincount(positions)
    present = {
        text: n
        for text, n in zip(texts, counts, strict=True)
        if cells.fold(text) not in cells.NO_NUMBER
    }
    total = sum(present.values())

    def share(test: Any) -> float:
        return sum(n for text, n in present.items() if test(text)) / total

    if not total or not name:
        return "it is empty" if not total else "it has no name"
    if (
        len(present) == total > 2
        and _IDENTIFIER.fullmatch(name)
        and not any(re.search(r"\.\d*[1-9]", t) for t in present)
    ):
        return "it looks like an identifier"
    if not cells.is_text(column) or share(cells.is_number) >= 0.5:
        return "number"
    if share(lambda text: cells.level(text) in cells.TRUTH) == 1:
        return "boolean"
    if share(cells.is_date) > 0.5:
        return "it holds dates or times"
    return (
        "it looks like an identifier or free text"
        if len(present) > max(0.8 * total, 20)
        else "category"
    )


def misfit(chunk: Chunk, table: Table, name: str, row: int, problem: str) -> TableError:
    cell = str(chunk.columns[table.index(name)][row].as_py())
    return TableError(f"{chunk.place(row)}, column {name!r}: {cell[:60]!r} {problem}")


@dataclasses.dataclass
class Labels:
    """The target's classes. Of two, the second is the positive one."""

    column: str
    classes: list[str]

    @classmethod
    def infer(cls, column: str, texts: Sequence[str], positive: str | None) -> "Labels":
        """The classes are in sorted order. A lone yes, no, 0, 1 or -1 implies its opposite."""
        spelt = {
            cells.level(text): text
            for text in reversed([*texts, positive or ""])
            if cells.level(text)
        }
        if (
            positive is not None
            and len(spelt) > 2
            and cells.level(positive) not in map(cells.level, texts)
        ):
            raise TableError(
                f"--positive {positive!r} is not a class of {column!r}, which has "
                f"{sorted(set(texts))[:20]}"
            )
        if spelt and (spelt.keys() <= cells.TRUTH.keys() or spelt.keys() <= {"-1", "1"}):
            truth = {cells.TRUTH.get(key, 0.0): text for key, text in spelt.items()}
            digits = all(key in ("-1", "0", "1") for key in spelt)
            classes = [
                truth.get(0.0, "0" if digits else "no"),
                truth.get(1.0, "1" if digits else "yes"),
            ]
        else:
            whole = all(re.fullmatch(r"-?\d+", key) for key in spelt)
            classes = [spelt[key] for key in sorted(spelt, key=int if whole else str)]  # type: ignore[arg-type]
        if len(classes) > MAX_CLASSES:
            raise TableError(
                f"the target {column!r} has {len(classes):,} values; the limit is "
                f"{MAX_CLASSES} classes"
            )
        labels = cls(column, classes)
        if positive is not None and len(classes) > 2:
            raise TableError(f"--positive needs two classes, but {column!r} has {classes[:20]}")
        return cls(column, classes[::-1]) if positive and labels.code(positive) == 0 else labels

    def code(self, text: str) -> float:
        key, keys = cells.level(text), [cells.level(name) for name in self.classes]
        if key in keys or not key:
            return keys.index(key) if key else np.nan
        truths = [cells.TRUTH.get(k) for k in keys]
        return (
            truths.index(cells.TRUTH[key])
            if key in cells.TRUTH and set(truths) == {0, 1} and len(keys) == 2
            else np.inf
        )

    def encode(self, chunk: Chunk, table: Table) -> np.ndarray:
        """Class numbers; NaN where the label is missing."""
        texts, positions = cells.distinct(chunk.columns[table.index(self.column)])
        y = np.array([self.code(text) for text in texts], float)[positions]
        if np.isinf(y).any():
            problem = (
                f"is not one of the classes {self.classes[:20]}. If it is another, "
                "list them all with --classes"
            )
            raise misfit(chunk, table, self.column, int(np.isinf(y).argmax()), problem)
        return y


def read_numbers(chunk: Chunk, table: Table, name: str, kind: str, mark: str) -> np.ndarray:
    column = chunk.columns[table.index(name)]
    values = cells.numbers(column, mark) if kind == "number" else cells.truths(column)
    if np.isinf(values).any():
        due = f"a finite number (the decimal mark is {mark!r})" if kind == "number" else "yes or no"
        problem = (
            f"is not {due}. Correct or empty the cell, or use --categorical or "
            "--ignore for the column"
        )
        raise misfit(chunk, table, name, int(np.isinf(values).argmax()), problem)
    return values


@dataclasses.dataclass
class Schema:
    """The features are 1, then the numeric columns, then the indicators in order of appearance.

    An indicator is [column, level]; the level "" marks a missing cell. A missing number is filled
    with its column's first value, and its indicator learns the difference.
    """

    kinds: dict[str, str]
    fills: dict[str, float]
    indicators: list[list[str]]

    @property
    def features(self) -> list[str]:
        flags = (
            f"{column} = {level}" if level else f"{column} is missing"
            for column, level in self.indicators
        )
        return ["(intercept)", *self.fills, *flags]

    def _admit(self, found: list[tuple[int, str, str]], chunk: Chunk) -> None:
        for row, column, level in sorted(found, key=lambda entry: entry[0]):
            self.indicators.append([column, level])
            if sum(own == column for own, _ in self.indicators) > MAX_CATEGORIES:
                raise TableError(
                    f"{chunk.place(row)}, column {column!r}: more categories than the limit of "
                    f"{MAX_CATEGORIES}. Group them, or use --ignore for the column"
                )
        if len(self.features) > MAX_FEATURES:
            raise TableError(
                f"there are {len(self.features):,} features; the limit is "
                f"{MAX_FEATURES:,}. Use --ignore"
            )

    def encode(
        self, chunk: Chunk, table: Table, mark: str, *, grow: bool
    ) -> tuple[np.ndarray, dict[str, int]]:
        """The features, and by column how many cells had a level that is not known.

        With `grow`, new levels become features. Without, they set no indicator.
        """
        numeric, flags = [], {}
        for name, kind in self.kinds.items():
            if kind == "category":
                texts, positions = cells.distinct(chunk.columns[table.index(name)])
                levels, merged = np.unique(
                    [cells.level(text) for text in texts], return_inverse=True
                )
                flags[name] = levels.tolist(), merged[positions]
            else:
                values = read_numbers(chunk, table, name, kind, mark)
                numeric.append(np.where(missing := np.isnan(values), self.fills[name], values))
                if missing.any():
                    flags[name] = [""], missing - 1
        known, found = {tuple(indicator) for indicator in self.indicators}, []
        for name, (levels, codes) in flags.items() if grow else ():
            firsts = zip(*np.unique(codes, return_index=True), strict=True)
            found += [
                (int(row), name, levels[c])
                for c, row in firsts
                if c >= 0 and (name, levels[c]) not in known
            ]
        self._admit(found, chunk)
        slots = {
            tuple(indicator): 1 + len(numeric) + i for i, indicator in enumerate(self.indicators)
        }
        X, unseen = np.zeros((len(chunk), 1 + len(numeric) + len(slots))), {}
        X[:, : 1 + len(numeric)] = np.column_stack([np.ones(len(chunk)), *numeric])
        for name, (levels, codes) in flags.items():
            slot = np.array([slots.get((name, level), -1) for level in levels] + [0])[codes]
            X[slot > 0, slot[slot > 0]] = 1
            unseen[name] = int((slot < 0).sum())
        return X, unseen
