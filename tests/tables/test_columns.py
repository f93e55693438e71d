"""Cells and columns: what they mean, which are left out, and which are merged."""

import shlex

import numpy as np
import pandas as pd
import pytest

from ekf_jax.tables import cells, schema

NUMBERS = {
    "12.5%": 0.125,
    "-3 %": -0.03,
    "$1,050.50": 1050.5,
    "-$5": -5,
    "$-5": -5,
    "($5.25)": -5.25,
    "$ (5)": -5,
    "$ -": 0,
    "R$ 7": 7,
    "7 EUR": 7,
    "12 Kč": 12,
    "(0.5)": -0.5,
    "0.5-": -0.5,
    "−1e-3": -0.001,
    "–2": -2,
    "1\u202f234.5": 1234.5,
    "1'234": 1234,
    "₹12,34,567": 1234567,
    "１２": 12,
    "+.5": 0.5,
}


def test_numbers():
    np.testing.assert_allclose(cells.numbers(cells.texts(NUMBERS), "."), [*NUMBERS.values()])
    assert cells.numbers(cells.texts(["-1.234,5 €", "3,5%"]), ",").tolist() == [-1234.5, 0.035]
    assert all(map(cells.is_number, NUMBERS))
    others = ["1$2", "(5", "-5-", "(-5)", "5%%", "$5%", "1,23", "1-2", "5 kg", "1.2.3", "e5", "$"]
    assert np.isinf(cells.numbers(cells.texts(others), ".")).all()


def test_only_formulas_are_escaped():
    plain = ["-1e-05", "+", "-", "-5%", "-1,5", "a=b"]
    assert [*map(cells.inert, plain)] == plain
    formulas = ["-1+2", "-A1", "+e5", "=1", "@a", " =1", "-1e5+cmd"]
    assert [*map(cells.inert, formulas)] == [f"'{own}" for own in formulas]


def with_target(**columns):
    table = pd.DataFrame(columns)
    return table.assign(y=np.arange(len(table)) % 2)


def test_missing_numbers(read):
    found = read(
        with_target(x=["1.5", ".", r"\N", "<NA>", "None", "..", "-999.0"]), missing=["-999"]
    )
    assert found.columns == {"x": [1.5] * 7, "x is missing": [0] + [1] * 6}


def test_mixed_units_are_told(read):
    assert "mixes the units '$', '€'" in read(with_target(x=["$1", "2 €", "0"])).said
    assert read(with_target(x=["$1", "$2e3", "0", "NA"])).said == ""


@pytest.mark.parametrize(
    ("labels", "options", "classes", "kept"),
    [
        ("N F N", {}, "F N", 3),
        ("T F N", {}, "F N T", 3),
        ("yes TRUE no", {}, "no yes", 3),
        ("+ - +", {}, "- +", 3),
        ("10 9 9.5", {}, "9 9.5 10", 3),
        (r"1 <NA> 0 None \N . -", {}, "0 1", 2),
        ("cat dog None", {}, "cat dog", 2),
        ("Mild Severe None", {}, "Mild None Severe", 3),
        ("NA EU AS", {}, "AS EU", 2),
        ("NA EU AS", {"classes": ["NA", "EU", "AS"]}, "AS EU NA", 3),
        ("NA EU AS ?", {"missing": ["?"]}, "AS EU NA", 3),
        ("AA Aa aa", {"exact": ["Y"]}, "AA Aa aa", 3),
        ("A a", {"classes": ["A", "a"]}, "A a", 2),
    ],
)
def test_classes(read, labels, options, classes, kept):
    found = read(pd.DataFrame({"x": 1, "y": labels.split()}), **options)
    assert (found.dataset.labels.classes, len(found.labels)) == (classes.split(), kept)
    assert ("skipped as having no label" in found.said) == (kept < len(labels.split()))


def test_letters_of_two_pairs_are_categories(read):
    assert list(read(with_target(c=["N", "F", "N"])).columns) == ["c = N", "c = F"]
    assert read(with_target(c=["N", "y", "no"])).columns == {"c": [0, 1, 0]}


def test_merged_spellings_are_told_and_can_be_kept_apart(read, small_chunks):
    table = with_target(geno=["AA", "B"] * 300 + ["aa", "", "NA"])
    found = read(table)
    assert "merged as one value: 'AA', 'aa'. --exact geno" in found.said
    assert "'', 'NA' all mean a missing cell" in found.said
    found = read(table, exact=["geno"], missing=["?"])
    assert list(found.columns) == [
        f"geno {s}" for s in ("= AA", "= B", "= aa", "is missing", "= NA")
    ]
    assert found.said == ""


def test_codes_among_numbers_make_a_category(read):
    found = read(with_target(doors=["2", "4", "5more"] * 5))
    assert list(found.columns) == ["doors = 2", "doors = 4", "doors = 5more"]
    assert "mixes numbers and text" in found.said


