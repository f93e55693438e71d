"""Wide sparse input to the estimator, and the command's hashed features and times."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.special import expit
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.pipeline import make_pipeline

import ekf_jax as ej
from ekf_jax.fitting.model import TableModel
from ekf_jax.sklearn import KalmanClassifier
from ekf_jax.tables import hashing
from tests.support import close

pytestmark = pytest.mark.default_jax
rng = np.random.default_rng(0)
ROWS = 900
mood, user = rng.integers(0, 3, ROWS), rng.integers(0, 300, ROWS)
fillers = rng.integers(0, 500, (ROWS, 2))
TEXTS = [
    f"Really {['BAD', 'so-so', 'good'][m]}, w{a} w{b}!"
    for m, (a, b) in zip(mood, fillers, strict=True)
]
TABLE = pd.DataFrame(
    {
        "when": pd.Timestamp("2024-01-01")
        + pd.to_timedelta(rng.integers(0, 9, ROWS).cumsum(), "h"),
        "review": TEXTS,
        "user_id": user,
        "year": np.where(rng.random(ROWS) < 0.1, np.nan, 2000 + rng.integers(-9, 9, ROWS)),
    }
)
TABLE["liked"] = 2 * (mood - 1) + (TABLE.year.fillna(2000) - 2000) / 5 > rng.logistic(size=ROWS)


@pytest.mark.slow
def test_a_pipeline_of_hashed_words_takes_the_sparse_learner():
    model = make_pipeline(HashingVectorizer(n_features=2**16), KalmanClassifier())
    order = np.argsort(mood[:600], kind="stable")  # Sorted by class, and so shuffled.
    model.fit([TEXTS[i] for i in order], mood[order])
    assert pickle.loads(pickle.dumps(model)).score(TEXTS[600:], mood[600:]) == 1
    assert model[-1].shuffled_
    assert model[-1].coef_[2].argmax() == model[0].transform(["good"]).indices[0]
    rows = model[0].transform(TEXTS[:600]).astype(np.float32)
    close(model[-1].predict_proba(BCOO.from_scipy_sparse(rows)), model[-1].predict_proba(rows))
    own = ej.sparse(model[0].transform(["bad", "good"]).indices[:, None], 1.0, 2**16)
    assert model[-1].predict(own).tolist() == [0, 2]
    with pytest.raises(ej.TooLargeError, match="sparse=True"):
        KalmanClassifier(ej.ekf()).fit(HashingVectorizer().transform(TEXTS), mood > 0)


def test_the_hash_and_the_words_are_fixed():
    # From `printf 'city\0oslo' | b2sum -l 64`, read as a little-endian number.
    assert hashing.slot("City", "oslo", 64) == 14051147063566038639
    found, positions, rows = hashing.words(pa.array(["Ça va? ÇA, ﬁne_x2", None, "…", "नमस्ते va"]))
    assert [found[k] for k in positions] == ["ça", "va", "ça", "fine", "x2", "नमस्ते", "va"]
    assert rows.tolist() == [0, 0, 0, 0, 0, 3, 3]


def test_scripts_without_spaces_and_emoji_give_words():
    def split(text, *splitting):
        return set(hashing.words(pa.array([text, "x"]), *splitting)[0]) - {"x"}

    assert split("面包很好，ok了") == {*"面包很好了", "面包", "包很", "很好", "ok"}
    assert split("ดีมาก") == {"ดี", "ม", "า", "ก", "ดีม", "มา", "าก"}
    assert split("ケーキ") == {*"ケーキ", "ケー", "ーキ"}
    assert split("wow😍❤️🇫🇷 20°") == {"wow", "😍", "❤", "🇫🇷", "20"}
    assert split("面包很好，ok😍", 1) == {"面包很好", "ok"}


@pytest.mark.slow
def test_unspaced_text_is_found_and_a_saved_model_keeps_its_splitting(cli):
    fillers = ["".join(rng.choice(list("今天昨晚这家店的面包朋友说"), 6)) for _ in mood]
    texts = [filler + ["很差", "一般", "很好"][m] for filler, m in zip(fillers, mood, strict=True)]
    pd.DataFrame({"text": texts, "y": mood == 2}).to_csv("all.csv", index=False)
    options = "--target", "y", "--learner", "auto-sparse", "--bits", 12, "--model", "model"
    assert json.loads(cli("fit", "all.csv", *options, "--json"))["log_loss"] < 0.1
    saved = ej.load("model")
    del saved["schema"]["splitting"]  # As release 0.3.0 wrote it. No whole cell is a known word.
    ej.save("model", saved)
    cli("predict", "all.csv", "--model", "model", "--out", "out.csv")
    assert pd.read_csv("out.csv").probability.std() < 0.05


def test_fit_hashes_words_and_levels_goes_on_in_time_and_predicts(cli):
    for name, part in {"all": TABLE, "first": TABLE[:500], "later": TABLE[500:]}.items():
        part.to_csv(f"{name}.csv", index=False)
    options = "--target", "liked", "--learner", "auto-sparse", "--bits", 12, "--time", "when"
    cli("fit", "first.csv", *options, "--model", "model")
    assert "'review' is taken as words" in cli.said
    assert "'user_id' is taken as categories" in cli.said
    report = json.loads(cli("fit", "later.csv", "--model", "model", "--resume", "--json"))
    effects = {row["feature"]: row["estimate"] for row in report["coefficients"]}
    assert 3 < effects["review has good"] - effects["review has bad"] < 5
    assert 0.12 < effects["year"] < 0.28

    # The same rows, encoded by hand.
    model, X = TableModel.load("model"), np.zeros((ROWS, 2**12 + 3))
    for x, (_, row) in zip(X, TABLE.iterrows(), strict=True):
        words = "".join(c if c.isalnum() else " " for c in row.review.lower()).split()
        levels = [("review", word) for word in words] + [("user_id", str(row.user_id))]
        levels += [("year", "")] * bool(np.isnan(row.year))
        x[[hashing.slot(*level, 12) for level in levels]] = 1
        x[2**12] = np.nan_to_num(row.year - TABLE.year[:500].median())
    with jax.enable_x64(True):
        timing = {"times": TABLE.when, "time_unit": "day"}
        fit = ej.run(model.learner, scipy.sparse.csr_array(X), TABLE.liked, **timing)
        close(report["log_loss"], fit.losses.mean())
        chances = expit(np.asarray(model.learner.predict(fit.state, scipy.sparse.csr_array(X))))
    cli("predict", "all.csv", "--model", "model", "--out", "out.csv")
    close(pd.read_csv("out.csv").probability.to_numpy(), chances)

    resume = "--model", "model", "--resume"
    assert "row 1 (line 2), column 'when'" in cli("fit", "later.csv", *resume, fails=True)
    for change in (["--bits", 13], ["--shuffle"], ["--time", "year"], ["--learner", "auto"]):
        assert "cannot change" in cli("fit", "later.csv", *resume, *change, fails=True)


def test_what_fit_refuses_and_advises(cli):
    TABLE.to_csv("all.csv", index=False)
    TABLE[::-1].to_csv("back.csv", index=False)
    wide = pd.DataFrame(rng.random((5, 1001))).add_prefix("x").assign(liked=[0, 1, 0, 1, 0])
    wide.to_csv("wide.csv", index=False)
    for arguments, message in [
        (["wide.csv"], "--learner auto-sparse"),
        (["back.csv", "--time", "when"], "sort the rows by time"),
        (["all.csv", "--time", "year"], "every row needs a time"),
        (["all.csv", "--time", "when", "--shuffle"], "excludes --shuffle"),
        (["all.csv", "--time", "liked"], "another column"),
        (["all.csv", "--text", "review"], "need --learner auto-sparse"),
        (["all.csv", "--learner", "auto-sparse", "--bits", 40], "from 1 to 26"),
    ]:
        assert message in cli("fit", *arguments, "--target", "liked", fails=True)


def test_times_keep_the_order_of_sorted_rows(cli):
    pd.DataFrame(
        {"t": np.arange(60) ** 2, "x": rng.normal(size=60), "y": np.arange(60) // 30}
    ).to_csv("sorted.csv", index=False)
    report = json.loads(
        cli("fit", "sorted.csv", "--target", "y", "--time", "t", "--learner", "ekf", "--json")
    )
    assert not report["shuffled"]
    assert [row["feature"] for row in report["coefficients"]] == ["(intercept)", "x"]
    assert "does not drift" in cli.said
