"""Files of format 2 open and go on, and a key gives the rows that it gave at commit 5716f61."""

import io
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import ekf_jax as ej
from tests.released import cases, cases_v2
from tests.support import FIXTURES, close


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)])
def test_a_key_gives_each_stream_the_same_rows(dtype, tolerance):
    saved = ej.load(FIXTURES / "rows-v2.npz")
    assert len(saved) == 16
    with jax.enable_x64(dtype == "float64"):
        for name, stream in cases_v2.all_streams().items():
            # The user's stream draws in float32.
            rows = cases_v2.rows_of(stream, dtype)
            close(rows, saved[name][dtype], 1e-5 if name == "own" else tolerance)


@pytest.mark.slow
def test_learners_and_states_go_on():
    def blank_state(learner):
        shapes = jax.eval_shape(lambda: learner.init(3, horizon=12))
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

    like = {name: (own, blank_state(own), 0) for name, own in cases_v2.learners().items()}
    saved = ej.load(FIXTURES / "learners-v2.npz", like=like)
    assert len(saved) == 27
    for name, (learner, state, logit) in saved.items():
        np.testing.assert_allclose(cases_v2.next_logit(learner, state), logit, 1e-8, 1e-8, name)


@pytest.mark.slow
def test_states_inside_users_classes():
    blank, memory = ej.auto().init(3), cases.optimiser_step()[1]
    like = [cases.Holder(ej.auto(), blank, 0.0), cases_v2.Snapshot(blank, 0.0, "a"), memory]
    held, snapshot, saved_memory = ej.load(
        FIXTURES / "own-classes-v2.npz", like=jax.tree.map(np.zeros_like, like)
    )
    state = ej.run(ej.auto(), cases.X[:10], cases.LABELS[:10]).state
    close((held, snapshot, saved_memory), ((ej.auto(), state, 0.5), (state, 0.25), memory), 1e-8)


@pytest.mark.slow
def test_a_result_opens_and_takes_further_trials():
    old = ej.load(FIXTURES / "result-v2.npz")
    with pytest.warns(UserWarning, match=r"cannot be checked .*\(record: ekf, grid: ekf\)"):
        joined = old.join(cases_v2.swept(first_trial=5))
    whole = cases_v2.swept(trials=4)
    assert joined.trial_numbers.tolist() == [3, 4, 5, 6]
    close((joined.regret["ekf"], joined.recorded), (whole.regret["ekf"], whole.recorded), 1e-8)
    # That release estimated the Bayesian integral from other draws.
    gaps = joined.regret["bayes"] - whole.regret["bayes"]
    errors = np.hypot(*(r.diagnostics["bayes"]["standard_error"] for r in (joined, whole)))
    assert (abs(gaps) < 4 * errors).all()
    close(joined.regret["bayes"][..., :2, :], old.regret["bayes"], 0)
    close(gaps[..., 2:, :], 0, 1e-8)


@pytest.mark.slow
def test_a_half_finished_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v2.npz", tmp_path)
    saved, whole = ej.load(path), ej.load(FIXTURES / "checkpoint-finished-v2.npz")
    own, auto, _ = saved["jobs"]
    assert own["done"].all()
    assert [step for step, _ in auto["flying"].values()] == [256, 256]
    # These marks stay only if the trials do not begin again.
    own["outputs"]["regret"][:, -1] += 42
    auto["outputs"]["regret"][:, 0] += 42
    ej.save(path, saved)
    resumed = cases_v2.resumable_study(path)
    whole.regret["own"][:, -1] += 42
    whole.regret["auto"][:, 0] += 42
    close((resumed.regret, resumed.recorded), (whole.regret, whole.recorded), 1e-8)


def test_a_sweep_that_does_not_say_which_setting_varies_is_checked(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-sweep-v2.npz", tmp_path)
    with pytest.raises(ValueError, match="what is computed by grid: ogd"):
        cases_v2.sweep_of_one_setting("decay", resume=path)
    with pytest.warns(UserWarning, match=r"cannot be checked .*\(grid: ogd\)"):
        ej.load(FIXTURES / "result-sweep-v2.npz").join(
            cases_v2.sweep_of_one_setting("decay", first_trial=2)
        )
    resumed = cases_v2.sweep_of_one_setting("learning_rate", resume=path)
    close(resumed.regret, ej.load(FIXTURES / "result-sweep-v2.npz").regret, 0)


@pytest.mark.slow
@pytest.mark.parametrize("classes", ["two", "three"])
def test_a_table_model_predicts_the_same_and_goes_on(classes, cli, tmp_path):
    (tmp_path / "table.csv").write_text(cases_v2.table())
    shutil.copy(FIXTURES / f"table-{classes}-classes-v2.npz", "model")

    def predicts_as(name):
        predicted = pd.read_csv(io.StringIO(cli("predict", "table.csv", "--model", "model")))
        pd.testing.assert_frame_equal(predicted, pd.read_csv(FIXTURES / name), rtol=1e-8)

    predicts_as(f"table-{classes}-classes-v2.csv")
    cli("fit", "table.csv", "--model", "model", "--resume")
    predicts_as(f"table-{classes}-classes-resumed-v2.csv")
