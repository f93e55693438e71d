"""The one cache of programs is bounded."""

import gc

import jax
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
