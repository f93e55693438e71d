"""One learner's trials, in waves, and in slices of time that can be interrupted and resumed."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ekf_jax import executor
from ekf_jax.core.pytree import is_key, key_as_words, nbytes, size
from ekf_jax.drivers.study import comparators, programs, yardstick
from ekf_jax.drivers.study.cells import Cells
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.record import labelled
from ekf_jax.drivers.study.trial import Setup, Trial
from ekf_jax.learners.horizons import room_for, shared_horizon
from ekf_jax.learners.states import ANY_SEED, first_state
from ekf_jax.storage import names

# A call stops at up to this many checkpoints, so that its program does not depend on their number.
_STOPS = 64
# But at fewer, if what one trial records at them would take more bytes than this.
_RECORD_BYTES = 2**16
# Seconds for a call: short enough for Ctrl-C and the progress bar. Slices change no result.
_SLICE = 0.3
# A call takes at most this many times the steps of the one before it.
_GROWTH = 16
# Compiling ahead takes a blank wave, which is not worth more memory than this.
_MOST_BLANK_BYTES = 2**24


def _horizon(setup: Setup, design: Design) -> int:
    """A horizon that other numbers of steps share, unless that could show in the results."""
    if setup.recorder or setup.metrics or setup.diagnostics_keep_rows:
        return design.steps
    horizon = 1
    if setup.learner is not None:
        shapes = first_state.eval_shape(
            setup.learner, ANY_SEED, dim=setup.source.dim, horizon=design.steps, dtype=design.dtype
        )
        horizon = shared_horizon(setup.learner, shapes, design.steps)
    return room_for(design.steps) if setup.keeps_rows and horizon < design.steps else horizon


class Job:
    """The work on one learner's trials in a group of cells.

    Outputs have a row for each trial, of one distinct cell after another. To go on from a
    checkpoint of release 0.3.0, a job `runs_repeats` too, as that release did.
    """

    def __init__(self, cells: Cells, design: Design, *, runs_repeats: bool = False) -> None:
        self._distinct = cells.distinct
        if runs_repeats:
            everyone = np.arange(len(cells.numbers))
            cells = cells._replace(distinct=everyone, run_of=everyone)
        self.cells, self.design = executor.gathered(cells), design
        setup, total = self.cells.shared, len(cells.distinct) * design.trials
        hosts = executor.host_of_each(total)
        self.own = np.flatnonzero(hosts == jax.process_index())
        recorded = labelled(cells.recorded_shapes)
        self._stops = int(np.clip(_RECORD_BYTES // max(nbytes(recorded), 1), 2, _STOPS))
        scratch = self._stops * nbytes(recorded)
        concluded = comparators.DTYPES if setup.keeps_rows else {}
        if setup.bayes is not None:
            scratch += len(design.checkpoints) * nbytes(recorded)
            scratch += yardstick.scratch_bytes(setup.bayes, setup.source.dim)
            concluded = yardstick.DTYPES
        self._horizon = _horizon(setup, design)
        self.pool, self.shapes = executor.WorkerPool.plan(
            functools.partial(programs.survey, self.cells.pinned, self._horizon, design.dtype),
            int(np.bincount(hosts).max()),
            design.steps,
            fast=design.fast,
            most_threads=design.threads,
            scratch=scratch,
            one_by_one=setup.bayes is not None,
        )
        shape = total, len(design.checkpoints)
        self.outputs = {name: np.zeros(shape, dtype) for name, dtype in concluded.items()}
        for name, a in (self.shapes.snapshot | recorded | cells.metric_shapes[1]).items():
            self.outputs[name] = np.zeros((*shape, *a.shape), a.dtype)
        self.done = np.zeros(total, bool)
        # By the first row of each wave that has begun: its step, and its trials.
        self.flying: dict[int, tuple[int, Trial]] = {}
        self._first_steps = self.pool.first_steps(size(self.shapes.trial))
        equal = self.shapes.equal_at_first
        self._step_plan = self.pool.destination.step_plan(
            design.checkpoints, setup.source.dim, equal, total, self.shapes.pair_saving
        )

    @property
    def width(self) -> int:
        return self.pool.width

    def results(self) -> dict[str, Any]:
        """The outputs of all the hosts, for the distinct cells."""

        merged, trials = dict(executor.merge_hosts(self.outputs)), self.design.trials
        if len(self._distinct) == len(self.cells.distinct):
            return merged
        rows = (self._distinct[:, None] * trials + np.arange(trials)).ravel()
        return {name: a[rows] for name, a in merged.items()}

    def waves(self) -> list[np.ndarray]:
        """The rows of each wave that is not finished."""
        waves = (self.own[i : i + self.width] for i in range(0, len(self.own), self.width))
        return [rows for rows in waves if not self.done[rows].all()]

    def fraction(self) -> float:
        flying = (
            sum(step for step, _ in self.flying.copy().values()) * self.width / self.design.steps
        )
        return min((self.done.sum() + flying) / len(self.own), 1.0) if len(self.own) else 1.0

    def run(self, tick: Callable[[], None]) -> None:
        """Finish this host's trials, and call `tick` several times a second meanwhile."""
        self.pool.run(self._run_wave, self.waves(), tick)

    def warm_ups(self) -> list[Callable[[], object]]:
        """Calls that compile the job's programs, in any order. They take no step."""
        is_small = self.width * nbytes(self.shapes.trial) <= _MOST_BLANK_BYTES
        if not (self.pool.can_compile_ahead and is_small and (waves := self.waves())):
            return []
        rows, nothing = waves[0], np.zeros(1, np.int32)

        def blank() -> Trial:
            return jax.tree.map(
                lambda a: np.zeros((self.width, *a.shape), a.dtype), self.shapes.trial
            )

        calls: list[Callable[[], object]] = [lambda: self._advanced(rows, blank(), nothing)]
        if self.cells.shared.keeps_rows:
            calls.append(lambda: self._concluded(rows, blank(), 0 * self.design.checkpoints))
        return calls if self.flying else [*calls, lambda: self._begun(rows)]

    def _begun(self, rows: np.ndarray) -> Trial:
        static = self.cells.varying, self._horizon, self.design.dtype
        shared = self.cells.pinned, executor.gathered(self.design.root)
        return self.pool.call(programs.begin, static, shared, self._wave(rows))

    def _advanced(self, rows: np.ndarray, trials: Trial, stops: np.ndarray) -> tuple[Trial, Any]:
        """A wave at the last of the stops, from the first; and its snapshots on the way."""
        padded = np.resize(stops.astype(np.int32), self._stops + 1)
        shared = self.cells.pinned, padded, np.int32(len(stops) - 1)
        static, batched = (self.cells.varying, self._step_plan), (self._wave(rows)[0], trials)
        return jax.block_until_ready(self.pool.call(programs.advance, static, shared, batched))

    def _concluded(self, rows: np.ndarray, trials: Trial, checkpoints: np.ndarray) -> Any:
        padded = np.pad(checkpoints, (0, -len(checkpoints) % self._stops)).astype(np.int32)
        if (truths := self.outputs.get("true_theta")) is not None:
            places = np.ix_(np.resize(rows, self.width), np.arange(len(padded)) % len(checkpoints))
            truths = truths[places]
        kept = self._wave(rows)[0], trials.history, trials.seed, truths
        with jax.enable_x64(True):
            shared = self.cells.pinned, padded
            return self.pool.call(programs.conclude, (self.cells.varying,), shared, kept)

    def _run_wave(self, rows: np.ndarray, stop: threading.Event) -> None:
        checkpoints = self.design.checkpoints
        if (trials := self.advance(rows, self.design.steps, stop)) is None:
            return
        if self.cells.shared.keeps_rows:
            for name, values in self._concluded(rows, trials, checkpoints).items():
                self.outputs[name][rows] = np.asarray(values)[: len(rows), : len(checkpoints)]
        self.done[rows] = True
        self.flying.pop(int(rows[0]), None)

    def _wave(self, rows: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The settings and the numbers of a wave's trials.

        A short wave repeats its trials, so that all waves share one program.
        """
        return self.cells.of_trials(self.design, np.resize(rows, self.width))

    def advance(self, rows: np.ndarray, until: int, stop: threading.Event) -> Trial | None:
        """Take a wave to a checkpoint, and fill in its outputs. None if it was stopped before."""
        design, first, length = self.design, int(rows[0]), self._first_steps
        step, trials = self.flying.get(first) or (0, self._begun(rows))
        while step < until:
            if stop.is_set():
                return None
            end = min(self._without_cutting_a_block(step + length), until)
            low, high = np.searchsorted(design.checkpoints, [step, end], "right")
            high = min(high, low + self._stops - 1)
            stops = [step, *design.checkpoints[low:high]]
            if stops[-1] < end < design.checkpoints[high]:
                stops.append(end)
            began = time.monotonic()
            trials, shots = self._advanced(rows, trials, np.array(stops))
            growth = min(_SLICE / (time.monotonic() - began + 1e-9), _GROWTH)
            length = int((stops[-1] - step) * growth) + 1
            if step == 0:  # Later waves need not begin as cautiously.
                self._first_steps = length
            for name, shot in shots.items():
                self.outputs[name][rows, low:high] = np.asarray(shot)[: len(rows), : high - low]
            step = int(stops[-1])
            self.flying[first] = step, trials
        return trials

    def _without_cutting_a_block(self, end: int) -> int:
        """Move the end of a call on to the end of a block.

        Blocks are counted from a checkpoint. To cut one would let timing change the rounding.
        """
        if not self._step_plan.allows_blocks or self.pool.destination.platform != "cpu":
            return end
        stops = np.append(0, self.design.checkpoints)
        if (following := int(np.searchsorted(stops, end))) == len(stops):
            return end
        return int(
            min(end + (stops[following - 1] - end) % executor.LONGEST_STUDY_BLOCK, stops[following])
        )

    def saved(self) -> dict[str, Any]:
        """The job's progress, for a checkpoint.

        Threads go on meanwhile, so the outputs are copied last.

        They then hold at least what `flying` and `done` say has been computed.
        """
        flying = {first: [step, names.leaves(t)] for first, (step, t) in self.flying.copy().items()}
        done = self.done.copy()
        outputs = {name: a.copy() for name, a in self.outputs.items()}
        return {"width": self.width, "flying": flying, "done": done, "outputs": outputs}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `saved` gave. An output that an earlier release did not keep is NaN.

        A wave in flight starts again if it is too wide for this machine, or has other arrays.
        """
        lacking = {
            name: a * np.nan for name, a in self.outputs.items() if name not in saved["outputs"]
        }
        self.done, self.outputs, self.flying = saved["done"], saved["outputs"] | lacking, {}
        shapes = self.shapes.trial
        if saved["flying"] and self.pool.adopt(saved["width"], nbytes(shapes)):
            waves = {
                first: (step, _with_a_loss(leaves, shapes, saved["width"]))
                for first, (step, leaves) in saved["flying"].items()
            }
            self.flying = {
                first: (step, _wave_of(leaves, shapes))
                for first, (step, leaves) in waves.items()
                if not self.done[first] and len(leaves) == len(names.leaves(shapes))
            }


def _with_a_loss(saved: list[Any], shapes: Trial, width: int) -> list[Any]:
    """A wave's arrays, with NaN for the total loss if they are of a release that kept none."""
    sums = names.leaves(shapes.loss)
    if len(saved) + len(sums) != len(names.leaves(shapes)):
        return saved
    return [*saved, *(np.full(width, np.nan, a.dtype) for a in sums)]


def _wave_of(saved: list[Any], shapes: Trial) -> Trial:
    """Rebuild a wave's trials from a checkpoint's arrays.

    Those of format 1 have no spare room in their buffers of rows, and up to release 0.3.0 a
    learner's keys were not held as words.
    """

    def roomy(a: Any, like: Any) -> Any:
        spare = np.subtract(like.shape, a.shape[1:]).astype(int)
        return np.pad(a, [(0, n) for n in (0, *spare)]) if spare.any() else a

    likes = names.leaves(shapes)
    pairs = zip(saved, likes, strict=True)
    arrays = jax.device_get([a if is_key(like) else key_as_words(a) for a, like in pairs])
    return names.with_leaves(shapes, [*map(roomy, arrays, likes)])
