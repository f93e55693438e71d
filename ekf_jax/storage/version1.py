"""The migration from format 1, where `ej.auto` was a mixture whose members each had their columns.

It builds its results by their saved names, and its constants are those of format 2.
"""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ekf_jax.core.packed import Packed, pack
from ekf_jax.core.pytree import node, static
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.storage import names

# A sample of this many first values is full, and after this many rows no origin moves.
_ROOM, _SETTLING_ROWS = 12, 16


@node
class ScaleFree:
    variance: Array
    fading: Array | None
    compensated: bool = static()


@node
class Columns:
    origin: Array
    unit: Array
    last: Array
    mean: Array
    spread: Array
    changes: Array
    count: Array


@node
class ScaleFreeState:
    filter: Gaussian
    columns: Columns
    precision: Array


@node
class PerClass:
    classes: Any


def name_of(value: object) -> str | None:
    layout = names.layout_of(type(value))
    return layout and layout.name


def build(name: str, *parts: Any) -> Any:
    layout = names.LAYOUTS[name]
    fields = (field for field in layout.fields if field not in layout.added)
    return layout.build(dict(zip(fields, parts, strict=True)))


def _first_along(axis: int, tree: Any) -> Any:
    return jax.tree.map(lambda a: a[(slice(None),) * axis + (0,)], tree)


def _columns(old: Columns) -> Any:
    """Upgrade the columns' statistics.

    The frames stay as they are. Only a column that has never varied still takes first values.
    """
    xp: Any = old.origin.__array_namespace__()  # NumPy's, where float64 is not enabled.
    count = xp.where(old.count > 0, xp.maximum(old.count, _SETTLING_ROWS), old.count)
    zeros = xp.zeros_like(old.origin)
    held = xp.where(old.unit != 0, zeros + _ROOM, zeros + xp.minimum(count, 2)[..., None])
    first = build("FirstValues", xp.stack([old.origin] * _ROOM, -2), held, old.origin, zeros)
    kept = old.origin, old.unit, old.last, old.mean, old.spread, old.changes
    return build("AutoColumns", *kept, count, old.origin, first)


def upgraded(value: Any) -> Any:
    """Upgrade a value whose parts have been upgraded already."""
    name = name_of(value)
    if name == "Mixture" and isinstance(old := value.members, ScaleFree):
        wary = (abs(old.variance - 0.05) < 0.01) | (abs(old.variance - 1.25) < 0.01)
        if old.fading is not None:
            wary |= (old.fading > 0) & (old.variance < 1)
        members = build("MemberSettings", old.variance, old.fading, wary, old.compensated)
        return build("Auto", members, value.weights, value.switching)
    if name == "MixtureState" and isinstance(state := value.members, ScaleFreeState):
        # With its guards off, a member predicts as it did.
        off = value.log_weights.__array_namespace__().zeros(value.log_weights.shape, bool)
        members = build("Member", state.filter, state.precision, off, off)
        columns = _columns(_first_along(off.ndim - 1, state.columns))
        return build("AutoState", value.log_weights, members, columns)
    if isinstance(value, PerClass):
        each = value.classes
        columns = _first_along(each.log_weights.ndim - 2, each.columns)
        return build("AutoClasses", each.log_weights, each.members, columns)
    return value


def replace_parts(replace: Callable[[Any], Any], kinds: tuple[str, ...], tree: Any) -> Any:
    """The tree with `replace` applied to its outermost parts of these saved names."""
    if isinstance(tree, Packed):
        return pack(replace_parts(replace, kinds, tree.unpack()))
    return jax.tree.map(
        lambda part: replace(part) if name_of(part) in kinds else part,
        tree,
        is_leaf=lambda part: name_of(part) in kinds,
    )


def upgraded_throughout(tree: Any) -> Any:
    """Upgrade every part of a tree."""

    def from_inside_out(part: Any) -> Any:
        layout = names.LAYOUTS[name_of(part) or ""]
        parts = {name: upgraded_throughout(p) for name, p in layout.parts(part).items()}
        return upgraded(layout.build(parts))

    return replace_parts(from_inside_out, ("Mixture", "MixtureState", "PerClass"), tree)


def in_old_shapes(tree: Any) -> Any:
    """A tree that is built as this one was in format 1, to receive a saved list of arrays."""

    def old(part: Any) -> Any:
        members = part.members
        if name_of(part) == "Auto":
            members = ScaleFree(members.variance, members.fading, members.compensated)
            return build("Mixture", members, part.weights, part.switching, build("Logistic"), True)
        rows = np.zeros(members.precision.shape)[..., 1:]
        columns: Any = (*[rows] * 6, rows[..., 0])
        members = ScaleFreeState(members.filter, Columns(*columns), members.precision)
        state = build("MixtureState", part.log_weights, members, True)
        return PerClass(state) if name_of(part) == "AutoClasses" else state

    return replace_parts(old, ("Auto", "AutoState", "AutoClasses"), tree)


def describes_old_auto(description: object) -> bool:
    """Whether a learner in a checkpoint's settings is, or holds, the `ej.auto` of format 1."""
    return '"type": "ScaleFree"' in json.dumps(description)
