"""LIBSVM's format, as scikit-learn writes it."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file

import ekf_jax as ej
from ekf_jax.fitting.model import TableModel
from ekf_jax.sklearn import KalmanClassifier
from ekf_jax.tables.chunk import TableError
from tests.support import close

pytestmark = pytest.mark.default_jax
rng = np.random.default_rng(0)
X = rng.normal(size=(600, 3)).round(3) * (rng.random((600, 3)) < 0.8)
y = np.where(rng.logistic(size=600) < X @ [2, -1, 0], 1, -1)
RARE = rng.random(3000), tuple(rng.integers(n, size=3000, dtype="int32") for n in (600, 99_997))
WIDE = scipy.sparse.hstack(
    [scipy.sparse.csr_array(X), scipy.sparse.csr_array(RARE, (600, 99_997))],
    "csr",
)


def dumped(X, y, **options):
    dump_svmlight_file(X, y, file := io.BytesIO(), **options)
    return file.getvalue()


@pytest.mark.parametrize("zero_based", [False, True])
def test_it_is_read_back(read, small_chunks, zero_based):
    content = dumped(X, y, zero_based=zero_based, comment="by us", query_id=np.arange(600) // 9)
    found = read(gzip.compress(content.replace(b"\n", b" # note\r\n")), "1")
    assert list(found.columns) == [f"feature {j + (not zero_based)}" for j in range(3)]
    close(np.transpose([*found.columns.values()]), X)
    assert found.labels == y.astype(str).tolist()
    assert "qid" in found.said


@pytest.mark.slow
def test_a_narrow_file_gives_the_model_of_the_same_table(cli, write):
    write(pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y))
    expected = json.loads(cli("fit", "table", "--target", "y", "--model", "csv", "--json"))
    chances = pd.read_csv(io.StringIO(cli("predict", "table", "--model", "csv"))).probability
    Path("first").write_bytes(dumped(X[:300], y[:300]))
    Path("later").write_bytes(dumped(X[300:], y[300:]))
    cli("fit", "first", "--model", "model")
    found = json.loads(cli("fit", "later", "--model", "model", "--resume", "--json"))
    close(*([c["estimate"] for c in report["coefficients"]] for report in (found, expected)))
    close(found["log_loss"], expected["log_loss"])
    assert "but the model's was" in cli("predict", "table", "--model", "model", fails=True)
    # Labels may be left out, and a feature may be new.
    write("".join(f" 0:{a} 1:{b} 2:{c} 7:1\n" for a, b, c in X))
    out = pd.read_csv(io.StringIO(cli("predict", "table", "--model", "model")))
    close(out.probability.to_numpy(), chances.to_numpy())
    assert "600 values of features that fit never saw" in cli.said


def test_a_wide_file_stays_sparse(cli, write):
    write(dumped(WIDE, y))
    report = json.loads(cli("fit", "table", "--model", "model", "--json"))
    assert "learnt by auto-sparse" in cli.said
    assert [row["feature"] for row in report["coefficients"][1:3]] == ["feature 0", "feature 1"]
    peer = KalmanClassifier(fit_intercept=False).fit(WIDE, y)
    close(np.array([row["estimate"] for row in report["coefficients"][1:3]]), peer.coef_[0, :2])
    out = pd.read_csv(io.StringIO(cli("predict", "table", "--model", "model")))
    close(out.probability.to_numpy(), expit(peer.decision_function(WIDE)))
    assert "the limit is 1,000" in cli("fit", "table", "--learner", "auto", fails=True)


@pytest.mark.slow
def test_a_wide_model_grows_with_later_files(cli, write):
    write(dumped(WIDE[:, :10_000], y))
    cli("fit", "table", "--model", "model")
    write(dumped(WIDE, y))
    assert json.loads(cli("fit", "table", "--model", "model", "--resume", "--json"))["rows"] == 1200
    assert TableModel.load("model").state.size[WIDE.indices.max()] > 0


@pytest.mark.slow
@pytest.mark.exhaustive_after_first
@pytest.mark.parametrize("rows", [WIDE[:, :12_000], X], ids=["wide", "narrow"])
def test_a_study_replays_it(cli, write, rows):
    write(dumped(rows, y))
    cli(
        "study", "--data", "table", "--learners", "ogd", "--trials", 2, "--steps", 50, "--out", "to"
    )
    result = ej.load(next(Path("to").glob("*.npz")))
    assert np.isfinite(result.mean("ogd")).all()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("1 1:2\n-1 1:3\n1 2:x\n", {}, "line 3 is not valid LIBSVM"),
        ("1,2 1:2\n3 1:3\n", {}, "one numeric label"),
        ("1 1:2\n-1 1:1e999\n", {}, "feature 1 is infinite"),
        ("1 1:2\n-1 99999999999:3\n", {}, "beyond the limit"),
        ("1 1:2\n-1 1:3\n", {"time": "2"}, "--time names columns"),
        ("1 1:2\n-1 1:3\n", {"target": "features"}, "label of a LIBSVM file is column 1"),
        ("1 | price:0.2 rooms:3\n-1 | price:0.5\n", {}, "Vowpal Wabbit"),
        ("1 2 'a|w fine film\n-1 |w dull |u id:3\n", {}, "Vowpal Wabbit"),
        ("1 |w fine film\n-1 |w dull\n", {"header": False}, "Vowpal Wabbit"),
        ("1 | fine film\n-1 | dull\n", {}, "Vowpal Wabbit"),
    ],
)
def test_what_is_refused(read, content, options, message):
    with pytest.raises(TableError, match=message):
        read(content, **{"target": "1"} | options)


def test_tables_that_look_alike_are_still_tables(read):
    assert read("1 | fine\n0 | dull\n1 | fine\n", "1", header=False).labels == ["1", "0", "1"]
    assert read("1 10:30 4.5\n0 11:00 2\n1 11:30 7\n", "1", header=False).columns == {
        "column 3": [4.5, 2, 7]
    }
