"""Runs a study's waves on threads, devices and hosts, in slices of time that can be resumed."""

import concurrent.futures
import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced, size
from ekf_jax.drivers import plan
from ekf_jax.drivers.plan import Cells
from ekf_jax.xla import devices, layout

# A call stops at up to this many checkpoints, so that its program does not depend on their number.
_STOPS = 64
# Seconds for a call: short enough for Ctrl-C and the progress bar. Slices change no result.
_SLICE = 0.3
_FIRST_SLICE_WORK = 4e8


@dataclasses.dataclass(frozen=True)
class Extent:
    """The size and the randomness of a study."""

    root: Any
    cells: int
    trials: int
    checkpoints: np.ndarray
    dtype: Any
    fast: bool

    @property
    def steps(self) -> int:
        return int(self.checkpoints[-1])

    @property
    def total(self) -> int:
        return self.cells * self.trials


class Job:
    """All the trials of one learner. Outputs have a row for each trial of each cell in turn."""

    def __init__(self, cells: Cells, extent: Extent) -> None:
        self.cells, self.extent, self.devices = cells, extent, devices.local_devices()
        hosts = jax.process_count()
        self.owner = np.arange(extent.total) * hosts // extent.total
        self.own = np.flatnonzero(self.owner == jax.process_index())
        most, cores = -(-extent.total // hosts), devices.cores()
        self.shapes = plan.survey(cells.shared, extent.steps, extent.dtype, -(-most // cores))
        self.plan = plan.make_plan(
            self.shapes, most, extent.steps, self.devices, cores, fast=extent.fast
        )
        self.width = self.plan.share * len(self.devices)
        dtypes = {name: a.dtype for name, a in self.shapes.snapshot.items()}
        if cells.shared.keeps_rows:
            dtypes |= {"best": np.dtype(float), "converged": np.dtype(bool)}
        shape = extent.total, len(extent.checkpoints)
        self.outputs = {name: np.zeros(shape, dtype) for name, dtype in dtypes.items()}
        self.done = np.zeros(extent.total, bool)
        self.flying: dict[int, tuple[int, Any]] = {}  # A wave's first row: its step and its trials.
        self._slice = max(int(_FIRST_SLICE_WORK / (self.plan.share * size(self.shapes.trial))), 1)

    def waves(self) -> list[np.ndarray]:
        """The rows of each wave that is not finished."""
        waves = (self.own[i : i + self.width] for i in range(0, len(self.own), self.width))
        return [rows for rows in waves if not self.done[rows].all()]

    def fraction(self) -> float:
        flying = (
            sum(step for step, _ in self.flying.copy().values()) * self.width / self.extent.steps
        )
        return min((self.done.sum() + flying) / len(self.own), 1.0) if len(self.own) else 1.0

    def _program(self, function: Callable[..., Any], *static: Any) -> Any:
        return devices.over_devices(self.devices, function, self.cells.varying, *static)

    def run_wave(self, rows: np.ndarray, stop: threading.Event) -> None:
        extent, setup, first = self.extent, self.cells.shared, int(rows[0])
        cell, index = np.divmod(np.resize(rows, self.width), extent.trials)
        columns = [column[cell] for column in self.cells.columns]
        step, trials = self.flying.get(first, (0, None))
        if trials is None:
            begin = self._program(plan.begin, extent.steps, extent.dtype)
            trials = begin((setup, extent.root), (columns, index.astype(np.int32)))
        advance, length = self._program(plan.advance, self.plan.layout), self._slice
        while step < extent.steps:
            if stop.is_set():
                return
            low, high = np.searchsorted(extent.checkpoints, [step, step + length], "right")
            high = min(high, low + _STOPS - 1)
            stops = [step, *extent.checkpoints[low:high]]
            if high < len(extent.checkpoints) and extent.checkpoints[high] > step + length:
                stops.append(step + length)
            padded, began = np.resize(np.array(stops, np.int32), _STOPS + 1), time.monotonic()
            trials, shots = jax.block_until_ready(
                advance((setup, padded, np.int32(len(stops) - 1)), (columns, trials))
            )
            length = int(length * min(_SLICE / (time.monotonic() - began + 1e-9), 8)) + 1
            for name, shot in shots.items():
                self.outputs[name][rows, low:high] = np.asarray(shot)[: len(rows), : high - low]
            step = int(stops[-1])
            self.flying[first] = step, trials
        if setup.keeps_rows:
            with jax.enable_x64(True):
                shared = setup, extent.checkpoints.astype(np.int32)
                best = self._program(plan.conclude)(shared, (columns, trials.history))
                for name, values in best.items():
                    self.outputs[name][rows] = np.asarray(values)[: len(rows)]
        self.done[rows] = True
        self.flying.pop(first, None)

    def saved(self) -> dict[str, Any]:
        """The progress so far. Outputs are copied last, so they cover all that is claimed."""
        flying = {
            first: [step, jax.tree.leaves(t)] for first, (step, t) in self.flying.copy().items()
        }
        done = self.done.copy()
        outputs = {name: a.copy() for name, a in self.outputs.items()}
        return {"width": self.width, "flying": flying, "done": done, "outputs": outputs}

    def restore(self, saved: dict[str, Any]) -> None:
        """Waves in flight start again if this machine cuts them differently."""
        self.done, self.outputs = saved["done"], saved["outputs"]
        if saved["width"] == self.width:
            tree = jax.tree.structure(self.shapes.trial)
            self.flying = {
                first: (step, jax.tree.unflatten(tree, jax.device_get(leaves)))
                for first, (step, leaves) in saved["flying"].items()
                if not self.done[first]
            }


def run_job(job: Job, tick: Callable[[], None]) -> dict[str, np.ndarray]:
    """Finish a job, and call `tick` several times a second meanwhile."""
    stop = threading.Event()
    # One spare thread keeps the cores busy while another is in Python.
    with devices.in_threads(
        lambda rows: job.run_wave(rows, stop), job.waves(), job.plan.threads + 1, stop
    ) as waves:
        pending = set(waves)
        while pending:
            finished, pending = concurrent.futures.wait(
                pending, 0.1, concurrent.futures.FIRST_EXCEPTION
            )
            for wave in finished:
                wave.result()
            tick()
    return devices.merge_hosts(job.outputs, job.owner)


def run_traced(cells: Cells, extent: Extent) -> dict[str, Any]:
    """The same outputs from one program, for a study inside the caller's `jit`."""
    setup, varying = cells.shared, cells.varying
    cell, index = np.divmod(np.arange(extent.total, dtype=np.int32), extent.trials)
    columns, stops = (
        [column[cell] for column in cells.columns],
        jnp.asarray([0, *extent.checkpoints], jnp.int32),
    )
    trials = plan.begin(varying, extent.steps, extent.dtype, (setup, extent.root), (columns, index))

    def advance(chosen: layout.Layout) -> Callable[[], Any]:
        return lambda: plan.advance(
            varying, chosen, (setup, stops, jnp.int32(len(stops) - 1)), (columns, trials)
        )

    if extent.fast and not is_traced(setup):
        chosen = plan.survey(setup, extent.steps, extent.dtype, extent.total).layout
        trials, outputs = lax.platform_dependent(cpu=advance(chosen), default=advance(layout.PLAIN))
    else:
        trials, outputs = advance(layout.PLAIN)()
    if setup.keeps_rows:
        outputs |= plan.conclude(varying, (setup, stops[1:]), (columns, trials.history))
    return outputs


def refuse_if_too_large(extent: Extent, learners: int) -> None:
    needed = 64.0 * learners * extent.total * (len(extent.checkpoints) + 1)
    checks.fits_in_memory("the results", needed, "use fewer trials or checkpoints")
