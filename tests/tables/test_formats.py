"""Bytes: each format and compression gives the table of the plain CSV, or is named."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ekf_jax.tables.chunk import TableError


def written(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def zipped(**members):
    def save(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, data in members.items():
                archive.writestr(name, data)

    return written(save)


def workbook(**sheets):
    def save(file):
        with pd.ExcelWriter(file, engine="openpyxl") as book:
            for name, frame in sheets.items():
                frame.to_excel(book, sheet_name=name, index=False, startrow=2)

    return written(save)


def csv(frame):
    return frame.to_csv(index=False).encode()


def json_lines(frame):
    return frame.to_json(orient="records", lines=True).encode()


FORMATS = {
    "bz2": lambda f: bz2.compress(csv(f)),
    "xz": lambda f: lzma.compress(csv(f)),
    "zstd": lambda f: pa.compress(csv(f), "zstd", asbytes=True),
    "zip": lambda f: zipped(**{"folder/table.csv": csv(f), "__MACOSX/x": b""}),
    "xlsx": lambda f: workbook(about=pd.DataFrame({"read me": ["no data"]}), data=f),
    "JSON Lines": json_lines,
    "JSON Lines, gzipped": lambda f: gzip.compress(json_lines(f)),
    "Feather": lambda f: written(f.astype({"city": "category"}).to_feather),
    "Parquet, gzipped": lambda f: gzip.compress(f.to_parquet()),
}


@pytest.mark.parametrize("name", FORMATS)
def test_the_same_table(read, frame, name):
    frame.loc[::9, ["income", "city"]] = None
    content = FORMATS[name](frame)
    assert read(content, "bought")[:2] == read(frame, "bought")[:2]
    with pytest.raises(TableError, match=r"truncated|not a JSON object"):
        read(content[: len(content) // 2], "bought")


def test_a_folder_of_parts(read, frame, tmp_path):
    frame.to_parquet(tmp_path / "parts", partition_cols=["city"], index=False)
    (tmp_path / "parts" / "_SUCCESS").touch()
    (tmp_path / "parts" / "notes.txt").write_text("by city")
    found = read(tmp_path / "parts", "bought")
    assert found[:2] == read(frame.sort_values("city", kind="stable"), "bought")[:2]
    assert "not Parquet: 1 file, 'notes.txt'" in found.said
    (tmp_path / "empty").mkdir()
    with pytest.raises(TableError, match="without Parquet files"):
        read(tmp_path / "empty")


def test_parts_may_differ_in_their_columns(read, tmp_path):
    pd.DataFrame({"x": [1, 2], "y": [0, 1]}).to_parquet(tmp_path / "0.parquet")
    pd.DataFrame({"y": [1], "z": [7], "x": [0.5]}).to_parquet(tmp_path / "1.parquet")
    assert read(tmp_path).columns == {"x": [1, 2, 0.5], "z": [7] * 3, "z is missing": [1, 1, 0]}


def test_columns_of_neither_text_nor_numbers(read):
    columns = {"x": [1, 2], "blob": [b"\xff\x01", b"a"], "list": [[1], [2, 3]], "y": [0, 1]}
    table = pd.DataFrame(columns | {"wait": pd.to_timedelta([90, 30], "s")})
    found = read(table.to_parquet())
    assert found.columns == {"x": [1, 2], "wait": [90, 30]}
    assert found.dataset.left_out == {
        "blob": "it holds binary data",
        "list": "it holds lists or records",
    }
    assert read(table.to_parquet(), ignore=["blob", "list"]).said == ""


def test_json_lines_with_nested_and_absent_keys(read):
    found = read('{"a": {"b": 1}, "y": true}\n\n{"a": {"b": "2"}, "c": 5, "y": false}\n')
    assert found.columns == {"a.b": [1, 2], "c": [5, 5], "c is missing": [1, 0]}


def test_sheets(read):
    one, other = (pd.DataFrame({"x": [n, 2 * n], "y": [0, 1]}) for n in (1, 5))
    book = workbook(first=one, second=other)
    assert "'first' is read. --sheet" in read(book).said
    assert read(book, sheet="second").columns == {"x": [5, 10]}
    with pytest.raises(TableError, match="no sheet 'third'"):
        read(book, sheet="third")


@pytest.mark.parametrize(
    ("page", "target"), [("cp1252", "größe€"), ("cp1251", "цель"), ("cp932", "目的")]
)
def test_a_code_page_is_told_by_the_targets_name(read, page, target):
    found = read(f"x;{target}\n1,5;0\n2;1\n".encode(page), target)
    assert found.columns == {"x": [1.5, 2]}
    assert f"code page {page}" in found.said


def test_a_code_pages_byte_late_in_a_file(read):
    content = b"c,y\n" + "Köln,0\nOslo,1\n".encode() * 9 + "Köln,1\n".encode("cp1252")
    found = read(content)
    assert sum(found.columns["c = Köln"]) == 10
    assert "Line 20 is not UTF-8" in found.said
    with pytest.raises(TableError, match="line 20 is not valid utf-8"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n", "a PDF document"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "an old Excel workbook"),
        (gzip.compress(b"SQLite format 3\0"), "an SQLite database"),
        (written(pd.DataFrame({"y": [1]}).to_stata), "a Stata file"),
        (pickle.dumps([1]), "a Python pickle"),
        (written(lambda file: np.savez(file, y=1)), "NumPy's arrays"),
        (b"<!DOCTYPE html><table>", "an HTML page"),
        (b'[{"x": 1, "y": 0}]', "one JSON document"),
        (b'{\n  "y": [1, 0]\n}', "one JSON document"),
        (zipped(**{"content.xml": b"", "mimetype": b""}), "an OpenDocument file"),
        (zipped(**{"xl/workbook.xml": b""}), "the workbook is damaged"),
        (zipped(a=b"", b=b""), "a zip archive of 2 files"),
        (np.random.default_rng(0).bytes(999), "binary data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(read, content, name):
    with pytest.raises(TableError, match=name):
        read(content)
