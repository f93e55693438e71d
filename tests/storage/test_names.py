"""The table of saved names."""

import dataclasses
import importlib
import pkgutil

import jax
import numpy as np

import ekf_jax as ej
from ekf_jax.core.pytree import node
from ekf_jax.storage import names
from tests.support import FIXTURES

# Bases, and records that never leave a driver.
NEVER_SAVED = {"Bounded", "ChosenPaths", "Drawn", "Filter", "InCallersUnits", "Packed", "Setup"}
NEVER_SAVED |= {
    "ClassesInCallersUnits",
    "Estimate",
    "FirstOrder",
    "InBall",
    "KeyWords",
    "Metrics",
    "Pinned",
    "Policy",
    "Recorder",
    "Replayed",
    "Run",
    "SparseColumns",
    "StreamSource",
    "Stored",
    "TrialOutline",
    "Task",
    "Unlabelled",
    "Wrapper",
}


def test_the_table_has_every_class_with_every_field():
    found = {}
    for module in pkgutil.walk_packages(ej.__path__, "ekf_jax."):
        if module.name != "ekf_jax.__main__":
            for cls in vars(importlib.import_module(module.name)).values():
                if _is_node(cls):
                    found[cls] = {field.name for field in dataclasses.fields(cls)}
    assert {cls.__name__ for cls in found if not names.layout_of(cls)} == NEVER_SAVED
    for layout in names.LAYOUTS.values():
        assert found[pkgutil.resolve_name(layout.place)] == set(layout.fields.values())


def _is_node(cls):
    if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
        return False
    value = object.__new__(cls)
    vars(value).update({field.name: None for field in dataclasses.fields(cls)})
    return not jax.tree_util.all_leaves([value])


@node
class Moved:
    """`Iterate`, in another place, with a field renamed and the two swapped."""

    steps: int
    theta: np.ndarray


def test_a_class_can_move_and_change_its_fields(monkeypatch, tmp_path):
    old = ej.load(FIXTURES / "learners-v1.npz")["ogd"][1]
    layout = names.Layout("Iterate", f"{__name__}:Moved", {"theta": "theta", "memory": "steps"})
    with monkeypatch.context() as patch:
        patch.setitem(names.LAYOUTS, "Iterate", layout)
        patch.setitem(names._BY_PLACE, layout.place, layout)
        moved = ej.load(FIXTURES / "learners-v1.npz")["ogd"][1]
        assert (type(moved), moved.steps) == (Moved, old.memory)
        np.testing.assert_equal(*jax.device_get((names.leaves(moved), jax.tree.leaves(old))))
        ej.save(tmp_path / "file", moved)
    np.testing.assert_equal(*jax.device_get((vars(ej.load(tmp_path / "file")), vars(old))))
