import io
import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.metrics import log_loss

import ekf_jax as ej
from tests.support import FIXTURES, finish, start_python

pytestmark = pytest.mark.default_jax


def test_fit_and_predict_equal_the_functional_core(fit, cli, frame, tmp_path):
    frame = frame.drop(columns="city").assign(w=np.resize([1, 2, 0.5], 120))
    X, y = np.column_stack([np.ones(120), frame.iloc[:, :3].to_numpy(float)]), frame.bought == "yes"
    with jax.enable_x64(True):
        core = ej.run(ej.auto(), X, y, weights=frame.w)
        theta, chances = (
            np.asarray(core.state.theta),
            np.asarray(ej.uncertainty.probability(core.state, X)),
        )
    report = fit(frame, "--weight", "w", "--model", "model", "--plot", "plot.png")
    assert report["log_loss"] == pytest.approx(
        np.asarray(core.losses).sum() / frame.w.sum(), abs=1e-10
    )
    assert report["base_rate_log_loss"] == pytest.approx(
        log_loss(y, [np.average(y, weights=frame.w)] * 120, sample_weight=frame.w)
    )
    assert report["accuracy"] == pytest.approx(
        np.average((np.asarray(core.logits) > 0) == y, weights=frame.w), abs=0.01
    )
    assert [row["estimate"] for row in report["coefficients"]] == pytest.approx(theta)
    frame[["member", "income", "age"]].rename(columns=str.upper).to_csv("new.csv", index=False)
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(cli("predict", "new.csv", "--model", "model"))).probability, chances
    )
    assert (tmp_path / "plot.png").stat().st_size > 10_000
    assert not jax.config.jax_enable_x64


def test_resuming_equals_one_pass(fit, frame):
    frame.loc[100:, "city"] = "Rome"
    fit(frame[:50], "--model", "model")
    resumed, whole = fit(frame[50:].iloc[:, ::-1], "--model", "model", "--resume"), fit(frame)
    assert (resumed["rows"], resumed["new_rows"]) == (120, 70)
    assert resumed["log_loss"] == pytest.approx(whole["log_loss"], abs=1e-12)
    assert "--positive differs" in fit(
        frame, "--model", "model", "--resume", "--positive", "no", fails=True
    )


def test_the_positive_class_and_ignored_columns(fit, frame):
    yes, no = fit(frame, "--ignore", "city"), fit(frame, "--ignore", "city", "--positive", "NO")
    assert (yes["positive"], no["positive"], len(no["coefficients"])) == ("yes", "no", 4)
    assert yes["coefficients"][1]["estimate"] == pytest.approx(
        -no["coefficients"][1]["estimate"], rel=1e-5
    )
    assert "not a class" in fit(frame, "--positive", "maybe", fails=True)


def test_users_text_stays_text(fit, cli, frame):
    frame = frame.replace({"yes": "=1+1", "no": "@no"}).rename(columns={"age": "[/b]$\\x$"})
    fit(frame, "--model", "model")
    assert "[/b]$\\x$" in cli("fit", "table", "--target", "bought")
    frame.assign(city="-new").to_csv("new.csv", index=False)
    cli("predict", "new.csv", "--model", "model", "--keep", "city", "--out", "out.csv")
    out = pd.read_csv("out.csv")
    assert set(out.prediction) | set(out.city) == {"'=1+1", "'@no", "'-new"}
    frame.rename(columns={"bought": "$\\x$"}).to_csv("new.csv", index=False)
    cli("fit", "new.csv", "--target", "$\\x$", "--plot", "plot.png")


def test_outputs_never_replace_inputs(fit, frame):
    assert "is an input" in fit(frame, "--model", "table", fails=True)


def test_three_classes(fit, cli):
    table = (
        load_iris(as_frame=True)
        .frame.sample(frac=1, random_state=0)
        .rename(columns={"target": "bought"})
    )
    assert fit(table, "--model", "model")["classes"] == ["0", "1", "2"]
    out = pd.read_csv(io.StringIO(cli("predict", "table", "--model", "model")))
    np.testing.assert_allclose(out.iloc[:, :3].sum(axis=1), 1)
    assert (out.prediction == table.bought.to_numpy()).mean() > 0.9


def test_standard_input(fit, frame):
    process = start_python("-m", "ekf_jax", "fit", "-", "--target", "bought", "--json")
    assert json.loads(finish(process, frame.to_csv(index=False))) == fit(frame)


def test_a_model_of_version_1_predicts_the_same_and_goes_on(fit, cli, frame):
    shutil.copy(FIXTURES / "table-model-v1.npz", "model")
    frame.assign(income=frame.income * np.resize([1, 1, 1e4], 120)).to_csv("new.csv", index=False)
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(cli("predict", "new.csv", "--model", "model"))).probability,
        pd.read_csv(FIXTURES / "table-predictions-v1.csv").probability,
    )
    resumed, whole = fit(frame[60:], "--model", "model", "--resume"), fit(frame)
    assert resumed["rows"] == whole["rows"]
    for ours, theirs in zip(resumed["coefficients"], whole["coefficients"], strict=True):
        assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=theirs["sd"] / 2)


def test_study_on_breast_cancer(cli, tmp_path):
    load_breast_cancer(as_frame=True).frame.replace({"target": {0: "M", 1: "B"}}).to_csv(
        "cancer.csv", index=False
    )
    assert "569 steps, d = 31" in cli(
        "study", "--data", "cancer.csv", "--target", "target", "--trials", 3, "--out", "out"
    )
    last = pd.read_csv("out/regret.csv").query("step == 569")
    assert last.learner.tolist() == ["ekf", "sos"]
    # Worse than the best fixed θ, which loses almost nothing here, and better than a coin.
    assert last["mean"].between(10, 569 * np.log(2)).all()
    assert (last.failed == 0).all()
    assert (tmp_path / "out" / "regret.png").read_bytes().startswith(b"\x89PNG")