RNG, N = np.random.default_rng(0), 300
LEAKS = {
    "counter": np.arange(N),
    "backwards": np.arange(N)[::-1],
    "filtered": np.sort(RNG.choice(50 * N, N, replace=False)),
    "shuffled": RNG.permutation(N),
    "shuffled, some twice": RNG.permutation(np.r_[np.arange(N - 12), np.arange(12)]),
    "sampled": RNG.permutation(3 * N)[:N],
    "two files": np.r_[np.arange(N // 2), np.arange(N // 2)],
    "account": RNG.integers(10**9, 10**10, N),
    "postal": [f"{n:06}" for n in RNG.integers(10**5, size=N)],
    "ticket": [f"T-{n}" for n in np.r_[np.arange(N - 9), np.arange(9)]],
    "patient_id": np.arange(N) // 4,
    "rownames": np.arange(N) / 10,
}
MEASUREMENTS = {
    "age": RNG.integers(18, 80, N),
    "price": RNG.integers(10**5, 9 * 10**5, N),
    "area": RNG.integers(500, 3500, N),
    "sorted income": np.sort(RNG.lognormal(10, 1, N).astype(int)),
    "sorted dose": np.linspace(0, 1, N),
    "month": np.arange(N) % 12,
    "year": 1990 + np.arange(N) // 10,
    "price index": RNG.random(N),
    "paid": RNG.integers(10**6, size=N),
}


def test_identifiers_are_left_out_and_measurements_are_not(read):
    found = read(with_target(**LEAKS, **MEASUREMENTS))
    assert list(found.dataset.left_out) == list(LEAKS)
    assert list(found.columns) == list(MEASUREMENTS)


def test_a_suspect_column_is_kept_if_it_predicts_as_a_measurement_does(read):
    rng = np.random.default_rng(0)
    dose = np.sort(rng.choice(20_000, 60, replace=False))
    table = pd.DataFrame({"dose": dose, "NO": rng.permutation(dose), "time": 10**9 + 999 * dose})
    for name in table:
        graded = table[name].rank() + rng.logistic(0, 8, 60) > 30
        assert list(read(table[[name]].assign(y=graded)).columns) == [name]
        assert not read(table[[name]].assign(y=table[name].rank() > 20)).columns
    assert list(read(with_target(**{"price index": rng.integers(3000, 7000, 60)})).columns)
    assert not read(pd.DataFrame({"n": range(60), "y": graded})).columns


def test_leading_zeros_that_vary_make_codes(read):
    found = read(with_target(code=["042", "0042", "414", "0414"], month=["01", "02", "11", "12"]))
    assert list(found.columns) == [
        "month",
        "code = 042",
        "code = 0042",
        "code = 414",
        "code = 0414",
    ]


@pytest.mark.parametrize("separator", [",", "; ", "\t", " "])
def test_cells_in_single_quotes(read, separator, small_chunks):
    rows = ["'c'|'x'|'y'", *["'a, b'|1.5|'no'", "'O'Neil'|'2'|'yes'", "'it''s'|3|'no'"] * 200]
    found = read("".join(f"{row}\n".replace("|", separator) for row in rows))
    assert list(found.columns) == ["x", "c = a, b", "c = O'Neil", "c = it's"]
    assert (found.columns["x"], found.labels[:2]) == ([1.5, 2, 3] * 200, ["no", "yes"])
    assert list(read("'x','y'\n1,0\n2,1\n", target="'y'").columns) == ["'x'"]


def test_independent_whole_numbers_are_seldom_taken_for_identifiers(read):
    rng = np.random.default_rng(1)
    for count in (12, 40, 500):
        ranges = np.geomspace(count / 2, 1e6, 200).astype(int)
        table = with_target(**{f"x{i}": rng.integers(n, size=count) for i, n in enumerate(ranges)})
        assert len(read(table).dataset.left_out) <= 1


def test_a_few_rows_need_a_telling_name(read):
    assert list(read(with_target(ID=[101, 102, 103, 103], x=[1, 2, 3, 4])).columns) == ["x"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", "a, b", "-n"])
def test_the_advice_on_a_column_that_is_left_out_works(fit, cli, name):
    table = pd.DataFrame({name: range(20), "bought": [0, 1] * 10})
    assert len(fit(table)["coefficients"]) == 1
    advice = cli.said.partition(". ")[2].partition(" would keep it")[0]
    assert len(fit(table, *shlex.split(advice))["coefficients"]) == 2


def test_rare_levels_are_pooled_wherever_the_common_ones_lie(read, small_chunks):
    levels = [f"r{i}" for i in range(300)] + ["big", "other"] * 200
    found = read(with_target(c=["a"] * 40 + levels))
    totals = {name: sum(values) for name, values in found.columns.items()}
    assert totals == {"c = a": 40, "c = (rare levels)": 300, "c = big": 200, "c = other": 200}
    assert "pooled" in found.said


def test_many_categories_are_pooled_to_fit_the_limit(read, monkeypatch):
    monkeypatch.setattr(schema, "MAX_FEATURES", 21)
    found = read(with_target(**{name: [f"v{i % 15}" for i in range(60)] for name in "ab"}))
    assert len(found.columns) == 20


@pytest.mark.slow
def test_a_saved_model_pools_the_levels_that_it_has_no_room_for(fit, cli, frame, monkeypatch):
    monkeypatch.setattr(schema, "MAX_CATEGORIES", 4)
    fit(frame, "--model", "model")
    later = frame.assign(city=np.resize(["Rome", "Bern", "Riga"], 120))
    names = [row["feature"] for row in fit(later, "--model", "model", "--resume")["coefficients"]]
    assert {"city = Rome", "city = (rare levels)"} <= set(names)
    assert "city = Bern" not in names
    assert "pooled" in cli.said
