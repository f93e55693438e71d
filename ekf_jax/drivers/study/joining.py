"""Checks that studies are parts of a larger one, of more trials or learners, and makes that."""

import dataclasses
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ekf_jax.drivers.study import record, trial_numbers
from ekf_jax.drivers.study.grid import Axes
from ekf_jax.drivers.study.identity import DOUBTS, Settings, compare, compare_code, streams_of
from ekf_jax.drivers.study.repeats import Swept, compact
from ekf_jax.drivers.study.selection import CURVES, Curves, R, map_curves, repeated_along

_OWN = ("trials", "trial_ranges", "order")
# Studies of different learners must agree in these, and in their trials, streams and comparators.
_SHARED = ("key", "checkpoints", "dtype", "dim")
# These have an entry for each learner or for each axis.
_MERGED = ("learners", "code", "layout", "axes_taken", "chosen", "picked_on", "axes")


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


def joined(parts: Sequence[R]) -> R:
    """Join the parts that have the same learners by their trials, and then those side by side."""
    if not all("key" in part.settings for part in parts):
        raise ValueError("a study made inside jit, vmap or grad keeps no settings to be joined by")
    groups: list[list[R]] = []
    for part in parts:
        if same := [group for group in groups if group[0].ok.keys() & part.ok.keys()]:
            for other in same[1:]:  # Their learners differ, so they are refused below.
                groups.remove(other)
                same[0] += other
            same[0].append(part)
        else:
            groups.append([part])
    doubts: list[str] = []
    wholes = [_with_all_trials(group, doubts) for group in groups]
    whole = wholes[0] if len(wholes) == 1 else _with_all_learners(wholes, doubts)
    if doubts:
        warnings.warn(
            "it cannot be checked that these studies compute the same "
            f"({', '.join(dict.fromkeys(doubts))}): {DOUBTS}",
            stacklevel=3,
        )
    return whole


def _refuse_differences(different: Collection[str], hint: str = "") -> None:
    if different:
        raise ValueError(
            f"these studies have other settings (they differ in: "
            f"{', '.join(dict.fromkeys(different))}), so they are not parts of one{hint}"
        )


def _versions(parts: Sequence[Curves]) -> dict[str, str]:
    versions = [part.settings["versions"] for part in parts]
    return {
        name: ", ".join(sorted({v for of_part in versions for v in of_part[name].split(", ")}))
        for name in versions[0]
    }


