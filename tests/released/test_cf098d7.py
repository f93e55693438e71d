"""The pickles, the checkpoint and the table models of release 0.3.0 open and go on."""

import pickle
import shutil

import jax
import numpy as np
import pytest

import ekf_jax as ej
from tests.released import cases, cases_cf098d7, sweep_cf098d7
from tests.released.table_models import predicts_the_same_and_goes_on
from tests.support import FIXTURES, close, finish, start_python

# One for each way in which a state goes on. The other learners' states are of the same classes.
GOING_ON = ("ekf", "auto", "timed", "timed_delayed", "known_at", "thompson", "own_averaged")


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}-v3.pickle").read_bytes())


@pytest.mark.slow
def test_pickles_open_in_a_process_that_has_imported_nothing():
    program = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    assert int(finish(start_python("-c", program, FIXTURES / "learners-v3.pickle"))) == 41


def test_pickled_learners_are_todays():
    for name, (learner, _, _) in unpickled("learners").items():
        today = cases_cf098d7.learners()[name][0]
        assert type(learner) is type(today), name
        close(learner, today, 0)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in GOING_ON else pytest.mark.exhaustive)
        for name in cases_cf098d7.learners()
        if name != "averaged_auto"  # Its logits were wrong.
    ],
)
def test_a_pickled_learner_and_its_state_go_on(name):
    learner, state, logits = unpickled("learners")[name]
    close(cases_cf098d7.next_logits(name, learner, state), logits, 1e-8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["frame", "classes", "sparse", "delayed"])
def test_a_pickled_estimator_predicts_the_same_and_goes_on(name):
    estimator, chances = unpickled("estimators")[name]
    close(cases_cf098d7.chances_before_and_after(name, estimator), chances, 1e-8)


@pytest.mark.slow
def test_the_other_pickled_values_can_be_used():
    saved = unpickled("others")
    close(saved["fit"], ej.run(ej.ekf(), cases.X, cases.LABELS, diagnostics=True), 1e-8)
    close(saved["result"].estimate("ekf"), saved["estimate"])
    close(saved["result"].regret, ej.load(FIXTURES / "result-v2.npz").regret, 1e-8)
    close(saved["hindsight"].theta, ej.hindsight(cases.X, cases.LABELS).theta, 1e-8)
    close(saved["tuned"].learner, ej.ekf(**saved["tuned"].settings))
    close(saved["sparse"].todense(), np.array([[1, 0, 5]]))
    close(cases.optimiser_step(saved["optimiser"]), cases.optimiser_step(cases.optimiser_step()[1]))
    for name, stream in cases.all_streams().items():
        assert jax.tree.structure(saved["streams"][name]) == jax.tree.structure(stream)
    assert isinstance(saved["factory"](learning_rate=0.1), ej.Learner)
    assert isinstance(saved["path"], ej.executor.Path)
    assert isinstance(saved["choice"], ej.bandits.Choice)
    assert [*map(type, saved["errors"])] == [ej.FormatError, ej.TooLargeError, ej.BreakdownWarning]


def test_the_imports_that_the_manual_shows():
    from ekf_jax.drivers.study import Estimate, Options
    from ekf_jax.executor import Path
    from ekf_jax.sklearn import KalmanClassifier

    assert (Estimate, Options) == (ej.drivers.study.Estimate, ej.drivers.study.Options)
    assert Path is ej.executor.Path
    assert KalmanClassifier().get_params()["shuffle"] == "auto"


