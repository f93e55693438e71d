"""When each of the CPU's strategies applies. The limits are fitted to timings on one core."""

import functools
from typing import NamedTuple

from ekf_jax.core.pytree import size
from ekf_jax.executor.cpu import sparse
from ekf_jax.executor.cpu.fusion import (
    factorises_in_a_loop,
    fuses_as_it_is,
    fuses_in_lanes,
    longest_sum,
    rings,
    sums_along_rows,
)
from ekf_jax.executor.cpu.linalg import small_in_line
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.path import Path
from ekf_jax.executor.step_plan import MIN_LANE_TRIALS
from ekf_jax.executor.target import Target, Verdict
from ekf_jax.executor.task import Task, example

# LLVM unrolls loops of up to 32 lanes instead of vectorising them.
_WIDTHS = (64, 56, 48, 40)
# Entering and leaving a tile costs as much as this many more lanes.
_TILE_OVERHEAD = 4
# The most numbers in a trial's carry for which a tile of lanes stays in cache.
MAX_LANE_CARRY = 2200
# A step touches two lines of a ring. Only for the sake of memory is there a limit on its numbers.
_MAX_LANE_RING = 2**17
# Below this length of products, one trial alone leaves the processor waiting for results.
_SHORT = 4
# For one trial, unrolled products of these lengths beat XLA's own.
_UNROLLED = range(16, 48)
# If they read a matrix by columns, that holds only up to about one P of d = 32 in the carry.
_MOST_BY_COLUMNS = 1120


class _StepSize(NamedTuple):
    """A task's traced step, and the sizes by which its path is chosen.

    Attributes:
        dim: The length of its longest sum, which is usually the number of features.
        carried: The numbers in one trial's carry, without those of its rings.
        fits_a_tile: Whether the carries of a tile of trials stay in cache.
    """

    step: Traced
    dim: int
    carried: int
    fits_a_tile: bool

    @classmethod
    def of(cls, task: Task) -> "_StepSize":
        assert isinstance(task.step, Traced)
        in_rings = size(rings(task.step.closed))
        carried = size(example(task.carry)) - in_rings
        fits = carried <= MAX_LANE_CARRY and in_rings <= _MAX_LANE_RING and not task.keeps_rows
        return cls(task.step, longest_sum(task.step.closed), carried, fits)


@functools.lru_cache(maxsize=8)  # Both rules ask.
def _fuses_for_one_trial(step: Traced) -> bool:
    return fuses_as_it_is(step.rewritten(small_in_line).closed)


def _least_fill(task: Task, dim: int, carried: int) -> float:
    """The share of the lanes that must hold real trials, for them to beat one trial at a time.

    With more features, one trial fills the vector registers by itself. And stored rows must be
    transposed into lanes, which takes as long as a step that has no matrix. Fitted to timings.
    """
    if task.rows.per_trial and carried < dim**2 / 2:
        return dim**0.5 / 6
    return min(dim**0.5 / 13, 0.75)


def choose_sparse(task: Task, target: Target) -> Verdict:
    if task.lookups is None:
        return None
    return Path("sparse", "a row costs by its non-zeros", fused=sparse.is_fused(task))


def choose_lanes(task: Task, target: Target) -> Verdict:
    if task.keeps_rows:
        return None
    (step, dim, carried, fits_a_tile), trials = _StepSize.of(task), task.trials

    def lanes(width: int, reason: str) -> Path:
        return Path("lanes", reason, width, fuses_in_lanes(step.closed, width))

    width = min(_WIDTHS, key=lambda width: -(-trials // width) * (width + _TILE_OVERHEAD))
    if target.forced == "lanes":
        return lanes(width, "it is forced")
    if factorises_in_a_loop(step.closed) and _fuses_for_one_trial(step):
        return None
    if fits_a_tile and trials >= MIN_LANE_TRIALS:
        is_full = trials >= _least_fill(task, dim, carried) * -(-trials // width) * width
        if is_full or not (fuses_in_lanes(step.closed, 1) or _fuses_for_one_trial(step)):
            return lanes(width, "many trials with small states fill the vector registers")
    if fits_a_tile and trials > 1 and dim < _SHORT and fuses_in_lanes(step.closed, trials):
        return lanes(trials, "the step is so short that a few trials overlap their waiting")
    is_worth_unrolling = dim in _UNROLLED and (
        carried <= _MOST_BY_COLUMNS or not sums_along_rows(step.closed)
    )
    if fuses_in_lanes(step.closed, 1) and (is_worth_unrolling or not _fuses_for_one_trial(step)):
        return lanes(1, "for few trials or a large state, this step is quickest unrolled")
    return None


def choose_serial(task: Task, target: Target) -> Verdict:
    step, _, _, fits_a_tile = _StepSize.of(task)
    fused = _fuses_for_one_trial(step)
    if task.keeps_rows:
        return Path("serial", "each trial reads only the past rows that it has", fused=fused)
    if fused and factorises_in_a_loop(step.closed):
        return Path("serial", "each trial has its own loop of factorisations", fused=fused)
    if not fits_a_tile:
        return Path("serial", "the state is too large for a tile of trials", fused=fused)
    if task.trials > 1 and not fused and target.forced != "serial":
        return "there are few trials, and the step cannot be compiled as one function"
    return Path("serial", "there are few trials for a step of this size", fused=fused)
