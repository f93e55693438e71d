"""Encoded rows on the disk, so that they can be gone through many times in flat memory."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa


class Spool:
    """Blocks of rows in a temporary file.

    They are compressed, since the features of categories are mostly 0.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._blocks = file, list[tuple[int, tuple[int, ...]]]()

    def add(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        block = np.column_stack([y, weights, X])
        self._blocks.append((self._file.write(pa.compress(block.tobytes())), block.shape))

    def blocks(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the blocks, padded with 0 to the `width` that the features have reached since."""
        self._file.seek(0)
        for size, shape in self._blocks:
            data = pa.decompress(self._file.read(size), 8 * shape[0] * shape[1])
            block = np.frombuffer(data).reshape(shape)
            yield (
                np.pad(block[:, 2:], ((0, 0), (0, width + 2 - shape[1]))),
                block[:, 0],
                block[:, 1],
            )
