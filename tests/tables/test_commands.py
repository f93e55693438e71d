import io
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.metrics import log_loss

import ekf_jax as ej
from ekf_jax.fitting.model import TableModel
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


@pytest.mark.slow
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


@pytest.mark.slow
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
    assert resumed["class_counts"] == whole["class_counts"]
    numeric = (
        [row for row in own["coefficients"][1:] if "reference" not in row]
        for own in (resumed, whole)
    )
    for ours, theirs in zip(*numeric, strict=True):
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


def predictions(cli, content, *options):
    Path("new").write_bytes(content if isinstance(content, bytes) else content.encode())
    out = cli("predict", "new", "--model", "model", *options)
    return pd.read_csv(io.StringIO(out), dtype={"prediction": str}, skip_blank_lines=False)


def test_predict_gives_a_line_for_each_row(fit, cli):
    fit("x,z,bought\n1,1,1\n,,0\n3,2,1\n4,5,0\n", "--model", "model")
    clean = predictions(cli, "x,z\n1,1\nNA,NA\n3,2\n").probability.tolist()
    assert predictions(cli, "x,z\n1,1\n\n,\n3,2\n,\n").probability.tolist() == [*clean, clean[1]]
    laid_out = predictions(cli, "x,z\nkg,m\n1,1\n,\nx,z\n3,2\nTotal,3\n,\n,\n").probability
    np.testing.assert_array_equal(laid_out, [np.nan, *clean[:2], np.nan, clean[2], *[np.nan] * 3])
    assert all(kind in cli.said for kind in ("units row", "repeated header", "total", "2 empty"))
    fit("x,bought\n1,1\n,0\n3,1\n", "--model", "model")
    assert predictions(cli, "x\n1\n\n3\n").probability.notna().tolist() == [True] * 3


def test_the_model_keeps_its_reading_options(fit, cli):
    rows = ["1.200\tЯ\t1", "950\tя\t0", "-9\tЯ\t1", "800\tя\t0"]
    content = "\n".join(rows).encode("cp1251")
    Path("table").write_bytes(content)
    options = [
        "--no-header",
        "--decimal",
        ",",
        "--encoding",
        "cp1251",
        "--missing",
        "-9",
        "--exact",
    ]
    cli("fit", "table", "--target", 3, "--model", "model", *options)
    kept = predictions(cli, content).probability
    fit("x,c,bought\n1200,A,1\n950,B,0\n,A,1\n800,B,0\n", "--model", "plain")
    plain = pd.read_csv(io.StringIO(cli("predict", "table", "--model", "plain"))).probability
    np.testing.assert_allclose(kept, plain)
    # A file that shows other conventions is read by them, and may lack the target's column.
    np.testing.assert_allclose(predictions(cli, "1200.0,Я\n950,я\n").probability, plain[:2])
    Path("table").write_bytes(content)
    assert json.loads(cli("fit", "table", "--model", "model", "--resume", "--json"))["rows"] == 8
    assert "never saw" not in cli.said
    Path("new").write_text("1,2,3,4\n")
    assert "model's had 3" in cli("predict", "new", "--model", "model", fails=True)


def test_a_doubtful_mark_is_never_settled_silently(fit, cli):
    fit("x;bought\n1,5;1\n2,25;0\n", "--model", "model")
    assert predictions(cli, "x\n2.125\n").equals(predictions(cli, "x\n2125\n"))
    predictions(cli, "x\n2.125\n")
    assert "The model's decimal mark, ',', is taken" in cli.said
    fit("x,bought\n1.5,1\n2.25,0\n", "--model", "model")
    Path("new").write_text("x;z\n2,125;1\n")
    assert "--decimal" in cli("predict", "new", "--model", "model", fails=True)


def test_survey_weights(fit, cli, frame):
    unit = frame.assign(w=np.resize([0.5, 1.5], 120))
    scaled = unit.assign(w=5000 * unit.w)
    expected = fit(unit, "--weight", "w")["log_loss"]
    assert "counts" not in cli.said
    fit(scaled, "--weight", "w")
    assert "Weights are counts: these have a mean of 5,000" in cli.said
    fit(scaled[:60], "--weight", "w", "--rescale-weights", "--model", "model")
    assert fit(scaled[60:], "--resume", "--model", "model")["log_loss"] == pytest.approx(expected)


def test_levels_are_contrasts_as_in_a_batch_fit(fit, cli):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"sex": rng.choice(["Male", "Female"], 3000, p=[0.6, 0.4])})
    table = table.assign(x=rng.normal(size=3000), group=rng.choice(list("CBBA"), 3000))
    logit = 2 * (table.sex == "Female") + table.x - (table.group == "C") - 0.5
    table["bought"] = 1 * (rng.logistic(size=3000) < logit)
    report = fit(table)
    formula = "bought ~ C(sex, Treatment('Male')) + C(group, Treatment('B')) + x"
    peer = smf.logit(formula, table).fit(disp=0)
    rows = {row["feature"]: row for row in report["coefficients"]}
    assert list(rows)[1:] == ["sex = Male", "sex = Female", "x", *(f"group = {g}" for g in "BAC")]
    assert (rows["sex = Male"]["estimate"], rows["group = C"]["reference"]) == (0, "group = B")
    names = ["(intercept)", "sex = Female", "group = A", "group = C", "x"]
    for name, estimate, sd in zip(names, peer.params, peer.bse, strict=True):
        assert rows[name]["estimate"] == pytest.approx(estimate, abs=sd / 2)
        assert rows[name]["sd"] == pytest.approx(sd, rel=0.1)
    counts = table.bought.value_counts()
    assert report["class_counts"] == {"0": counts[0], "1": counts[1]}
    printed = cli("fit", "table", "--target", "bought")
    assert f"'0' {counts[0]:,}, '1' {counts[1]:,}" in printed
    assert f"(majority class: {counts.max() / 3000:.2%})" in printed
    assert re.search("sex = Male +reference", printed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--plot", "plot.docx"], "cannot draw plot.docx"),
        (["--plot", "notes/plot.png"], "cannot write"),
        (["--model", "notes"], "notes exists and is not a model"),
        (["--model", "same.png", "--plot", "same.png"], "another of its outputs"),
        (["--encoding", "rot13"], "not an encoding"),
        (["--rescale-weights"], "needs --weight"),
        (["--seed", "-1"], "--seed must be"),
    ],
)
def test_options_are_checked_before_the_file_is_read(cli, options, message):
    Path("notes").write_text("precious")
    Path("empty").touch()
    assert message in cli("fit", "empty", "--target", "y", *options, fails=True)
    assert Path("notes").read_text() == "precious"


def test_a_long_fit_says_so_before_it_begins(fit, cli, monkeypatch):
    def stop(*_):
        raise ValueError("stopped before any learning")

    monkeypatch.setattr(TableModel, "make_room", stop)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 300)).round(1)).add_prefix("x")
    said = fit(table.assign(bought=np.arange(2000) % 100), fails=True)
    assert re.search(r"slow: roughly \d+ minutes .* 301 features and 100 classes", said)
    assert "slow" not in fit(table[:100].assign(bought=np.arange(100) % 2), fails=True)
