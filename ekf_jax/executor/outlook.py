"""What can be known of a study before its first step, and helps a GPU to take the steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LENGTHS = (1, 2, 4, 8, 16, 32, 64)
# Beginning and ending a chunk takes about as many launches as this many steps do.
_CHUNK_OVERHEAD = 4


class Outlook(NamedTuple):
    """Another value means another compilation. So where it is of no use, it keeps its defaults.

    Attributes:
        chunk: How many steps to take at a time.
        equal_at_first: For each entry of a trial's carry, a label that it shares with those that
            start equal to it, whatever the settings and the trial.
        stops: All the stops, if a single call takes them all.
    """

    chunk: int = 1
    equal_at_first: tuple[int, ...] | None = None
    stops: tuple[int, ...] | None = None


def chunks_between(stops: Sequence[int], length: int) -> int:
    """Each stop ends a chunk early."""
    return int((-(-np.diff(stops) // length)).sum())


def chunk_length(stops: Sequence[int]) -> int:
    """The one that needs the fewest launches."""
    return min(_LENGTHS, key=lambda n: chunks_between(stops, n) * (n + _CHUNK_OVERHEAD))
