"""Programs written for a release keep working."""

import io
import json
import pickle
from dataclasses import dataclass

import jax.numpy as jnp
import pytest

import ekf_jax as ej
from tests.released.interface import interface
from tests.support import FIXTURES, Descent, close, data


def broken(released, present, path=()):
    """What was released and is now gone or different. Anything optional may be added."""
    if not isinstance(released, dict):
        return [] if released == present else [path]
    faults = [(*path, name) for name in released.keys() - present.keys()]
    for name, value in present.items():
        if name in released:
            faults += broken(released[name], value, (*path, name))
        elif isinstance(value, list) and value[-1] == "required":
            faults.append((*path, name))
    return faults


@pytest.mark.parametrize("release", ["v1", "v2", "v3", "v4"])
def test_every_released_name_argument_and_flag_remains(release):
    released = json.loads((FIXTURES / f"interface-{release}.json").read_text("utf-8"))
    assert broken(released, interface()) == []


@pytest.mark.parametrize("release", ["v3", "v4"])
def test_every_class_and_function_is_found_where_a_pickle_names_it(release):
    places = json.loads((FIXTURES / f"pickled-places-{release}.json").read_text("utf-8"))
    assert len(places) > 140
    for place in places:
        assert callable(pickle.Unpickler(io.BytesIO()).find_class(*place.split(":"))), place


def test_the_comparison_sees_each_kind_of_break():
    old = {"f": {"a": ["KEYWORD_ONLY", None, "1"]}}
    assert broken(old, {"f": old["f"] | {"b": ["KEYWORD_ONLY", None, "2"]}, "g": {}}) == []
    assert broken(old, {}) == [("f",)]
    assert broken(old, {"f": {"a": ["KEYWORD_ONLY", None, "2"]}}) == [("f", "a")]
    assert broken(old, {"f": old["f"] | {"b": ["KEYWORD_ONLY", None, "required"]}}) == [("f", "b")]


@pytest.mark.parametrize("make", [ej.moment_matching, ej.iterated_ekf, ej.truncated_ekf])
def test_arguments_that_no_signature_shows(make):
    options = {"prior_mean": 1.0, "form": "low_rank", "rank": 1, "compensated": True}
    learner = make(2.0, forgetting=0.9, process_noise=0.1, family="logistic", **options)
    assert isinstance(learner, ej.Learner)
    law = {"features": "gaussian", "intercept": False, "correlation": 0.5}
    assert ej.streams.drifting([1], 0.1, **law).dim == ej.streams.switching([[1]], 2, **law).dim


def test_a_three_method_subclass_may_use_any_names_of_its_own():
    @dataclass
    class Own(ej.Learner):
        step: float
        start: float
        unused: int

        def init(self, dim):
            return {"w": jnp.full(dim, self.start)}

        def predict(self, state, x):
            return state["w"] @ x

        def update(self, state, x, y):
            return Descent(self.step).update(state, x, y)

    close(ej.run(Own(0.1, 0.0, 1), *data()).logits, ej.run(Descent(0.1), *data()).logits)
