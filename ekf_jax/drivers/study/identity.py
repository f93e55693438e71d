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

from ekf_jax.core.packed import pack
from ekf_jax.drivers.study import comparators
from ekf_jax.drivers.study.cells import Cells
from ekf_jax.drivers.study.grid import Grid
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.record import labelled
from ekf_jax.storage import names
from ekf_jax.storage.fingerprint import describe, digest
from ekf_jax.tracing import Pinned

Settings = dict[str, Any]

# Why `Comparison.doubtful` may not be empty.
DOUBTS = "another release made one of them, or your code calls back into Python"
# Each learner's settings that a `Comparison` names, as in "record: NAME".
PARTS_OF_A_LEARNER = ("learners", "record", "metrics", "grid")
# These follow from other settings, and earlier releases lack them.
_DERIVED = ("axes_taken", "stream_axes", "streams", "metrics")


@functools.cache
def _installation() -> str:
    """A label of this JAX and of the library's source.

    A trace holds their code too, and a checkout has no new version.
    """
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return f"jax {jax.__version__}, ekf_jax {digest(b''.join(map(Path.read_bytes, files)))}"


def _digest_of(value: object) -> str:
    return digest(json.dumps(describe(value)).encode())


def _fingerprint(parts: Sequence[object], numbers: object) -> Settings | None:
    """Identify one part of a study in each group of cells; None if it has no users' code."""
    traces = [part.digest if isinstance(part, Pinned) else None for part in parts]
    if not any(traces):
        return None
    # A group without users' code has no trace, so its description must be among the numbers.
    return {
        "numbers": _digest_of(numbers),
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


def _numbers(part: object, pinned: object) -> object:
    return names.leaves(part) if isinstance(pinned, Pinned) else part


def _streams(groups: list[Cells], grid: Grid) -> list[object]:
    """Identify each cell's stream, whatever the learners, of one of which these are the groups."""
    found: dict[int, object] = {}
    for cells in groups:
        pinned = cells.pinned.source.packed
        for stream in (grid.streams[number] for number in cells.numbers):
            if id(stream) not in found:
                fingerprint = _fingerprint([pinned], [_numbers(pack(stream), pinned)])
                found[id(stream)] = fingerprint or _digest_of(stream)
    return [found[id(stream)] for stream in grid.streams]


def streams_of(settings: Settings) -> list[Any] | None:
    """What identifies each cell's stream; None for a sweep of release 0.3.0 or before."""
    if "streams" in settings or settings["axes"]:
        return settings.get("streams")
    return [settings.get("code", {}).get("stream") or _digest_of(settings["stream"])]


def settings_of(learners: Mapping[str, list[Cells]], grid: Grid, design: Design) -> Settings:
    """What is simulated, as JSON data. Options that are not in use leave no entry."""

    def one_or_all(parts: list[Any]) -> Any:
        return describe(parts[0] if len(parts) == 1 else parts)

    settings: Settings = {"key": describe(design.root), "checkpoints": design.checkpoints.tolist()}
    settings["learners"], code, layout = {}, {}, {}
    for name, groups in learners.items():
        settings["learners"][name] = one_or_all([[c.shared.entry, c.columns] for c in groups])
        code[f"learners: {name}"] = _fingerprint(
            [cells.pinned.entry for cells in groups],
            [[_numbers(c.shared.entry, c.pinned.entry), c.columns] for c in groups],
        )
        code[f"record: {name}"] = _fingerprint(
            [cells.pinned.recorder for cells in groups],
            [[(k, a.shape) for k, a in labelled(c.recorded_shapes).items()] for c in groups],
        )
        code[f"metrics: {name}"] = _fingerprint(
            [cells.pinned.metrics for cells in groups],
            [[*map(sorted, cells.metric_shapes)] for cells in groups],
        )
        if sum(len(cells.numbers) for cells in groups) > 1:
            layout[name] = _layout(groups)
    # The first stream of each group. The numbers of the others are in the learners' columns.
    firsts = {cells.numbers[0]: cells for groups in learners.values() for cells in groups}
    streams = [(c.shared.source.packed, c.pinned.source.packed) for _, c in sorted(firsts.items())]
    settings["stream"] = one_or_all([packed.unpack() for packed, _ in streams])
    code["stream"] = _fingerprint(
        [pinned for _, pinned in streams], [_numbers(*s) for s in streams]
    )
    if grid.axes:
        settings["streams"] = _streams(next(iter(learners.values())), grid)
    limits = {id(request): comparators.checked(request) for request in grid.comparators}
    if jax.tree.leaves(limits):
        digests = {key: _digest_of(comparator) for key, comparator in limits.items()}
        settings["comparators"] = [digests[id(request)] for request in grid.comparators]
    code = {part: fingerprint for part, fingerprint in code.items() if fingerprint is not None}
    return settings | {
        key: entry for key, entry in {"code": code, "layout": layout}.items() if entry
    }


class Comparison(NamedTuple):
    """The names of the settings in which two studies may differ.

    Each learner has a name for each of `PARTS_OF_A_LEARNER`.

    Attributes:
        different: Those that are known to differ.
        doubtful: Those that look the same, but of which not all can be compared.
    """

    different: list[str]
    doubtful: list[str]


def compare_code(one: Settings, other: Settings) -> tuple[bool, bool]:
    """Whether two fingerprints are known to differ, and whether they are known to be the same."""
    is_same = one["trace"] == other["trace"]
    is_edited = not is_same and one["installation"] == other["installation"]
    return is_edited or one["numbers"] != other["numbers"], is_same and one["is_complete"]


def compare(ours: Settings, theirs: Settings, ignored: Sequence[str] = ()) -> Comparison:
    """Compare two studies' settings.

    Unless "order" is ignored, the learners must come in one order.
    """

    def parts(settings: Settings) -> dict[str, str]:
        flat = {f"learners: {name}": part for name, part in settings["learners"].items()}
        code = settings.get("code", {})
        flat |= {key: None for key in code if key.startswith(("record", "metrics"))}
        left_out = ("learners", "code", "layout", "versions", *_DERIVED, *ignored)
        flat |= {key: part for key, part in settings.items() if key not in left_out}
        return {key: json.dumps(part) for key, part in flat.items()}

    found, described = Comparison([], []), (parts(ours), parts(theirs))
    for key in described[0] | described[1]:
        one, other = (settings.get("code", {}).get(key) for settings in (ours, theirs))
        if one is None or other is None:
            differs, is_certain = described[0].get(key) != described[1].get(key), one == other
        else:
            differs, is_certain = compare_code(one, other)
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
