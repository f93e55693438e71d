"""Dialects and rows: where a table's header, rows and cells are."""

import csv
import gzip
import io

import numpy as np
import pytest

from ekf_jax.tables.chunk import TableError

WORDS = [
    "plain",
    "Zoë",
    "two words",
    "a,b",
    "a;b",
    "a\tb",
    'say "hi"',
    '5" nail',
    "up\ndown",
    "a|b",
]


def spelt(value, rng, decimal):
    """A number as one of the ways in which people write it."""
    if np.isnan(value):
        return rng.choice(["", "NA", ".", r"\N", "<NA>", "None", "null", "-"])
    unit = rng.choice(["{}", "${}", "{} €"])
    digits = rng.choice(["{:.2f}", "{:,.2f}"]).format(abs(value))
    digits = digits.translate(str.maketrans(".,", ",.")) if decimal == "," else digits
    sign = rng.choice(["-{}", "−{}", "({})", "{}-"]) if value < 0 else "{}"
    return sign.format(unit.format(digits))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(60))
def test_a_table_in_a_random_dialect_is_read_back(read, seed, request):
    rng, count = np.random.default_rng(seed), 90
    if seed % 2:
        request.getfixturevalue("small_chunks")
    numbers = (rng.normal(size=(count, 2)) * [3, 5000]).round(2)
    numbers[1:][rng.random((count - 1, 2)) < 0.1] = np.nan
    words, labels = rng.choice(WORDS, count), rng.choice(["no", "yes"], count)
    decimal, places = rng.choice([".", ","]), rng.permutation(4)
    rows = [
        [*(spelt(value, rng, decimal) for value in own), word, label]
        for own, word, label in zip(numbers, words, labels, strict=True)
    ]
    header = ["a", "größe b", "c", "y"]
    totals = [*(spelt(value, rng, decimal) for value in np.nansum(numbers, 0)), "", ""]
    rows = [
        header,
        *[["kg", "m", "", ""]] * rng.integers(2),
        *rows[:50],
        *[header] * rng.integers(2),
        *rows[50:],
    ]
    rows += [totals] * rng.integers(2)

    text, ending = io.StringIO(), [""] * rng.integers(2)
    dialect = {"delimiter": rng.choice(list(",;\t| ")), "lineterminator": "\r\n"}
    dialect["quoting"] = csv.QUOTE_ALL if dialect["delimiter"] == " " or rng.random() < 0.3 else 0
    lines = [["Sales"], []] * rng.integers(2) + [[row[i] for i in places] + ending for row in rows]
    csv.writer(text, **dialect).writerows(lines)
    content = text.getvalue().replace("\r\n", rng.choice(["\r\n", "\n", "\r"]))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    content = (content.replace("−", "-") if encoding == "cp1252" else content).encode(encoding)

    found = read(gzip.compress(content) if rng.random() < 0.2 else content)
    assert found.labels == labels.tolist()
    for name, values in zip(header, numbers.T, strict=False):
        missing = np.array(found.columns[f"{name} is missing"], bool)
        np.testing.assert_array_equal(np.where(missing, np.nan, found.columns[name]), values)
    for word in set(words):
        assert found.columns[f"c = {word}"] == (words == word).tolist()


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("x y\n1 0\n5 1\n2 1\n", ""),
        ("   x    y\n   1    0\n   5    1\n   2    1\n", ""),
        ("# x y\n1 0\n5 1\n2 1\n", ""),
        ("x,y\n1,0,\n5,1,\n2,1,\n", ""),
        ("x,y,\n1,0\n5,1,,\n2,1\n", ""),
        ('"x" "y"\n"a" 1 0\n"b" 5 1\n"c" 2 1\n', "as R writes it"),
        ("Report\nRows,3\n\nx,y\n1,0\n5,1\n2,1\n", "begins on line 4"),
        ("x,y\n(cm),\n1,0\n5,1\n2,1\n", "1 units row, at row 1 (line 2)"),
        ("x,y\n1,0\nX,Y\n5,1\n\ufeffx,y\n2,1\n", "2 repeated headers, the first at row 2"),
        ("x,y\n1,0\n# checked, twice, today\n5,1\n2,1\nSource: us\n", "2 notes"),
        ("c,x,y\na,1,0\na,5,1\na,2,1\n(3 rows)\n", "1 note, at row 4"),
        ("x,y\n-,\n1,0\n5,1\n2,1\n", "1 units row"),
        ("PAR1,x,y\n3,1,0\n3,5,1\n3,2,1\n", ""),
        ("x,y\n1,0\n5,1\n2,1\nSum,2\n", "1 totals row, at row 4 (line 5)"),
        ("c,x,y\na,1,0\na,5,1\na Total,6,1\na,2,1\nGrand Total,8,2\n", "2 totals rows"),
        ("c,x,y\na,1,0\na,5,1\na,2,1\nTotal,8,2\nMean,2.7,0.7\n,,\n,,\n", "2 totals rows"),
    ],
)
def test_layouts(read, content, notice):
    found = read(content)
    assert (found.columns["x"], found.labels) == ([1, 5, 2], ["0", "1", "1"])
    assert notice in found.said


