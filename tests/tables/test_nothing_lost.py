"""Counts over several files, fits at the same time, and what `predict` writes."""

import csv
import io
import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.feature_selection import SelectFromModel

from ekf_jax.cli import common
from ekf_jax.cli import fit as fit_command
from ekf_jax.fitting import kept_rows
from ekf_jax.fitting.model import TableModel
from ekf_jax.sklearn import KalmanClassifier
from ekf_jax.storage.locking import in_turn
from tests.support import close

pytestmark = pytest.mark.default_jax
DAYS = [
    "A,1,50\nA,0,4950\nB,1,0\nB,0,5000\n",
    "A,1,1\nC,0,2\n",
    "A,1,50\nA,0,4950\nB,1,200\nB,0,4800\nC,1,30\nC,0,900\n",
]
COUNTS = "--weight", "n", "--model", "model"


def effects(report):
    return np.array([(row["estimate"], row["sd"]) for row in report["coefficients"]])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("learner", "order"), [("ekf", [0, 2, 1]), ("auto", [0, 1, 2]), ("auto", [1, 0, 2])]
)
def test_counts_over_several_files_give_the_model_of_one(fit, cli, learner, order):
    header, options = "arm,bought,n\n", (*COUNTS, "--learner", learner, "--classes", "0,1")
    whole = fit(header + "".join(DAYS[day] for day in order), *options)
    for day in order:
        report = fit(header + DAYS[day], *options, *["--resume"] * (day != order[0]))
    close(effects(report), effects(whole), 1e-5)
    assert abs(effects(report)[2, 0] - np.log(200 / 9800 / (101 / 9900))) < 0.02
    assert "approximate" not in cli.said
    assert len(TableModel.load("model").kept.rows) == 6


def test_past_the_limit_on_kept_rows_a_fit_says_that_it_is_approximate(fit, cli, monkeypatch):
    monkeypatch.setattr(kept_rows, "MAX_NUMBERS", 11)
    fit(f"arm,bought,n\n{DAYS[0]}", *COUNTS, "--learner", "ekf")
    assert TableModel.load("model").kept is None
    report = fit(f"arm,bought,n\n{DAYS[2]}", *COUNTS, "--resume")
    assert "approximate" in cli.said
    assert abs(effects(report)[0, 0] - np.log(100 / 9900)) < 0.1


@pytest.mark.slow
@pytest.mark.exhaustive_after_first
@pytest.mark.parametrize("power", [12, 30])
def test_huge_counts(fit, power):
    cured = {0: 190, 1.5: 303, 3: 477, 4.5: 730, 6: 1076, 7.5: 1510}
    lines = [f"{x},1,{k}e{power}\n{x},0,{4000 - k}e{power}\n" for x, k in cured.items()]
    found = effects(fit("x,bought,n\n" + "".join(lines), *COUNTS))
    close(found, np.array([[-3, 0], [1 / 3, 0]]), 1e-3)


def test_a_turn_waits_and_then_sees_the_replaced_file(tmp_path):
    path, is_waiting, seen = tmp_path / "model", threading.Event(), []
    path.write_text("first")

    def second():
        with in_turn(path, is_waiting.set) as is_unchanged:
            seen.append((path.read_text(), is_unchanged()))

    with in_turn(path, pytest.fail) as is_unchanged:
        (thread := threading.Thread(target=second)).start()
        assert is_waiting.wait(60)
        (tmp_path / "new").write_text("second")
        (tmp_path / "new").replace(path)
        assert not is_unchanged()
    thread.join()
    assert seen == [("second", True)]


def test_a_resume_does_not_overwrite_a_model_that_has_changed(fit, monkeypatch):
    content, learn = "x,bought\n1,1\n2,0\n", fit_command._learn
    fit(content, "--model", "model", "--learner", "ekf")
    monkeypatch.setattr(
        fit_command, "_learn", lambda *given: (learn(*given), Path("model").write_text("other"))
    )
    assert "changed during this fit" in fit(content, "--model", "model", "--resume", fails=True)
    assert Path("model").read_text() == "other"


@pytest.mark.slow
def test_two_resumes_at_once_lose_no_rows(fit):
    fit("x,bought\n1,1\n2,0\n", "--model", "model", "--learner", "ekf")
    words = [sys.executable, "-m", "ekf_jax", "fit", "table", "--resume", "--model", "model"]
    both = [subprocess.Popen([*words, "--json"], stdout=subprocess.PIPE) for _ in range(2)]
    assert {json.loads(process.communicate()[0])["rows"] for process in both} == {4, 6}


@pytest.mark.parametrize("mark", ["\r", "\n", "\r\n", ";", "\t", "\x85", "\u2028"])
def test_a_written_cell_stays_one_cell_of_text(mark):
    common.write_csv(file := io.StringIO(newline=""), [[0.5, f"a{mark}=2+2"]])
    assert file.getvalue() == f'0.5,"a{mark}=2+2"\n'
    file.seek(0)
    assert list(csv.reader(file)) == [["0.5", f"a{mark}=2+2"]]


@pytest.mark.parametrize("first", [1234567890123456000, 10**35])
def test_long_whole_numbers_stay_distinct(read, tmp_path, first):
    codes, labels = [first + k % 4 for k in range(40)], [k % 2 for k in range(40)]
    frame = pd.DataFrame({"code": codes, "y": labels})
    tables = [frame]
    if first < 2**63:
        for kind in pa.int64(), pa.decimal128(20, 0):
            tables.append(path := tmp_path / str(kind))
            frame.assign(code=pd.array(pa.array(codes, kind), pd.ArrowDtype(kind))).to_parquet(path)
    for table in tables:
        assert list(read(table).columns) == [f"code = {code}" for code in codes[:4]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Column 'when'")
def test_columns_are_never_taken_for_one_another():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"noise": rng.normal(size=200), "signal": rng.normal(size=200)})
    y, selector = frame.signal > 0, SelectFromModel(KalmanClassifier(), max_features=1)
    assert selector.fit(frame, y).get_feature_names_out().tolist() == ["signal"]
    dated = frame.assign(noise=frame.noise.mask(frame.index < 9))
    dated.insert(0, "when", pd.date_range("2024", periods=200))
    with pytest.raises(ValueError, match="cannot select columns"):
        selector.fit(dated, y).get_feature_names_out()
    assert selector.estimator_.coef_.shape == (1, 3)
    batch = pa.RecordBatch.from_pandas(frame)
    with pytest.raises(ValueError, match="same order"):
        KalmanClassifier().fit(batch, y).predict(batch.select([1, 0]))
