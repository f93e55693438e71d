"""JAX's settings, NumPy's integers, and the libraries that users have beside this one."""

import importlib
import pickle
import pkgutil
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import ekf_jax as ej
from tests.support import Descent, close, compilations, data, finish, start_python, study

X, y = data()
KINDS = [ej.ekf(), ej.sos(), ej.auto(), ej.mixture([ej.ogd(), Descent(0.1)])]


@pytest.mark.default_jax
def test_large_whole_numbers_are_read_as_floats():
    learner, whole = ej.ekf(1e-20, prior_mean=1e-9), np.array([[3 * 10**9], [-(2**40)]])

    def results(X):
        state = learner.update(learner.init(1), X[0], 1)
        fit = ej.run(learner, X, [1, 0], mask=[2**32, 1])
        return learner.predict(state, X), ej.uncertainty.logit_variance(state, X), fit.logits

    for X in (whole, whole.tolist()):
        close(results(X), results(whole * 1.0), 0)
    close(results(whole)[-1][0], 3.0, 1e-6)


@pytest.mark.default_jax
def test_a_users_stream_may_not_hold_numbers_that_would_wrap():
    class Timestamps(NamedTuple):
        x: np.ndarray
        dim: int = 1

        def draw(self, state, noise):
            return state, ej.streams.Row(self.x, 1.0)

    with pytest.raises(ValueError, match="Timestamps holds whole numbers"):
        study(Timestamps(np.array([3 * 10**9])))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("learner", KINDS)
def test_strict_promotion_needs_no_fallback(learner):
    def everything(X, key):
        fit = ej.run(learner, X, y > 0, weights=np.ones(40, np.int32), mask=y)
        return (
            fit,
            learner.update(fit.state, X[0], True),
            study(learner=learner, key=key).mean("it"),
        )

    with jax.numpy_dtype_promotion("strict"), ej.paths_taken() as paths:
        jax.jit(everything).lower(X.astype(np.float32), jax.random.key(0))
    assert len(paths) == 2
    assert not any("failed" in path.reason for path in paths)


def test_sparse_rows_in_time_export_for_any_steps_under_strict_promotion():
    def logits(indices, y, times):
        learner = ej.ekf(form="diagonal", process_noise=0.1, drift_from="first_use")
        return ej.run(learner, ej.sparse(indices, 1.0, 3), y, times=times).logits

    (steps,), indices = jax.export.symbolic_shape("steps"), np.arange(80).reshape(40, 2) % 3
    shapes = [jax.ShapeDtypeStruct(own, int) for own in ((steps, 2), (steps,), (steps,))]
    with jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(logits))(*shapes)
    rows = indices, y.astype(int), np.arange(40) ** 2
    close(exported.call(*rows), logits(*rows))


@pytest.mark.slow
def test_guarded_transfers_and_disabled_jit():
    learner, rows, expected = ej.ekf(), jax.device_put((X, y)), ej.run(ej.ekf(), X, y).logits
    placed, state, row = jax.device_put((learner, learner.init(3), (X[0], y[0])))
    with jax.transfer_guard("disallow"):
        logits, later = ej.run(placed, *rows).logits, placed.update(state, *row)
        of_sparse_rows = placed.predict(later, scipy.sparse.csr_array(X), time=1.0)
    close((logits, of_sparse_rows), (expected, X @ later.theta))
    with jax.disable_jit():
        close(ej.run(learner, X[:3], y[:3]).logits, expected[:3])
        close(learner.update(state, X[0], int(y[0])), later)


@pytest.mark.slow
def test_an_export_for_any_number_of_trials_and_steps():
    def logits(learner, **options):
        shape = jax.export.symbolic_shape("trials, steps")
        shapes = (jax.ShapeDtypeStruct(own, float) for own in ((*shape, 3), shape))
        function = jax.jit(lambda X, y: ej.run(learner, X, y, **options).logits)
        return jax.export.export(function)(*shapes).call(X[None], y[None])[0]

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        close(logits(ej.ekf()), ej.run(ej.ekf(), X, y).logits)
    close(logits(ej.sos(), horizon=40), ej.run(ej.sos(), X, y).logits)
    with pytest.raises(ValueError, match="symbolic steps, pass horizon="):
        logits(ej.sos())


@pytest.mark.parametrize(
    ("factory", "arguments"),
    [
        (optax.sgd, {"learning_rate": 1, "momentum": 0.9, "nesterov": True}),
        (optax.adamw, {"learning_rate": optax.linear_schedule(0.1, 0, 40), "mask": None}),
        (optax.lbfgs, {"learning_rate": 0.1, "memory_size": 2, "linesearch": None}),
    ],
)
def test_an_optax_factory_takes_arguments_that_are_no_numbers(factory, arguments):
    def logits(*optimiser, **arguments):
        return ej.run(ej.from_optax(*optimiser, **arguments), X, y, fast=False).logits

    close(logits(factory, **arguments), logits(factory(**arguments)))
    with compilations() as seen:
        logits(factory, **arguments)
    assert not seen
    with pytest.raises(ValueError, match="learning_rate must be"):
        ej.from_optax(factory, learning_rate="fast")


def trained(learner):
    state = learner.init(3, horizon=40)
    return state, learner.update(state, X[0], y[0])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("learner", KINDS[:3])
def test_states_round_trip_through_flax_and_orbax(learner, tmp_path):
    import orbax.checkpoint as orbax
    from flax import serialization

    optimiser, params = ej.ekf_optimiser(form="low_rank", rank=1), jnp.ones(3)
    memory = optimiser.init(params)
    later = optimiser.update(params, memory, params, logit_fn=lambda p: X @ p)[1]
    like, saved = zip(trained(learner), (memory, later), strict=True)
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "states", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "states", like)
    for own in restored, serialization.from_bytes(like, serialization.to_bytes(saved)):
        assert jax.tree.structure(own) == jax.tree.structure(saved)
        close(own, saved, 0)
        close(learner.predict(own[0], X), learner.predict(saved[0], X), 0)
    with pytest.raises(ValueError, match="same settings"):
        serialization.from_bytes(ej.ogd().init(3), serialization.to_bytes(saved[0]))


@pytest.mark.slow
def test_flax_is_not_imported_and_may_come_later():
    script = """
import sys, ekf_jax as ej
first = ej.ekf(2.0).init(1), ej.ekf().init(1)
for name in [name for name in sys.modules if name.startswith("ekf_jax")]:
    del sys.modules[name]  # As tools that reload a script do.
import ekf_jax as ej
second = ej.ekf(2.0).init(1), ej.ekf().init(1)
assert "flax" not in sys.modules
from flax.serialization import from_bytes, to_bytes
for state, blank in first, second:
    print(from_bytes(blank, to_bytes(state)).covariance)
"""
    assert finish(start_python("-c", script)).split() == ["[[2.]]"] * 2


def test_every_error_survives_pickling():
    """Pools of processes send them back so."""
    modules = pkgutil.walk_packages(ej.__path__, "ekf_jax.")
    errors = {
        cls
        for module in modules
        if module.name != "ekf_jax.__main__"
        for cls in vars(importlib.import_module(module.name)).values()
        if isinstance(cls, type) and issubclass(cls, BaseException)
    }
    ours = [cls(7) for cls in errors if cls.__module__.startswith("ekf_jax")]
    assert len(ours) >= 6
    for error in ours:
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
