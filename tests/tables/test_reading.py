"""Files as people save them give the clean file's result, or a message that names the cause."""

import csv
import gzip
import shutil

import numpy as np
import pytest

from tests.support import FIXTURES

pytestmark = pytest.mark.default_jax


def text(frame, **options):
    return frame.to_csv(index=False, **options)


SAME = {
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda f: text(f, sep="\t").encode("utf-16"),
    "UTF-16 unmarked": lambda f: text(f).encode("utf-16-le"),
    "code page": lambda f: text(f).encode("cp1252"),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "Parquet": lambda f: f.astype({"city": "category"}).to_parquet(),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "thousands": lambda f: text(f, float_format="{:,.2f}".format),
    "old line ends": lambda f: text(f).replace("\n", "\r"),
    "title rows": lambda f: "sep=,\nCustomers\nTarget,bought\n\n" + text(f),
    "empty rows": lambda f: text(f).replace("no\n", "no\n\n  \n,,,,\n"),
    "spaces and quotes": lambda f: text(f, quoting=csv.QUOTE_ALL).replace('","', ' ", "'),
    "trailing separator": lambda f: text(f).replace("\n", ",\n"),
    "spellings": lambda f: (
        text(f).replace("yes", "TRUE", 9).replace("no\n", "No\n", 9).replace("False", "no")
    ),
    "case and accents": lambda f: (
        text(f).replace("Köln", "KO\u0308LN", 9).replace("bought", "Bought ")
    ),
    "identifiers and dates": lambda f: f.assign(
        id=range(120), day="2024-01-31", note=[f"a\n{i}" for i in range(120)]
    ).to_csv(),
}


@pytest.mark.parametrize("name", SAME)
def test_same_result(fit, frame, name):
    report = fit(SAME[name](frame))
    assert (report["rows"], report["log_loss"]) == (
        120,
        pytest.approx(fit(frame)["log_loss"], abs=1e-12),
    )


@pytest.mark.slow
def test_small_chunks_and_late_categories_change_nothing(fit, frame, request):
    frame.loc[90:, "city"] = np.resize([f'5" town\n{i}' for i in range(9)], 30)
    frame.loc[100, "income"] = np.nan
    whole = fit(frame)
    request.getfixturevalue("small_chunks")
    pieces = fit(frame)
    assert pieces["log_loss"] == pytest.approx(whole["log_loss"], abs=1e-12)
    assert "income is missing" in [row["feature"] for row in pieces["coefficients"]]
    assert "row 121" in fit(text(frame) + "old,1,Oslo,True,no\n", fails=True)
    assert fit(frame.assign(bought=["cat"] * 80 + ["dog"] * 40))["classes"] == ["cat", "dog"]


def test_a_doubtful_mark_needs_naming(fit):
    content = "x;bought\n1,234;yes\n5,678;no\n"
    assert "--decimal" in fit(content, fails=True)
    slopes = [fit(content, "--decimal", mark)["coefficients"][1]["estimate"] for mark in ",."]
    assert slopes[0] == pytest.approx(1000 * slopes[1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        ("x,bought\n", "no rows"),
        ("x,y\n1,0\n", "no column 'bought'; the columns are 'x', 'y'"),
        ("x,x,bought\n1,2,0\n", "2 columns are named 'x'"),
        ("x,bought\n1,0\n\n2,1\ninf,1\n", "row 3 (line 5), column 'x': 'inf'"),
        ("x,bought\n1,0\n2,1\n#DIV/0!,1\n", "row 3 (line 4), column 'x'"),
        ('x,note,bought\n1,"a\nb",0\n2,c,1\n3$4,c,1\n', "row 3 (line 5), column 'x'"),
        ("x,bought\n1,0\n2,1,3\n1,1\n", "row 2 (line 3) has 3 cells"),
        ('x,bought\n1,0\n"2,1\n3,1\n', "row 2 (line 3), column 'x': '\"2'"),
        ("x,bought\n1,cat\n2,cat\n", "needs two classes"),
        ("x,bought\n1e308,0\n-1e308,1\n3,0\n4,1\n", "broke down"),
        (gzip.compress(b"x,bought\n1,0\n" * 9, mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04", "truncated"),
        ("a,b,c\n1,no,1\n2,bought,0\n3,no,1\n", "no column 'bought'; the columns are 'a', 'b'"),
        ("x,z,bought\n1,2,0\n2,1\n1,1,1\n", "row 2 (line 3) has 2 cells"),
        ("x,bought\n" + "".join(f"1,c{i}\n" for i in range(101)), "the limit is 100 classes"),
        ("x,bought\n" + "1" * 1_000_001 + ",0\n", "line 2 is longer than the limit"),
        (
            "".join(f"x{i}," for i in range(1001)) + "bought\n" + "1," * 1001 + "1\n",
            "the limit is 1,000",
        ),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_errors_name_the_cause_and_keep_the_model(fit, tmp_path, content, message):
    shutil.copy(FIXTURES / "table-model-v1.npz", tmp_path / "model")
    assert message in fit(content, "--model", "model", fails=True)
    assert (tmp_path / "model").read_bytes() == (FIXTURES / "table-model-v1.npz").read_bytes()
