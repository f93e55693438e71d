"""Files written by a release open, and a key gives the numbers that it gave then."""

import shutil
import sys

import jax
import numpy as np
import pytest

import ekf_jax as ej
from tests.released import cases
from tests.support import FIXTURES, close, data, set_cores


def numbers(result):
    return result.regret, result.expected_regret, result.squared_error, result.diagnostics


def goes_on(saved, X):
    """To the logit that the release gave; `ej.auto` has since changed how it learns."""
    for name, (learner, state, label, logit) in saved.items():
        tolerance = 1e-2 if "Auto(" in repr(learner) else 1e-8
        after = learner.predict(learner.update(state, X[10], label), X[11])
        np.testing.assert_allclose(after, logit, tolerance, tolerance, err_msg=name)


@pytest.mark.slow
def test_learners_and_states_go_on():
    saved = ej.load(FIXTURES / "learners-v1.npz")
    assert len(saved) == 20
    goes_on(saved, data(12)[0])


@pytest.mark.slow
def test_states_with_drift_other_families_and_outside_code_go_on():
    like = {
        name: (learner, jax.eval_shape(lambda one=learner: one.init(3, horizon=12)), 0, 0)
        for name, learner in cases.learners().items()
    }
    like = jax.tree.map(
        lambda a: np.zeros(a.shape, a.dtype) if isinstance(a, jax.ShapeDtypeStruct) else a, like
    )
    saved = ej.load(FIXTURES / "more-learners-v1.npz", like=like)
    assert len(saved) == 12
    goes_on(saved, cases.X)


def test_the_optimisers_state_goes_on():
    state, step = ej.load(FIXTURES / "optimiser-v1.npz", like=cases.optimiser_step()[::-1])
    close(cases.optimiser_step(state)[0], step)


def test_a_result():
    result = ej.load(FIXTURES / "result-v1.npz")
    assert result.axes == {"prior_variance": [0.5, 2.0]}
    assert result.settings["key"] == [0, 7]
    again = ej.sweep(
        {"ekf": ej.ekf}, ej.streams.logistic([0.5, -1]), result.axes, key=7, trials=3, steps=20
    )
    close(result.regret, again.regret)
    assert repr(result) == repr(again)


@pytest.mark.slow
def test_a_key_gives_each_stream_the_same_rows():
    saved = ej.load(FIXTURES / "studies-v1.npz")
    for name, stream in cases.all_streams().items():
        close(stream, saved["streams"][name])
        assert jax.tree.structure(stream) == jax.tree.structure(saved["streams"][name])
        result = cases.study_of(saved["streams"][name], fast=False)
        released = saved["results"][name]
        close(numbers(result), numbers(released), 1e-8)
        # A checkpoint is matched to its study by these.
        assert result.settings | {"versions": None} == released.settings | {"versions": None}


@pytest.mark.slow
def test_float32_and_diagnostics_give_the_same_numbers():
    saved = ej.load(FIXTURES / "studies-v1.npz")
    stream, watch = saved["streams"]["logistic"], saved["diagnostics"]
    close(
        numbers(cases.study_of(stream, dtype="float32", trials=50)), numbers(saved["float32"]), 1e-5
    )
    close(numbers(cases.study_of(stream, diagnostics=watch)), numbers(saved["watched"]))
    close(ej.run(ej.ekf(), cases.X, cases.LABELS, diagnostics=watch), saved["fit"])


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_a_half_finished_checkpoint_resumes(cores, tmp_path, monkeypatch):
    """It was written on one core. On two, the wave in flight keeps its width and goes on."""
    set_cores(monkeypatch, cores)
    path = shutil.copy(FIXTURES / "checkpoint-v1.npz", tmp_path)
    saved = ej.load(path)
    (step, _), regret = saved["jobs"][1]["flying"][0], saved["jobs"][1]["outputs"]["regret"]
    assert 0 < step < 200
    regret[:, 0] = 42  # It stays only if the wave goes on from its step.
    ej.save(path, saved)
    resumed, whole = cases.resumable_study(path), ej.load(FIXTURES / "checkpoint-finished-v1.npz")
    whole.regret["ekf"][..., 0] = 42
    for name in ("ogd", "ekf"):
        close(*([part[name] for part in numbers(one)[:3]] for one in (resumed, whole)), 1e-8)
    assert resumed.ok["auto"].all()


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the file names Python 3.11's byte code")
def test_a_checkpoint_of_a_users_learner_resumes_unless_it_was_edited(tmp_path, monkeypatch):
    path = shutil.copy(FIXTURES / "checkpoint-own-code-v1.npz", tmp_path)
    saved = ej.load(path)
    saved["jobs"][0]["outputs"]["regret"][:, -1] += 1000  # Later than the check repeats.
    ej.save(path, saved)
    with monkeypatch.context() as patch:
        patch.setitem(cases.OWN_SETTINGS, "rate", 0.11)
        with pytest.raises(ValueError, match="what is computed by learners: own"):
            cases.study_of_own_code(path)
    added = cases.study_of_own_code(path).regret["own"] - cases.study_of_own_code().regret["own"]
    close(added, np.array([[0, 0, 1000]] * 2), 1e-8)


def test_a_result_takes_further_trials():
    old = ej.load(FIXTURES / "result-v1.npz")

    def sweep(**trials):
        stream = ej.streams.logistic([0.5, -1])
        return ej.sweep({"ekf": ej.ekf}, stream, old.axes, key=7, steps=20, **trials)

    close(old.join(sweep(trials=3, first_trial=3)).regret, sweep(trials=6).regret)