def test_a_category_may_be_called_total_or_average(read):
    rows = "".join(
        f"{c},{i * 7 % 11},{i % 2}\n" for i, c in enumerate(["Total", "low", "average"] * 9)
    )
    found = read(f"c,x,y\n{rows}")
    assert (len(found.labels), found.said) == (27, "")


@pytest.mark.parametrize(
    ("content", "cells"),
    [
        ('x\tc\ty\n1\t"big\t1\n2\tb\t0\n3\t"small\t0\n', ['"big', "b", '"small']),
        ('x,c,y\n1,"big,1\n2,b",0\n3,"small,0\n', ['"big', 'b"', '"small']),
        ('x,y,c,d\n1,1,"big,k\n2,0,b,k\n3,0,small,k"\n', None),
        ('x,c,y\n1,"a" b,1\n2,5" nail,0\n3,"c,1\nd",0\n', ['"a" b', '5" nail', "c,1\nd"]),
        ('x,y,c\n1,1,"a\nb,c,d"\n2,0, "e" \n3,0,"""f"', ["a\nb,c,d", "e", '"f']),
    ],
)
def test_no_quote_swallows_a_row(read, content, cells):
    found = read(content)  # Read as written, the one without cells would have a short row.
    assert cells is None or list(found.columns) == ["x", *(f"c = {cell}" for cell in cells)]
    assert found.columns["x"] == [1, 2, 3]


@pytest.mark.parametrize("seed", range(10))
def test_valid_csv_is_read_as_written(read, seed, request):
    rng = np.random.default_rng(seed)
    if seed % 2:
        request.getfixturevalue("small_chunks")
    parts = ["a,1", "b, c, d", "\n", "\n\n", "\r", '"', "2", "Total", "mean", "# "]
    texts = [f"{''.join(rng.choice(parts, 4))}." for _ in range(8)]
    texts += ["Hello, box came, torn\n\nThanks", "big,1\n2,b,0\n3,small", "box came\rawful"]
    rows = [(i % 7, text, i % 2) for i, text in enumerate(rng.choice(texts, 300).tolist())]
    lines = [f'{x},"{text.replace(chr(34), 2 * chr(34))}",{y}' for x, text, y in rows]
    content = "\n".join(["x,c,y", *lines]).replace('"box came\rawful"', "box came\rawful")
    found = read(content, categorical=["c"], exact=["c"], missing=[])
    assert found.columns["x"] == [row[0] for row in rows]
    assert "look like rows" in found.said
    for text in set(texts) & {row[1] for row in rows}:
        name = text.replace("\r\n", "\n").replace("\r", "\n").strip()
        assert all(np.compress([row[1] == text for row in rows], found.columns[f"c = {name}"]))


@pytest.mark.parametrize(
    ("footer", "kept"),
    [
        ("Just average,3,Oslo,0\nTotal rubbish,1,Rome,0", 2),
        ("Total,4,Oslo,1", 1),
        ("so mean,,Oslo,1", 1),
        ("Total,60,Oslo,10\nMedian,3,Oslo,1", 0),
        ("Average,3,Oslo,0.5", 0),
        ("Median,3,,1", 0),
        ("Total,,20,", 0),
        ("Total,3", 0),
    ],
)
def test_a_total_needs_more_than_its_words(read, footer, kept):
    rows = "".join(f"fine,{i % 5 + 1},{['Oslo', 'Rome'][i // 10]},{i % 2}\n" for i in range(20))
    found = read(f"text,stars,city,y\n{rows}{footer}\n")
    assert (len(found.labels), "totals row" in found.said) == (20 + kept, not kept)


def test_lone_carriage_returns_between_whole_rows_are_line_breaks(read):
    assert read("x,y\n1,0\r5,1\r2,1\r\r\n3\r,0\n").columns["x"] == [1, 5, 2, 3]


def test_an_inch_mark_before_cells_of_several_lines(read, small_chunks):
    found = read('size,note,y\n5" nail,z,1\n' + 'big,"ab\ncd\nef",0\n' * 500)
    assert sum(found.columns["note = ab\ncd\nef"]) == len(found.labels) - 1 == 500


def test_a_file_without_a_header(read):
    content = "1.5,red,0\n2.5,blue,1\n3.5,red,0\n0.5,blue,1\n"
    for target in ("0", "y"):
        with pytest.raises(TableError, match=r"seems to have no header.*--no-header.*--target 3"):
            read(content, target)
    with pytest.raises(TableError, match="seems to have no header"):  # A rare level comes first.
        read("39,rare,no\n" + "50,usual,no\n38,usual,yes\n" * 3, "no")
    assert read(content, "3", header=False).columns["column 1"] == [1.5, 2.5, 3.5, 0.5]
    assert read(content, "0", header=True).columns["1.5"] == [2.5, 3.5, 0.5]


@pytest.mark.parametrize(("header", "target"), [("0,1,2", "2"), ("2019,2020,y", "y")])
def test_names_may_be_numbers(read, header, target):
    assert read(f"{header}\n5,6,0\n7,3,1\n", target).labels == ["0", "1"]
