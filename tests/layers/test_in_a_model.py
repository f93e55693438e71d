"""What a model around a filter relies on: masked failures, bfloat16, exports and checkpoints."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from tests.layers.literal import KINDS, rows
from tests.support import OwnEKF, close, data, finish, start_python, with_path

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
X, y = data(20, 4, (4,))
SPOILT = X * np.array([1, 1e10, 1, 1])[:, None, None]
SOUND = np.array([0, 2, 3])


def _in_one_call(learner, X, y, **options):
    return ej.run(learner, X, y, **options)


def _mapped(learner, X, y, **options):
    return jax.vmap(lambda X, y: ej.run(learner, X, y, **options))(X, y)


def _in_two_parts(learner, X, y, **options):
    state = ej.run(learner, X[:, :10], y[:, :10], **options).state
    return ej.run(learner, X[:, 10:], y[:, 10:], state=state, **options)


@pytest.mark.parametrize(
    ("run", "way"),
    [
        (_in_one_call, "tangent"),
        pytest.param(_mapped, "fast=False", marks=slow),
        pytest.param(_in_two_parts, "blocks", marks=slow),
        pytest.param(_mapped, "tangent", marks=exhaustive),
        pytest.param(_in_one_call, "plain", marks=exhaustive),
        pytest.param(_in_one_call, "fast=False", marks=exhaustive),
    ],
)
def test_a_failed_trial_adds_nothing_if_it_is_masked_and_nan_if_not(run, way):
    def loss(parameters, X, y, is_masked):
        learner = ej.ekf(parameters["prior"], process_noise=parameters["noise"])
        fit = run(learner, X @ parameters["body"], y, fast=way != "fast=False")
        results = fit.losses.sum(1) + (fit.state.theta**2).sum(1) + (fit.logits**2).sum(1)
        return jnp.where(fit.ok | ~is_masked, results, 0).sum(), fit.ok

    slopes, parameters = jax.jit(jax.grad(loss, has_aux=True)), {"body": np.eye(4)}
    parameters |= {"prior": 2.0, "noise": 0.01}
    with forcing(None if way == "fast=False" else way):
        masked, ok = slopes(parameters, SPOILT, y, True)
        assert ok.tolist() == [True, False, True, True]
        spoilt = slopes(parameters, SPOILT, y, False)[0]
        if run is _in_two_parts:  # There the prior acts only through a state of NaN.
            del spoilt["prior"]
        assert all(np.isnan(a).any() for a in spoilt.values())
        # A trial without labels adds nothing either, and shares the program.
        close(masked, slopes(parameters, X, np.where(ok[:, None], y, np.nan), False)[0])


@slow
def test_a_failed_trial_of_a_users_learner_adds_nothing():
    def loss(variance, X, y):
        fit = ej.run(OwnEKF(variance), X, y)
        return jnp.where(fit.ok[:, None], fit.losses, 0).sum()

    invalid = np.where(np.arange(4)[:, None] == 1, 7, y)
    close(jax.grad(loss)(2.0, X, invalid), jax.grad(loss)(2.0, X[SOUND], y[SOUND]))


@pytest.mark.default_jax
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_short_floats_take_the_paths_of_float32(dtype):
    def path(name, dtype):
        def loss(given, variance):
            return ej.run(KINDS[name].make(variance), **given).losses.sum()

        given = jax.tree.map(lambda a: jnp.asarray(a, dtype), rows(name, dim=32))
        return with_path(jax.eval_shape, jax.grad(loss), given, jnp.ones((), dtype))[1]

    assert path("outputs", dtype) == path("outputs", "float32")
    assert path("softmax", dtype).name == "blocks"


@slow
@pytest.mark.default_jax
def test_smoothed_labels_in_bfloat16_are_computed_in_float32():
    given = jax.tree.map(lambda a: jnp.asarray(a, "bfloat16"), rows("softmax"))
    fit = ej.run(KINDS["softmax"].make(), **given)
    close(fit, ej.run(KINDS["softmax"].make(), **jax.tree.map(np.float32, given)), 0)
    assert (fit.answers.dtype, bool(fit.ok)) == ("float32", True)


@pytest.mark.parametrize(
    "learner",
    [
        ej.ekf(gate=0.9),
        pytest.param(ej.averaged(ej.delayed(ej.sos(), 2)), marks=slow),
        pytest.param(ej.auto(), marks=exhaustive),
    ],
    ids=["ekf", "wrapped", "auto"],
)
def test_states_and_fits_survive_serialisation(learner):
    @jax.jit
    def go_on(state, X):
        return ej.run(learner, X, y[0], state=state, queries=X)

    state = learner.init(4, horizon=20)
    exported = jax.export.deserialize(jax.export.export(go_on)(state, X[0]).serialize())
    fit, expected = exported.call(state, X[0]), go_on(state, X[0])
    assert jax.tree.structure(fit) == jax.tree.structure(expected)
    close(fit, expected)


@slow
@pytest.mark.default_jax
def test_a_serialised_step_runs_in_another_process(tmp_path):
    learner = ej.ekf()
    exported = jax.export.export(jax.jit(learner.update))(learner.init(1), np.ones(1, "f"), 1.0)
    (tmp_path / "step").write_bytes(exported.serialize())
    script = """import sys, jax, numpy as np, ekf_jax as ej
