"""Order: whether rows are sorted by their target or by time, and a shuffle in flat memory.

An online learner follows its latest rows. On sorted ones it predicts well as it goes, and ends as
a model of the last class.
"""

import dataclasses
import itertools
import tempfile
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Chunk

# A shuffle holds about this many bytes of cells at a time.
BUCKET_BYTES = 2**24
_DATES_A_CHUNK, _FEW_DATES = 100, 10


@dataclasses.dataclass
class Runs:
    """Counts how often the label changes from one row to the next. `last` holds the last one."""

    changes: int = 0
    counts: dict[Hashable, int] = dataclasses.field(default_factory=dict)
    last: list[Hashable] = dataclasses.field(default_factory=list)

    def add(self, labels: Sequence[Hashable], positions: np.ndarray) -> None:
        """Count more rows, given as positions among some different labels."""
        if len(positions):
            self.changes += int(np.count_nonzero(np.diff(positions)))
            self.changes += any(last != labels[positions[0]] for last in self.last)
            for label, count in zip(labels, np.bincount(positions).tolist(), strict=False):
                self.counts[label] = self.counts.get(label, 0) + count
            self.last = [labels[positions[-1]]]

    @property
    def are_few(self) -> bool:
        """Whether the labels come in a few long blocks, which chance would not give."""
        rows = max(sum(self.counts.values()), 1)
        by_chance = rows - sum(count**2 for count in self.counts.values()) / rows
        most = max(min(by_chance / 4, 20 * len(self.counts)), by_chance / 20)
        return self.changes <= most and by_chance - self.changes >= 5


class RisingDates:
    """Finds the columns whose dates rise through a table. Its order then has a meaning."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._rises = names, Counter[tuple[int, tuple[int, ...]]]()
        # For each column, and each way to read its dates that they have risen by: the last one.
        self._last: dict[tuple[int, tuple[int, ...]], list[int]] | None = None

    def add(self, chunk: Chunk) -> None:
        if self._last == {}:  # No column is left to follow.
            return
        rows = chunk[np.unique(np.linspace(0, len(chunk) - 1, _DATES_A_CHUNK).astype(int))]
        if self._last is None:
            texts = ((i, column) for i, column in enumerate(rows.columns) if cells.is_text(column))
            dated = [index for index, column in texts if cells.are_dates(column).mean() > 0.5]
            self._last = {way: [] for way in itertools.product(dated, cells.YEAR_MONTH_DAY)}
        for way, last in list(self._last.items()):
            column = rows.columns[way[0]]
            dates = column.filter(pa.array(cells.are_dates(column))).to_pylist()
            for date in map(cells.date_numbers, dates):
                date = [date[place] for place in way[1]] + date[3:]
                if date < last or date[1] > 12 or date[2] > 31:
                    del self._last[way]
                    break
                self._rises[way] += date > last
                self._last[way] = last = date

    @property
    def column(self) -> str | None:
        """The name of a column whose dates rise.

        A few dates are not enough: they may be those of batches that hold one class each.
        """
        rising = (way for way in self._last or () if self._rises[way] > _FEW_DATES)
        return next((self._names[index] for index, _ in rising), None)


def permutation(count: int, seed: int | None) -> np.ndarray:
    """The order that `shuffled` gives."""
    return np.argsort(np.random.default_rng(seed).random(count), kind="stable")


def in_groups(chunks: Iterable[Chunk], least: int) -> Iterator[Chunk]:
    """Join chunks, until each but the last has so many bytes."""
    held, size = [], 0
    for chunk in chunks:
        held.append(chunk)
        if (size := size + size_of(chunk)) >= least:
            yield Chunk.joined(held)
            held, size = [], 0
    if held:
        yield Chunk.joined(held)


def size_of(chunk: Chunk) -> int:
    """The bytes of a chunk, with what a shuffle adds to each row."""
    return sum(column.nbytes for column in chunk.columns) + 24 * len(chunk)


def shuffled(chunks: Iterable[Chunk], size: int, seed: int) -> Iterator[Chunk]:
    """Shuffle rows in flat memory, by sorting random keys through buckets on the disk.

    `size` is the sum of `size_of` over the chunks. The order does not depend on it, nor on them.
    """
    random, buckets = np.random.default_rng(seed), [[] for _ in range(size // BUCKET_BYTES + 1)]  # type: ignore[var-annotated]
    with tempfile.TemporaryFile() as file:  # It has no name, so not even a kill leaves it behind.
        for chunk in in_groups(chunks, BUCKET_BYTES):
            keys = random.random(len(chunk))
            arrays = [*chunk.columns, *map(pa.array, (chunk.rows, chunk.lines, keys))]
            batch = pa.record_batch(arrays, [*map(str, range(len(arrays)))])
            for bucket, pieces in enumerate(buckets):
                in_bucket = batch.filter(pa.array((keys * len(buckets)).astype(int) == bucket))
                pieces.append((file.tell(), file.write(in_bucket.serialize())))
        for pieces in filter(None, buckets):
            parts = []
            for start, length in pieces:
                file.seek(start)
                parts.append(
                    pa.ipc.read_record_batch(pa.py_buffer(file.read(length)), batch.schema)
                )
            *columns, rows, lines, keys = pa.concat_batches(parts).columns
            order = np.argsort(keys.to_numpy(), kind="stable")
            yield Chunk(columns, rows.to_numpy(), lines.to_numpy())[order]
