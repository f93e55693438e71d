"""Whether studies are parts of one larger study, and the settings of that one."""

import warnings
from collections.abc import Sequence

import numpy as np

from ekf_jax.drivers.study.identity import DOUBTS, Settings, compare

_OWN = ("trials", "trial_ranges", "order")


def trial_numbers(settings: Settings) -> np.ndarray:
    ranges = settings.get("trial_ranges", [[0, settings["trials"]]])
    return np.concatenate([np.arange(*bounds) for bounds in ranges])


def _ranges(numbers: np.ndarray) -> list[list[int]]:
    """Sorted numbers as runs: each one's first, and one past its last."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [[int(run[0]), int(run[-1]) + 1] for run in runs]


def as_text(numbers: np.ndarray) -> str:
    runs = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in _ranges(numbers)]
    return ", ".join(runs if len(runs) <= 4 else [*runs[:2], "…", runs[-1]])


def check_hosts(hosts: Sequence[Settings]) -> None:
    """Raise unless all the hosts were asked for the same study. Each comes to the same verdict."""
    for host, settings in enumerate(hosts[1:], 1):
        different, doubtful = compare(hosts[0], settings)
        if different:
            raise ValueError(
                f"hosts 0 and {host} were given other studies (they differ in: "
                f"{', '.join(different)}). All hosts must run the same call, and share its trials"
            )
        if doubtful:
            warnings.warn(
                f"it cannot be checked that hosts 0 and {host} compute the same "
                f"({', '.join(doubtful)}): {DOUBTS}",
                stacklevel=4,
            )


def joined(parts: Sequence[Settings]) -> tuple[Settings, np.ndarray]:
    """The whole study's settings, and the order that sorts the parts' trials by their numbers."""
    if not all("key" in settings for settings in parts):
        raise ValueError("a study made inside jit, vmap or grad keeps no settings to be joined by")
    model = max(parts, key=lambda settings: "layout" in settings)  # One that says all.
    found = [compare(model, settings, _OWN) for settings in parts if settings is not model]
    if different := dict.fromkeys(key for comparison in found for key in comparison.different):
        raise ValueError(
            f"these studies have other settings (they differ in: {', '.join(different)}), "
            "so they are not parts of one"
        )
    numbers = np.concatenate([*map(trial_numbers, parts)])
    unique, order, counts = np.unique(numbers, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise ValueError(
            f"the trials overlap: {as_text(unique[counts > 1])} would count twice. "
            f"A study with first_trial={unique[-1] + 1} would go on from these"
        )
    if doubtful := dict.fromkeys(key for comparison in found for key in comparison.doubtful):
        warnings.warn(
            f"it cannot be checked that these studies compute the same ({', '.join(doubtful)}): "
            f"{DOUBTS}",
            stacklevel=3,
        )
    settings = {key: part for key, part in model.items() if key != "trial_ranges"}
    settings["trials"] = len(unique)
    if unique[-1] >= len(unique):
        settings["trial_ranges"] = _ranges(unique)
    settings["versions"] = {
        name: ", ".join(sorted({v for part in parts for v in part["versions"][name].split(", ")}))
        for name in parts[0]["versions"]
    }
    return settings, order
