"""Checkpoint files, from which an interrupted study goes on."""

import json
import shutil
import time
import warnings
from pathlib import Path
from typing import Any

import jax

from ekf_jax.drivers.study.job import Job
from ekf_jax.storage import archive, version1
from ekf_jax.storage.atomic import PathLike

_INTERVAL = 2.0
# Saving takes at most this share of the time.
_SHARE = 0.02


class Checkpoint:
    """The progress of some jobs, tied to a file if there is one. Each host has its own file."""

    def __init__(self, path: PathLike | None, settings: dict[str, Any], jobs: list[Job]) -> None:
        self._jobs, self._due = jobs, time.monotonic() + _INTERVAL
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

    def _restore(self, saved: Any) -> None:
        if not isinstance(saved, dict) or saved.get("kind") != "checkpoint":
            raise archive.FormatError(f"{self._path} is not a study's checkpoint")
        theirs, ours = saved["settings"], self._settings["learners"]
        outdated = [n for n in ours if version1.describes_old_auto(theirs["learners"].get(n))]
        theirs["learners"] |= {name: ours[name] for name in outdated}
        if other := [
            k for k, v in self._settings.items() if json.dumps(v) != json.dumps(theirs.get(k))
        ]:
            raise ValueError(
                f"the checkpoint {self._path} comes from other settings (they differ in: "
                f"{', '.join(other)}). Use those settings, or another path"
            )
        lost = []
        for name, job, progress in zip(ours, self._jobs, saved["jobs"], strict=True):
            if name not in outdated:
                job.restore(progress)
            elif progress["done"].any() or progress["flying"]:
                lost.append(name)
        if lost:
            copy = shutil.copy(str(self._path), f"{self._path}.format-1")
            warnings.warn(
                f"the saved trials of {', '.join(map(repr, lost))} come from an earlier ej.auto, "
                f"which gave other numbers, so they start again. The old checkpoint is now {copy}",
                stacklevel=1,
            )

    def save(self) -> None:
        if self._path is not None:
            began, jobs = time.monotonic(), [job.saved() for job in self._jobs]
            archive.save(
                self._path, {"kind": "checkpoint", "settings": self._settings, "jobs": jobs}
            )
            self._due = time.monotonic() + max(_INTERVAL, (time.monotonic() - began) / _SHARE)

    def save_if_due(self) -> None:
        if time.monotonic() > self._due:
            self.save()
