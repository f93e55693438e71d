"""What a user declares of a column is believed, and a coefficient that would mislead is told of."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.sklearn import KalmanClassifier
from tests.support import close, data

pytestmark = pytest.mark.default_jax
X, y = data(200)
LEVELS = ["AA", "Aa", "aa", "NA", "1", "1.0"]
FRAMES = {
    "pandas": lambda cells: pd.DataFrame({"c": pd.Categorical(cells)}),
    "polars": lambda cells: pl.DataFrame({"c": pl.Series(cells, dtype=pl.Categorical)}),
    "enum": lambda cells: pl.DataFrame({"c": pl.Series(cells, dtype=pl.Enum(LEVELS))}),
    "arrow": lambda cells: pa.table({"c": pa.array(cells).dictionary_encode()}),
}


@pytest.mark.parametrize("library", FRAMES)
def test_declared_levels_are_neither_merged_nor_missing(library):
    cells, labels = LEVELS * 10, [0, 1, 0, 1, 0, 1] * 10
    with warnings.catch_warnings(action="error"):
        model = KalmanClassifier().fit(FRAMES[library](cells), labels)
        assert model.encoded_features_ == [f"c = {level}" for level in LEVELS]
        assert model.score(pd.DataFrame({"c": cells}), labels) == 1
    model.partial_fit(FRAMES[library](["AA", None]), [0, 1])
    assert model.encoded_features_[6:] == ["c is missing"]


@pytest.mark.slow
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, pa.record_batch])
@pytest.mark.parametrize("columns", [["age", "income", "member"], ["age", "city", "gaps"]])
def test_other_frames_are_read_as_those_of_pandas(frame, convert, columns):
    table = frame.assign(gaps=frame.age.where(frame.age > 30))[columns]
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (
            KalmanClassifier().fit(own, frame.bought) for own in (table, convert(table))
        )
    assert theirs.encoded_features_ == ours.encoded_features_
    close(theirs.predict_proba(convert(table)), ours.predict_proba(table), 0)


def test_a_file_declares_its_categories_and_classes(read, tmp_path):
    table = pd.DataFrame({"c": [10, 20, 30] * 4, "d": ["a", "A"] * 6, "y": ["NA", "EU"] * 6})
    table.astype("category").to_feather(tmp_path / "declared")
    found = read((tmp_path / "declared").read_bytes())
    assert sorted(found.columns) == ["c = 10", "c = 20", "c = 30", "d = A", "d = a"]
    assert found.labels == table.y.tolist()


def test_text_of_digits_in_a_frame_is_read_as_in_a_file():
    with pytest.warns(UserWarning, match="leading zeros"):
        model = KalmanClassifier().fit(pd.DataFrame({"c": ["042", "0042"] * 9}), [0, 1] * 9)
    assert model.encoded_features_ == ["c = 042", "c = 0042"]


def test_what_a_masked_array_hides_is_not_learnt():
    hidden = np.arange(200) % 3 == 0
    expected = ej.run(ej.ekf(), X, np.where(hidden, np.nan, y)).state
    close(ej.run(ej.ekf(), X, np.ma.array(y.astype(int), mask=hidden)).state, expected, 0)
    close(ej.run(ej.ekf(), X, y, mask=np.ma.array(y != 0, mask=hidden)).state, expected, 1e-6)
    close(ej.ekf().update(expected, X[0], np.ma.masked), expected, 0)
    gaps = np.ma.masked_greater(X, 1)
    with pytest.raises(ValueError, match="features must be finite"):
        ej.run(ej.ekf(), gaps, y)
    for rows in (gaps, y), (X, np.ma.array(y, mask=hidden)), (X, y, np.ma.array(y**2, mask=hidden)):
        with pytest.raises(ValueError, match=r"NaN|finite"):
            KalmanClassifier().fit(*rows)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_column_that_varies_only_by_rounding_is_constant(dtype):
    shares = abs(X).astype(dtype)
    total = (shares / shares.sum(1, keepdims=True)).sum(1)
    assert len(set(total)) > 1
    noisy, exact = (KalmanClassifier().fit(np.c_[X[:, :2], own], y) for own in (total, y**2))
    close((noisy.coef_, noisy.intercept_), (exact.coef_, exact.intercept_), 1e-5)
    assert KalmanClassifier().fit(np.c_[X[:, :2], 1e7 + (y > 0)], y).coef_[0, 2] > 3


@pytest.mark.parametrize("learner", ["auto", "ekf"])
def test_a_constant_column_gets_a_notice_and_no_coefficient(frame, write, cli, learner):
    write(frame.assign(rings=6))
    shown = cli("fit", "table", "--target", "bought", "--learner", learner)
    assert "Nothing can be learnt of 'rings'" in cli.said
    assert next(line for line in shown.splitlines() if "rings" in line).split()[1:] == ["constant"]


def late_table():
    rng = np.random.default_rng(0)
    year, kind = rng.normal(2000, 3, 400), rng.choice(["u", "v"], 400)
    labels = year - 2000 + 3 * (kind == "u") > 2 * rng.logistic(size=400)
    return pd.DataFrame({"year": year, "kind": kind})[100:].reindex(range(400)), labels


@pytest.mark.slow
def test_columns_that_begin_empty_are_learnt_once_they_have_values():
    table, labels = late_table()
    table["z"] = np.cos(np.arange(400))
    with pytest.warns(UserWarning, match="left out until it has values"):
        model = KalmanClassifier().partial_fit(table[:100], labels[:100])
    model = pickle.loads(pickle.dumps(model)).partial_fit(table[100:], labels[100:])
    slopes = dict(zip(model.encoded_features_, model.coef_[0], strict=True))
    assert slopes["year"] == pytest.approx(0.5, abs=0.15)
    assert slopes["kind = u"] - slopes["kind = v"] == pytest.approx(1.5, abs=0.6)
    rows = table[100:]
    line = slopes["year"] * rows.year + slopes["z"] * rows.z + ("kind = " + rows.kind).map(slopes)
    assert abs(expit(line + model.intercept_) - model.predict_proba(rows)[:, 1]).mean() < 0.02
    assert model.predict_proba(table[:100])[:, 1].mean() == pytest.approx(
        labels[:100].mean(), abs=0.05
    )


@pytest.mark.slow
def test_the_command_learns_them_too(fit, cli, small_chunks):
    table, labels = late_table()
    table = table.assign(bought=labels)
    whole = fit(table)
    assert "left out" not in cli.said
    fit(table[:100], "--model", "model")
    for report in whole, fit(table[100:], "--model", "model", "--resume"):
        rows = {row["feature"]: row["estimate"] for row in report["coefficients"]}
        assert rows["year"] == pytest.approx(0.5, abs=0.15)
        assert abs(rows["(intercept)"] + 2000 * rows["year"]) < 2


def test_columns_whose_far_values_are_held_back_are_named(fit, cli):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"income": rng.lognormal(0, 1.2, 2000), "age": rng.normal(size=2000)})
    noise = rng.logistic(size=2000) + table.age
    bent, straight = 1.5 * np.log(table.income) - 2 > noise, 0.5 * table.income - 2 > noise
    assert fit(table.assign(bought=bent))["far_values_held_back"] == ["income"]
    assert "holds back the far values of 'income'," in cli.said
    with pytest.warns(UserWarning, match="far values of 'x0',"):
        KalmanClassifier().fit(table.to_numpy(), bent)
    with warnings.catch_warnings(action="error"):
        KalmanClassifier().fit(table, straight)
