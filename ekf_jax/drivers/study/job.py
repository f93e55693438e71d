"""One learner's trials, in waves, and in slices of time that can be interrupted and resumed."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ekf_jax import executor
from ekf_jax.drivers.study import programs
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.programs import Cells
from ekf_jax.drivers.study.trial import Trial
from ekf_jax.numerics.pytree import size
from ekf_jax.storage import names

# A call stops at up to this many checkpoints, so that its program does not depend on their number.
_STOPS = 64
# Seconds for a call: short enough for Ctrl-C and the progress bar. Slices change no result.
_SLICE = 0.3
# A call takes at most this many times the steps of the one before it.
_GROWTH = 16


class Job:
    """All the trials of one learner. Outputs have a row for each trial of each cell in turn."""

    def __init__(self, cells: Cells, design: Design) -> None:
        self.cells, self.design = executor.gathered(cells), design
        hosts = executor.host_of_each(design.total)
        self.own = np.flatnonzero(hosts == jax.process_index())
        survey = functools.partial(programs.survey, self.cells.shared, design)
        self.team, self.shapes = executor.Team.plan(
            survey, int(np.bincount(hosts).max()), design.steps, fast=design.fast
        )
        self.width = self.team.width
        dtypes = {name: a.dtype for name, a in self.shapes.snapshot.items()}
        if cells.shared.keeps_rows:
            dtypes |= {"best": np.dtype(float), "converged": np.dtype(bool)}
        shape = design.total, len(design.checkpoints)
        self.outputs = {name: np.zeros(shape, dtype) for name, dtype in dtypes.items()}
        self.done = np.zeros(design.total, bool)
        # By the first row of each wave that has begun: its step, and its trials.
        self.flying: dict[int, tuple[int, Trial]] = {}
        self._first_steps = self.team.first_steps(size(self.shapes.trial))
        equal = self.shapes.equal_at_first
        self._outlook = self.team.destination.outlook(design.checkpoints, equal)

    def waves(self) -> list[np.ndarray]:
        """The rows of each wave that is not finished."""
        waves = (self.own[i : i + self.width] for i in range(0, len(self.own), self.width))
        return [rows for rows in waves if not self.done[rows].all()]

    def fraction(self) -> float:
        flying = (
            sum(step for step, _ in self.flying.copy().values()) * self.width / self.design.steps
        )
        return min((self.done.sum() + flying) / len(self.own), 1.0) if len(self.own) else 1.0

    def run(self, tick: Callable[[], None]) -> dict[str, np.ndarray]:
        """Finish, and call `tick` several times a second meanwhile."""
        self.team.run(self._run_wave, self.waves(), tick)
        return executor.merge_hosts(self.outputs)

    def _run_wave(self, rows: np.ndarray, stop: threading.Event) -> None:
        design, setup, varying = self.design, self.cells.shared, (self.cells.varying,)
        # A short wave repeats its trials, so that all waves share one program.
        columns, index = self.cells.of_trials(design, np.resize(rows, self.width))
        first, length = int(rows[0]), self._first_steps
        step, trials = self.flying.get(first, (0, None))
        if trials is None:
            static = (*varying, design.steps, design.dtype)
            root = executor.gathered(design.root)
            trials = self.team.call(programs.begin, static, (setup, root), (columns, index))
        while step < design.steps:
            if stop.is_set():
                return
            low, high = np.searchsorted(design.checkpoints, [step, step + length], "right")
            high = min(high, low + _STOPS - 1)
            stops = [step, *design.checkpoints[low:high]]
            if high < len(design.checkpoints) and design.checkpoints[high] > step + length:
                stops.append(step + length)
            padded, began = np.resize(np.array(stops, np.int32), _STOPS + 1), time.monotonic()
            shared, fixed = (setup, padded, np.int32(len(stops) - 1)), (*varying, self._outlook)
            trials, shots = jax.block_until_ready(
                self.team.call(programs.advance, fixed, shared, (columns, trials))
            )
            growth = min(_SLICE / (time.monotonic() - began + 1e-9), _GROWTH)
            length = int((stops[-1] - step) * growth) + 1
            if step == 0:  # Later waves need not begin as cautiously.
                self._first_steps = length
            for name, shot in shots.items():
                self.outputs[name][rows, low:high] = np.asarray(shot)[: len(rows), : high - low]
            step = int(stops[-1])
            self.flying[first] = step, trials
        if setup.keeps_rows:
            with jax.enable_x64(True):
                points = setup, design.checkpoints.astype(np.int32)
                best = self.team.call(programs.conclude, varying, points, (columns, trials.history))
                for name, values in best.items():
                    self.outputs[name][rows] = np.asarray(values)[: len(rows)]
        self.done[rows] = True
        self.flying.pop(first, None)

    def saved(self) -> dict[str, Any]:
        """The progress so far. Threads go on meanwhile, so the outputs are copied last.

        They then hold at least what `flying` and `done` say has been computed.
        """
        flying = {first: [step, names.leaves(t)] for first, (step, t) in self.flying.copy().items()}
        done = self.done.copy()
        outputs = {name: a.copy() for name, a in self.outputs.items()}
        return {"width": self.width, "flying": flying, "done": done, "outputs": outputs}

    def restore(self, saved: dict[str, Any]) -> None:
        """Waves in flight start again if this machine cuts them differently."""
        self.done, self.outputs = saved["done"], saved["outputs"]
        if saved["width"] == self.width:
            self.flying = {
                first: (step, names.with_leaves(self.shapes.trial, jax.device_get(leaves)))
                for first, (step, leaves) in saved["flying"].items()
                if not self.done[first]
            }
