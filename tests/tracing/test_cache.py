"""The one cache of programs is bounded."""

import gc

import jax
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax.tracing import cache
from tests.support import compilations, data, study

pytestmark = pytest.mark.default_jax
X, y = data(9)


def single_step(learner):
    learner.update(learner.init(3), X[0], y[0])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "call",
    [
        single_step,
        lambda learner: ej.run(learner, X, y),
        lambda learner: study(learner=learner, trials=1),
        lambda learner: jax.jvp(lambda X: ej.run(learner, X, y).logits, (X,), (X,)),
    ],
)
def test_the_programs_of_earlier_optimisers_are_freed(call, monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 3)
    monkeypatch.setattr(cache, "_entries", {})

    def programs_after(*rates):
        for rate in rates:
            call(ej.from_optax(optax.sgd(rate)))
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert programs_after(0.1, 0.2, 0.3) >= programs_after(0.4, 0.5)
    assert len(cache._entries) == 3


def test_the_program_that_was_used_longest_ago_goes(monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 2)
    monkeypatch.setattr(cache, "_entries", {})

    def record(name):
        return cache.cache_entry(name, abs, (X,))

    first, second = record("first"), record("second")
    assert record("first") is first
    record("third")
    assert record("first") is first
    assert record("second") is not second


def test_new_objects_that_compute_the_same_share_a_program():
    def run():
        steep = ej.families.custom(lambda z: jax.nn.softplus(z), steep=True)
        ej.run(ej.from_optax(optax.sgd(0.1)), X, y, record=lambda s: jax.nn.relu(s.theta))
        ej.run(ej.ekf(family=steep), X, y > 0)

    run()
    with compilations() as seen:
        run()
    assert not seen


@pytest.mark.slow_after_first
@pytest.mark.parametrize("call", ["init", "run", "study"])
def test_what_jit_closed_over_still_serves_in_the_other_precision(call):
    learner, stream = ej.ekf(np.array([1.0, 2.0, 3.0])), ej.streams.logistic([0.5, -1.0, 1.0])
    job = {
        "init": lambda: learner.init(3).covariance,
        "run": lambda: ej.run(learner, np.eye(3), np.ones(3)).state.theta,
        "study": lambda: ej.study({"it": learner}, stream, key=0, trials=2, steps=3).regret["it"],
    }[call]
    with jax.enable_x64(False):
        kept_alive = jax.jit(job)
        assert kept_alive().dtype == "float32"
    with jax.enable_x64(True):
        assert job().dtype == "float64"