state = ej.ekf().init(1)
step = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
print(step.call(state, np.ones(1, "f"), 1.0).theta[0])"""
    close(float(finish(start_python("-c", script, tmp_path / "step"))), 0.4, 1e-6)


def test_code_in_a_learner_is_refused_by_name_when_it_is_serialised():
    learner = ej.ekf(family=ej.families.custom(jnp.exp))
    with pytest.raises(TypeError, match="close over it"):
        jax.export.export(jax.jit(lambda it: it.prior.mean))(learner).serialize()


def test_a_field_added_since_a_release_is_in_the_tree_only_if_it_is_used():
    """So the checkpoints that Flax and Orbax wrote with that release still fit."""
    from flax import serialization

    def names(tree):
        return set(serialization.to_state_dict(tree))

    assert names(ej.ekf()) == {"prior", "family", "forgetting", "process_noise"}
    assert names(ej.ekf(gate=0.5)) - names(ej.ekf()) == {"gate"}
    like = ej.auto(sparse=True).init(3)
    old = dataclasses.replace(like, spread=None, rows=None)
    assert names(old) == {"size", "count", "model"}
    restored = serialization.from_bytes(like, serialization.to_bytes(old))
    assert jax.tree.structure(restored) == jax.tree.structure(old)
    # Libraries that split a model put None in place of its leaves, and expect the same structure.
    emptied = jax.tree.map(lambda _: None, ej.ekf(gate=0.5))
    assert len(jax.tree.leaves(emptied, lambda part: part is None)) == 5


@pytest.mark.parametrize(("name", "value"), [("process_noise", -1e-9), ("gate", 1 + 1e-9)])
def test_a_setting_that_an_optimiser_moved_out_of_range_is_reported(name, value):
    learner = dataclasses.replace(ej.ekf(process_noise=0.1, gate=0.5), **{name: np.array(value)})
    with pytest.raises(ValueError, match=f"{name} must .* keep it in range"):
        ej.run(learner, X[0], y[0])
    assert not jax.jit(ej.run)(learner, X[0], y[0]).ok


def test_the_optimiser_does_not_take_a_softmax_for_many_rows_unnoticed():
    def step(W, **options):
        optimiser = ej.ekf_optimiser(**options)
        jax.eval_shape(
            lambda: optimiser.update(W, optimiser.init(W), W, logit_fn=lambda W: X[0] @ W)
        )

    with pytest.warns(UserWarning, match=r"multinomial\(6\)"):
        step(jnp.zeros((4, 6)))
    with pytest.raises(ValueError, match="3 logits for each row"):
        step(jnp.zeros((4, 6)), family=ej.families.multinomial(3))
    with warnings.catch_warnings(action="error"):
        step(jnp.zeros((4, 6)), family="logistic")
        step(jnp.zeros((4, 6)), family=ej.families.gaussian(outputs=6))
        step(jnp.zeros((4, 1)))


@pytest.mark.parametrize("trials", [3, 4])
@pytest.mark.parametrize("learner", [ej.ekf(), ej.auto(), ej.ekf(form="diagonal")], ids=range(3))
def test_the_states_of_several_trials_are_refused_with_the_remedy(learner, trials):
    states = jax.tree.map(lambda a: np.stack([a] * trials), learner.init(4))
    for call in learner.predict, ej.uncertainty.probability, lambda *a: learner.update(*a, 1):
        with pytest.raises(ValueError, match=r"use jax\.vmap"):
            call(states, X[0, 0])
