"""Checkpoint files, from which an interrupted study goes on."""

import json
import shutil
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ekf_jax.drivers.study.identity import PARTS_OF_A_LEARNER, Settings, compare
from ekf_jax.drivers.study.job import Job
from ekf_jax.storage import archive, version1, version2, version3
from ekf_jax.storage.atomic import PathLike

_INTERVAL = 2.0
# Saving takes at most this share of the time.
_SHARE = 0.02
# Trials are repeated up to the first checkpoint from this step on. Much later, another compiler's
# rounding may have grown as large as the effect of an edit.
_REPEATED_STEPS = 256
# Even so early, rounding can send a few trials another way.
_MAY_DIFFER = 0.1
# A wave of trials is repeated, or this many if that is more.
_FEWEST = 16
# That release kept no total loss, and no constants for a filter inside a wrapper.
_LACKING_IN_0_3_0 = ("loss", "m1", "m2")


def _repeats(job: Job, saved: dict[str, Any]) -> bool | None:
    """Whether some of the saved trials come out the same again; None if none got far enough."""
    design = job.design
    last = int(np.searchsorted(design.checkpoints, min(_REPEATED_STEPS, design.steps)))
    until, has_arrived = int(design.checkpoints[last]), saved["done"].copy()
    for first, (step, _) in saved["flying"].items():
        has_arrived[first : first + saved["width"]] |= step >= until
    if not len(rows := job.own[has_arrived[job.own]]):
        return None
    # Evenly spaced, so that they come from all the cells of a sweep.
    rows = np.unique(rows[np.linspace(0, len(rows) - 1, max(job.width, _FEWEST)).astype(int)])
    for first in range(0, len(rows), job.width):
        job.advance(rows[first : first + job.width], until, threading.Event())
    tolerance, agrees = np.finfo(design.dtype).eps ** 0.4, np.ones(len(rows), bool)
    for name in job.shapes.snapshot.keys() - {"rounding"}:
        if name not in saved["outputs"]:
            if name in _LACKING_IN_0_3_0:
                continue
            return False
        ours, theirs = (
            outputs[name][rows, : last + 1] for outputs in (job.outputs, saved["outputs"])
        )
        is_close = np.isclose(ours, theirs, tolerance, tolerance, equal_nan=True)
        is_close |= np.isnan(theirs) & (name in _LACKING_IN_0_3_0)
        agrees &= is_close.all(tuple(range(1, is_close.ndim)))
    return bool(agrees.mean() >= 1 - _MAY_DIFFER)


class Checkpoint:
    """The progress of some jobs, tied to a file if there is one. Each host has its own file.

    A job that does not fit the file's is replaced, in the caller's list, by one that does.
    """

    def __init__(
        self, path: PathLike | None, settings: Settings, jobs: dict[str, list[Job]]
    ) -> None:
        self._groups = jobs
        self._due = time.monotonic() + _INTERVAL
        self._path = None if path is None else Path(path)
        if self._path is None:
            return
        if jax.process_count() > 1:
            self._path = Path(f"{self._path}.{jax.process_index()}-of-{jax.process_count()}")
        self._settings = json.loads(json.dumps(settings))
        if self._path.exists():
            self._restore(archive.load(self._path))
        else:
            self.save()  # A path that cannot be written fails now, and not after the work.

    @property
    def _jobs(self) -> list[tuple[str, Job]]:
        return [(name, job) for name, group in self._groups.items() for job in group]

    def _fit_jobs_to(self, saved: list[dict[str, Any]]) -> None:
        """Release 0.3.0 also ran a learner along the axes that it does not take."""
        if len(self._jobs) != len(saved):
            raise self._refusal(["the structure of the cells"])
        for (name, job), progress in zip(self._jobs, saved, strict=True):
            if (trials := len(progress["done"])) == len(job.done):
                continue
            if trials != len(job.cells.numbers) * job.design.trials:
                raise self._refusal([f"the axes taken by {name or 'the stream'}"])
            group = self._groups[name]
            group[group.index(job)] = Job(job.cells, job.design, runs_repeats=True)

    def _refusal(self, parts: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path} comes from other settings (they differ in: "
            f"{', '.join(parts)}). Use those settings, or another path"
        )

    def _restore(self, saved: Any) -> None:
        if not isinstance(saved, dict) or saved.get("kind") != "checkpoint":
            raise archive.FormatError(f"{self._path} is not a study's checkpoint")
        theirs, ours = saved["settings"], self._settings["learners"]
        outdated = {}  # With the format that they are from.
        for name, old in theirs["learners"].items():
            if name in ours and version1.describes_old_auto(old):
                outdated[name] = 1
            elif version2.describes_old_classes(old, ours.get(name)):
                outdated[name] = 2
            elif version3.MARK not in saved and version3.describes_a_corrected_learner(old):
                outdated[name] = 3
        theirs["learners"] |= {name: ours[name] for name in outdated if outdated[name] < 3}
        different, doubtful = compare(self._settings, theirs)
        if different:
            raise self._refusal(different)
        self._fit_jobs_to(saved["jobs"])
        lost = []
        for (name, job), progress in zip(self._jobs, saved["jobs"], strict=True):
            about_this_job = ["stream", *(f"{part}: {name}" for part in PARTS_OF_A_LEARNER)]
            doubts = [part for part in doubtful if part in about_this_job]
            if name in outdated:
                lost += [name] if progress["done"].any() or progress["flying"] else []
                continue
            is_same = _repeats(job, progress) if doubts else True
            if is_same is False:
                raise self._refusal([f"what is computed by {' or '.join(doubts)}"])
            # Trials too short to check start again, unless the file only lacks the grid's layout.
            if is_same or doubts == [f"grid: {name}"]:
                job.restore(progress)
        if lost:
            copy = shutil.copy(str(self._path), f"{self._path}.format-{outdated[lost[0]]}")
            changed = "ej.averaged or ej.auto" if outdated[lost[0]] == 3 else "ej.auto"
            warnings.warn(
                f"the saved trials of {', '.join(map(repr, lost))} come from an earlier {changed}, "
                f"which gave other numbers, so they start again. The old checkpoint is now {copy}",
                stacklevel=1,
            )

    def save(self) -> None:
        if self._path is not None:
            began, jobs = time.monotonic(), [job.saved() for _, job in self._jobs]
            saved = {"kind": "checkpoint", "settings": self._settings, "jobs": jobs}
            archive.save(self._path, saved | {version3.MARK: True})
            self._due = time.monotonic() + max(_INTERVAL, (time.monotonic() - began) / _SHARE)

    def save_if_due(self) -> None:
        if time.monotonic() > self._due:
            self.save()
