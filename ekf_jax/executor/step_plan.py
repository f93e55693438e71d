"""What can be known of a study before its first step, and the sizes at which strategies pay."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LENGTHS = (1, 2, 4, 8, 16, 32, 64)
# Beginning and ending a chunk takes about as many launches as this many steps do.
_CHUNK_OVERHEAD = 4

# Fewer trials than this do not take a tile of lanes.
MIN_LANE_TRIALS = 12
# A filter's shortcuts save nothing on fewer stored rows.
MIN_SHORTCUT_STEPS = 8
# A filter with this many features takes its rows in blocks on a CPU. The length of a study's
# block divides that of the longest.
MIN_BLOCK_DIM = 111
SHORTEST_STUDY_BLOCK, LONGEST_STUDY_BLOCK = 16, 32
# A learner that keeps its rows takes blocks if they save this many seconds.
_LEAST_SAVING = 0.5


class StepPlan(NamedTuple):
    """Static facts about a study's steps, which help the executor to take them.

    Another value means another compilation. So where a field is of no use, it keeps its default.

    Attributes:
        chunk: How many steps to take at a time.
        equal_at_first: For each entry of a trial's carry, a label that it shares with those that
            start equal to it, whatever the settings and the trial.
        stops: All the stops, if a single call takes them all.
        allows_blocks: Whether the study is large enough for blocks, and the stops far enough apart.
    """

    chunk: int = 1
    equal_at_first: tuple[int, ...] | None = None
    stops: tuple[int, ...] | None = None
    allows_blocks: bool = False


def chunks_between(stops: Sequence[int], length: int) -> int:
    """The number of chunks of this length that the steps take. Each stop ends a chunk early."""
    return int((-(-np.diff(stops) // length)).sum())


def chunk_length(stops: Sequence[int]) -> int:
    """The length of a chunk with which these stops need the fewest launches."""
    return min(_LENGTHS, key=lambda n: chunks_between(stops, n) * (n + _CHUNK_OVERHEAD))


def repays_compiling(pair_saving: float, trials: int, steps: int) -> bool:
    """Whether blocks are worth their compilation, given their `Shortcuts.pair_saving`."""
    return pair_saving * trials * steps**2 / 2 >= _LEAST_SAVING


def blocks_pay(stops: Sequence[int], dim: int, trials: int, pair_saving: float | None) -> bool:
    """Whether a study gains by blocks: it is large enough, and half of a block's rows are real.

    `pair_saving` is None unless the learner keeps its rows.
    """
    if pair_saving is None:
        is_large = dim >= MIN_BLOCK_DIM
    else:
        is_large = repays_compiling(pair_saving, trials, stops[-1])
    length = SHORTEST_STUDY_BLOCK
    return is_large and chunks_between(stops, length) * length <= 2 * stops[-1]
