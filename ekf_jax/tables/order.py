"""Order: whether rows are sorted by their target, and how to shuffle them in flat memory.

An online learner follows its latest rows. On sorted ones it predicts well as it goes, and ends as
a model of the last class.
"""

import tempfile
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from ekf_jax.tables.chunk import Chunk

# A shuffle holds about this many bytes of cells at a time.
BUCKET_BYTES = 2**24


class Runs:
    """Counts how often the label changes from one row to the next."""

    def __init__(self) -> None:
        self.changes, self._counts, self._last = 0, Counter[Hashable](), list[Hashable]()

    def add(self, labels: Sequence[Hashable], positions: np.ndarray) -> None:
        """More rows, as positions among some different labels."""
        if len(positions):
            self.changes += int(np.count_nonzero(np.diff(positions)))
            self.changes += any(last != labels[positions[0]] for last in self._last)
            self._counts.update(dict(zip(labels, np.bincount(positions).tolist(), strict=False)))
            self._last = [labels[positions[-1]]]

    @property
    def are_few(self) -> bool:
        """Whether the labels come in a few long blocks, which chance would not give."""
        rows = max(self._counts.total(), 1)
        by_chance = rows - sum(count**2 for count in self._counts.values()) / rows
        most = max(min(by_chance / 4, 20 * len(self._counts)), by_chance / 20)
        return self.changes <= most and by_chance - self.changes >= 5

    def call_for_a_shuffle(self, *, follows_drift: bool) -> bool:
        """Unless the user has said. To follow drift is to trust the order, so that is then kept."""
        return self.are_few and not follows_drift


def permutation(count: int, seed: int | None) -> np.ndarray:
    """The order that `shuffled` gives."""
    return np.argsort(np.random.default_rng(seed).random(count), kind="stable")


def _in_groups(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    held, size = [], 0
    for chunk in chunks:
        held.append(chunk)
        if (size := size + size_of(chunk)) >= BUCKET_BYTES:
            yield Chunk.joined(held)
            held, size = [], 0
    if held:
        yield Chunk.joined(held)


def size_of(chunk: Chunk) -> int:
    """In bytes, with what a shuffle adds to each row."""
    return sum(column.nbytes for column in chunk.columns) + 24 * len(chunk)


def shuffled(chunks: Iterable[Chunk], size: int, seed: int) -> Iterator[Chunk]:
    """Each row gets a random key, and they are sorted by it, through buckets on the disk.

    `size` is the sum of `size_of` over the chunks. The order does not depend on it, nor on them.
    """
    random, buckets = np.random.default_rng(seed), [[] for _ in range(size // BUCKET_BYTES + 1)]  # type: ignore[var-annotated]
    with tempfile.TemporaryFile() as file:  # It has no name, so not even a kill leaves it behind.
        for chunk in _in_groups(chunks):
            keys = random.random(len(chunk))
            arrays = [*chunk.columns, *map(pa.array, (chunk.rows, chunk.lines, keys))]
            batch = pa.record_batch(arrays, [*map(str, range(len(arrays)))])
            for bucket, pieces in enumerate(buckets):
                own = batch.filter(pa.array((keys * len(buckets)).astype(int) == bucket))
                pieces.append((file.tell(), file.write(own.serialize())))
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
