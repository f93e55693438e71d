"""Which trials a study has. Its settings hold their numbers as runs."""

from typing import Any

import numpy as np


def of(settings: dict[str, Any]) -> np.ndarray:
    ranges = settings.get("trial_ranges", [[0, settings["trials"]]])
    return np.concatenate([np.arange(*bounds) for bounds in ranges])


def _ranges(numbers: np.ndarray) -> list[list[int]]:
    """Sorted numbers as runs: each one's first, and one past its last."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [[int(run[0]), int(run[-1]) + 1] for run in runs]


def put_into(settings: dict[str, Any], numbers: np.ndarray) -> dict[str, Any]:
    """The settings with the trials of these sorted numbers."""
    settings = {key: part for key, part in settings.items() if key != "trial_ranges"}
    settings["trials"] = len(numbers)
    return (
        settings | {"trial_ranges": _ranges(numbers)} if numbers[-1] >= len(numbers) else settings
    )


def as_text(numbers: np.ndarray) -> str:
    runs = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in _ranges(numbers)]
    return ", ".join(runs if len(runs) <= 4 else [*runs[:2], "…", runs[-1]])