def test_a_half_finished_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v3.npz", tmp_path)
    saved, whole = ej.load(path), ej.load(FIXTURES / "checkpoint-finished-v3.npz")
    assert {step for step, _ in saved["jobs"][0]["flying"].values()} == {256}
    saved["jobs"][0]["outputs"]["regret"][:, 0] += 42  # It stays only if the trials go on.
    whole.regret["delayed"][:, 0] += 42
    ej.save(path, saved)
    close(cases_cf098d7.resumable_study(path).regret, whole.regret, 1e-8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", cases_cf098d7.TABLE_MODELS)
def test_a_table_model_predicts_the_same_and_goes_on(name, cli, tmp_path):
    cases_cf098d7.write_halves(tmp_path)
    predicts_the_same_and_goes_on(cli, name, "v3", "second.csv")


@pytest.mark.slow
def test_an_average_without_its_intercept_goes_on_by_the_line_of_the_learner_inside():
    learner, state, _ = unpickled("learners")["averaged_auto"]
    fit = ej.run(learner, cases.X[10:], [1, 1], state=state)
    close(fit.logits[0], state.inner.theta @ cases.X[10] + state.inner.intercept)
    assert (fit.ok, fit.state.count) == (True, state.count + 2)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_trials_that_were_right_and_repeats_the_others(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-wrappers-v3.npz", tmp_path)
    old, today = ej.load(FIXTURES / "result-wrappers-v3.npz"), cases_cf098d7.study_of_wrappers()
    with pytest.warns(UserWarning, match=r"'averaged' come from an earlier ej\.averaged"):
        resumed = cases_cf098d7.study_of_wrappers(path)
    close(resumed.regret, today.regret)
    assert not np.allclose(old.regret["averaged"], today.regret["averaged"])
    assert np.isnan(resumed.diagnostics["delayed"]["m1"]).all()
    close(ej.load(f"{path}.format-3")["jobs"][1]["outputs"]["regret"], old.regret["averaged"])
    close(cases_cf098d7.study_of_wrappers(path).regret, today.regret)

    later = cases_cf098d7.study_of_wrappers(first_trial=2)
    for joined in old.join(later), later.join(old):
        m1 = joined.diagnostics["delayed"]["m1"]
        assert np.isnan(m1[:2]).all()
        close(m1[2:], later.diagnostics["delayed"]["m1"])


def test_a_sweep_that_ran_every_learner_in_every_cell_resumes_whole(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-rivals-v3.npz", tmp_path)
    saved, old = ej.load(path), ej.load(FIXTURES / "result-rivals-v3.npz")
    assert {step for step, _ in saved["jobs"][0]["flying"].values()} == {256}
    saved["jobs"][0]["outputs"]["regret"][:, 0] += 42  # It stays only if the trials go on.
    old.regret["ogd"][..., 0] += 42
    ej.save(path, saved)
    for _ in range(2):  # The second call finds it finished.
        resumed = sweep_cf098d7.rivals(resume=path)
        close(resumed.regret, old.regret, 1e-8)
        assert (len(resumed.summary()), list(resumed.loss)) == (5, ["ekf"])


def baseline(theta):
    return ej.study({"baseline": ej.ekf()}, ej.streams.logistic(theta), **sweep_cf098d7.SIZE)


def test_a_saved_sweep_is_joined_by_trials_and_told_what_to_pick():
    old = ej.load(FIXTURES / "result-rivals-v3.npz")
    assert len(old.summary()) == 12
    with pytest.raises(ValueError, match="name the learners' settings"):
        old.best()
    close(old.best(over=list(old.axes)).mean("ekf")[-1], old.mean("ekf")[..., -1].min())
    later = sweep_cf098d7.rivals(first_trial=2)
    both = old.join(later)
    close(both.regret["ekf"], np.concatenate([old.regret["ekf"], later.regret["ekf"]], 2), 1e-8)
    assert (len(both.best().summary()), both.loss) == (2, {})
    with pytest.raises(ValueError, match="did not note each cell's stream"):
        old.join(baseline(cases.THETA))


def test_a_saved_study_is_joined_by_one_more_learner():
    old = ej.load(FIXTURES / "checkpoint-finished-v3.npz")
    assert list(old.join(baseline(cases.THETA)).regret) == ["delayed", "ogd", "baseline"]
    with pytest.raises(ValueError, match="differ in: stream"):
        old.join(baseline(2 * cases.THETA))