def _with_all_trials(parts: Sequence[R], doubts: list[str]) -> R:
    """Join studies of the same learners, with the trials in the order of their numbers."""
    model = max((part.settings for part in parts), key=lambda s: ("streams" in s, "layout" in s))
    found = [compare(model, part.settings, _OWN) for part in parts if part.settings is not model]
    has_same_names = all(part.ok.keys() == parts[0].ok.keys() for part in parts)
    _refuse_differences(
        [key for comparison in found for key in comparison.different],
        "" if has_same_names else ". To add learners, run only those, under names of their own",
    )
    numbers = np.concatenate([trial_numbers.of(part.settings) for part in parts])
    unique, order, counts = np.unique(numbers, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise ValueError(
            f"the trials overlap: {trial_numbers.as_text(unique[counts > 1])} would count twice. "
            f"A study with first_trial={unique[-1] + 1} would go on from these"
        )
    doubts += [key for comparison in found for key in comparison.doubtful]
    settings = trial_numbers.put_into(model, unique) | {"versions": _versions(parts)}
    parts, axis = [_with_common_fields(part, parts) for part in parts], len(parts[0].axes)

    def whole(field: str, name: str, tree: Any) -> Any:
        # By label, since a record that has been saved has dicts in place of users' classes.
        trees = (
            compact(Swept(part.axes, model), name, getattr(part, field)[name]) for part in parts
        )
        by_label = [*map(record.labelled, trees)]
        arrays = {
            label: np.concatenate([a[label] for a in by_label], axis).take(order, axis)
            for label in by_label[0]
        }
        return record.relabelled(tree, arrays)

    return dataclasses.replace(parts[0], settings=settings, **map_curves(whole, parts[0]))


def _with_common_fields(result: Any, parts: Sequence[Any]) -> Any:
    """The result with NaN for diagnostics that only other parts have, and no loss unless all do.

    Up to release 0.3.0 there was no total loss, and a filter inside a wrapper had no m1 and m2.
    """
    diagnostics = {
        name: {
            key: np.nan * result.regret[name]
            for part in parts
            for key in part.diagnostics[name]
            if key not in found
        }
        | found
        for name, found in result.diagnostics.items()
    }
    loss = {name: a for name, a in result.loss.items() if all(name in part.loss for part in parts)}
    return dataclasses.replace(result, diagnostics=diagnostics, loss=loss)


def _all_axes(parts: Sequence[Curves]) -> Axes:
    axes: Axes = {}
    for axis, values in (item for part in parts for item in part.axes.items()):
        if axes.setdefault(axis, values) != values:
            raise ValueError(
                f"the axis {axis!r} has other values in these sweeps: join each one's best(), or "
                "give the axes different names"
            )
    return axes


def _on_all_axes(part: R, axes: Axes) -> R:
    if (streams := streams_of(part.settings)) is None:
        raise ValueError(
            "this sweep is from a release that did not note each cell's stream, so other learners "
            "cannot join it: run it again"
        )
    return repeated_along(
        dataclasses.replace(part, settings=part.settings | {"streams": streams}), axes
    )


def _compare_streams(ours: Any, theirs: Any) -> tuple[bool, bool]:
    """Whether two cells' streams are known to differ, and whether they are known to be the same."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return compare_code(ours, theirs)
    return ours != theirs, True


def _with_all_learners(parts: Sequence[R], doubts: list[str]) -> R:
    """Join studies of different learners on the same trials. The grid has the axes of them all."""
    axes = _all_axes(parts)
    parts = [_on_all_axes(part, axes) for part in parts]
    first, *others = all_settings = [part.settings for part in parts]
    # The words for a ball or a prior may leave out its number, which the digests have.
    keys = [
        *_SHARED,
        "comparators" if any("comparators" in s for s in all_settings) else "comparator",
    ]
    different = [key for key in keys for other in others if other.get(key) != first.get(key)]
    for other in others:
        for differs, is_same in map(_compare_streams, first["streams"], other["streams"]):
            different += ["stream"] * differs
            doubts += ["stream"] * (not is_same)
    _refuse_differences(different)
    numbers = dict.fromkeys(tuple(trial_numbers.of(settings)) for settings in all_settings)
    if len(numbers) > 1:
        texts = (trial_numbers.as_text(np.array(of_part)) for of_part in numbers)
        raise ValueError(
            "different learners can be joined only on the same trials, and these have trials "
            + " and trials ".join(texts)
        )
    curves = {
        field: {name: a for part in parts for name, a in getattr(part, field).items()}
        for field in CURVES
    }
    settings = _merged(all_settings) | {"versions": _versions(parts)}
    return dataclasses.replace(parts[0], settings=settings, **curves)


def _merged(parts: Sequence[Settings]) -> Settings:
    """The settings of studies of different learners, on one grid, as those of one study."""
    settings = {key: entry for part in reversed(parts) for key, entry in part.items()}

    def entries(key: str) -> list[Any]:
        return [part[key] for part in parts if key in part]

    for key in settings.keys() & _MERGED:
        settings[key] = {name: entry for of_part in entries(key) for name, entry in of_part.items()}
    for key in settings.keys() & {"stream_axes", "metrics"}:
        settings[key] = list(dict.fromkeys(name for names in entries(key) for name in names))
    if "selected" in settings:
        settings["selected"] = {
            axis: " or ".join(dict.fromkeys(s[axis] for s in entries("selected") if axis in s))
            for of_part in entries("selected")
            for axis in of_part
        }
    if "cells" in settings:
        settings["cells"] = [
            same[0] | {"recorded": {k: v for cell in same for k, v in cell["recorded"].items()}}
            for same in zip(*entries("cells"), strict=True)
        ]
    if any(watched != settings["diagnostics"] for watched in entries("diagnostics")):
        settings["diagnostics"] = entries("diagnostics")
    return settings
