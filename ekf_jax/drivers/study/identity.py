"""What makes two studies the same, so that one may resume or join the other, or share its hosts.

The library's learners and streams are known by their descriptions, which later releases keep.
Users' code is known by its digests. Only one installation's can be compared with each other.
"""

import functools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ekf_jax.drivers.study.cells import Cells
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.record import labelled
from ekf_jax.storage import names
from ekf_jax.storage.fingerprint import describe, digest
from ekf_jax.tracing import Pinned

Settings = dict[str, Any]

# Why `Comparison.doubtful` may not be empty.
DOUBTS = "another release made one of them, or your code calls back into Python"


@functools.cache
def _installation() -> str:
    """A label of this JAX and of the library's source.

    A trace holds their code too, and a checkout has no new version.
    """
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return f"jax {jax.__version__}, ekf_jax {digest(b''.join(map(Path.read_bytes, files)))}"


def _fingerprint(parts: Sequence[object], numbers: object) -> Settings | None:
    """Identify one part of a study in each group of cells; None if it has no users' code."""
    traces = [part.digest if isinstance(part, Pinned) else None for part in parts]
    if not any(traces):
        return None
    # A group without users' code has no trace, so its description must be among the numbers.
    return {
        "numbers": digest(json.dumps(describe(numbers)).encode()),
        "trace": digest(repr([trace and trace.text for trace in traces]).encode()),
        "is_complete": all(trace.is_complete for trace in traces if trace),
        "installation": _installation(),
    }


def _layout(groups: list[Cells]) -> Settings:
    """Which cells are in each group, and which of its numbers each column stands for.

    Files before format 3 lack it. `is_implied` says that their descriptions leave no other choice.
    """

    def has_one_reading(cells: Cells) -> bool:
        leaves = jax.tree.leaves(cells.shared)
        return all(
            sum(np.array_equal(a, column[0]) for a in leaves) == 1 for column in cells.columns
        )

    has_one_division = len(groups) == 1 or all(len(cells.numbers) == 1 for cells in groups)
    return {
        "cells": [describe(np.array(cells.numbers, "int64")) for cells in groups],
        "varying": [np.flatnonzero(cells.varying).tolist() for cells in groups],
        "is_implied": has_one_division and all(map(has_one_reading, groups)),
    }


def settings_of(learners: Mapping[str, list[Cells]], design: Design) -> Settings:
    """What is simulated, as JSON data. Options that are not in use leave no entry."""

    def one_or_all(parts: list[Any]) -> Any:
        return describe(parts[0] if len(parts) == 1 else parts)

    def numbers(part: object, pinned: object) -> object:
        return names.leaves(part) if isinstance(pinned, Pinned) else part

    settings: Settings = {"key": describe(design.root), "checkpoints": design.checkpoints.tolist()}
    settings["learners"], code, layout = {}, {}, {}
    for name, groups in learners.items():
        settings["learners"][name] = one_or_all([[c.shared.entry, c.columns] for c in groups])
        code[f"learners: {name}"] = _fingerprint(
            [cells.pinned.entry for cells in groups],
            [[numbers(c.shared.entry, c.pinned.entry), c.columns] for c in groups],
        )
        code[f"record: {name}"] = _fingerprint(
            [cells.pinned.recorder for cells in groups],
            [[(k, a.shape) for k, a in labelled(c.recorded_shapes).items()] for c in groups],
        )
        if sum(len(cells.numbers) for cells in groups) > 1:
            layout[name] = _layout(groups)
    # The first stream of each group. The numbers of the others are in the learners' columns.
    firsts = {cells.numbers[0]: cells for groups in learners.values() for cells in groups}
    streams = [(c.shared.source.packed, c.pinned.source.packed) for _, c in sorted(firsts.items())]
    settings["stream"] = one_or_all([packed.unpack() for packed, _ in streams])
    code["stream"] = _fingerprint([pinned for _, pinned in streams], [numbers(*s) for s in streams])
    code = {part: fingerprint for part, fingerprint in code.items() if fingerprint is not None}
    return settings | {
        key: entry for key, entry in {"code": code, "layout": layout}.items() if entry
    }


class Comparison(NamedTuple):
    """The names of the settings in which two studies may differ.

    Each learner has "learners: NAME", "record: NAME" and "grid: NAME".

    Attributes:
        different: Those that are known to differ.
        doubtful: Those that look the same, but of which not all can be compared.
    """

    different: list[str]
    doubtful: list[str]


def compare(ours: Settings, theirs: Settings, ignored: Sequence[str] = ()) -> Comparison:
    """Compare two studies' settings.

    Unless "order" is ignored, the learners must come in one order.
    """

    def parts(settings: Settings) -> dict[str, str]:
        flat = {f"learners: {name}": part for name, part in settings["learners"].items()}
        flat |= {key: None for key in settings.get("code", {}) if key.startswith("record")}
        left_out = ("learners", "code", "layout", "versions", *ignored)
        flat |= {key: part for key, part in settings.items() if key not in left_out}
        return {key: json.dumps(part) for key, part in flat.items()}

    found, described = Comparison([], []), (parts(ours), parts(theirs))
    for key in described[0] | described[1]:
        one, other = (settings.get("code", {}).get(key) for settings in (ours, theirs))
        if one is None or other is None:
            differs, is_certain = described[0].get(key) != described[1].get(key), one == other
        else:
            is_same = one["trace"] == other["trace"]
            is_edited = not is_same and one["installation"] == other["installation"]
            differs = is_edited or one["numbers"] != other["numbers"]
            is_certain = is_same and one["is_complete"]
        if differs or not is_certain:
            (found.different if differs else found.doubtful).append(key)
    for name in ours["learners"]:
        match [
            settings["layout"][name]
            for settings in (ours, theirs)
            if name in settings.get("layout", ())
        ]:
            case [first, second] if first != second and not found.different:
                found.different.append(f"grid: {name}")
            case [only] if not only["is_implied"]:
                found.doubtful.append(f"grid: {name}")
    is_in_order = "order" in ignored or list(ours["learners"]) == list(theirs["learners"])
    if not found.different and not is_in_order:
        found.different.append("the order of the learners")
    return found
