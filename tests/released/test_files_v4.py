"""What release 0.4.0 saved or pickled opens and goes on."""

import pickle
import shutil

import pytest

import ekf_jax as ej
from tests.released import cases, cases_cf098d7, cases_v4
from tests.released.table_models import predicts_the_same_and_goes_on
from tests.support import FIXTURES, close


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}-v4.pickle").read_bytes())


def both_copies(name):
    return ej.load(FIXTURES / f"{name}-v4.npz"), unpickled(name)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("outputs", "gate")))
        for name in cases_v4.learners()
    ],
)
def test_a_learner_and_its_state_go_on(name):
    for saved in both_copies("learners"):
        learner, state, logits = saved[name]
        close(learner, cases_v4.learners()[name][0], 0)
        close(cases_v4.run(name, learner, slice(10, 12), state=state).logits, logits, 1e-8)


def test_results_streams_and_comparators_can_be_used():
    result = ej.load(FIXTURES / "result-v4.npz")
    assert result.metrics["ekf"]["mistakes"].shape == (2, 2, 2, 4)
    for saved in both_copies("others"):
        assert saved["result"].table() == result.table()
        assert saved["best"].to_latex() == result.best(on=1).to_latex()
        assert saved["comparator"].prior_variance == 2
        close(ej.rows(saved["replay"], key=0, trial=0, steps=12)[0], cases.X)
        assert ej.rows(saved["stream"], key=0, trial=0, steps=16)[1].sum() == 14


@pytest.mark.slow
def test_a_half_finished_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v4.npz", tmp_path)
    saved, whole = ej.load(path), ej.load(FIXTURES / "result-v4.npz")
    assert {step for step, _ in saved["jobs"][0]["flying"].values()} == {256}
    # Failed trials are NaN, so this flag stays only if the saved trials go on.
    saved["jobs"][0]["outputs"]["ok"][:, 0] = False
    ej.save(path, saved)
    with pytest.warns(ej.BreakdownWarning, match="trials of 'ogd' failed, the first by step 10"):
        resumed = cases_v4.swept(resume=path)
    for name in whole.regret:
        for metric in "regret", "loss", "mistakes":
            close(*(it.values(name, metric)[..., 1:] for it in (resumed, whole)), 1e-8)


@pytest.mark.exhaustive_after_first
@pytest.mark.slow
@pytest.mark.parametrize("name", cases_v4.TABLE_MODELS)
def test_a_table_model_predicts_the_same_and_goes_on(name, cli, tmp_path):
    cases_v4.write_halves(tmp_path)
    predicts_the_same_and_goes_on(cli, name, "v4", f"second.{cases_v4.TABLE_MODELS[name][:3]}")


@pytest.mark.exhaustive_after_first
@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse", "frame"])
def test_a_pickled_estimator_predicts_the_same_and_goes_on(name):
    estimator, chances = unpickled("estimators")[name]
    close(cases_cf098d7.chances_before_and_after(name, estimator), chances, 1e-8)
