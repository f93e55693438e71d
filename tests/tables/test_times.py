"""The spellings of the command's times."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ekf_jax.inputs import clock
from ekf_jax.inputs.times import between
from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Notices, TableError
from ekf_jax.tables.times import TimeColumn


def words(*texts):
    column = pa.array(texts)
    times, is_other_kind = TimeColumn.infer("t", column, Notices(print)).read(
        column, cells.Conventions()
    )
    return np.where(is_other_kind[:, None], np.nan, times.words)


def gaps(*texts):
    found = words(*texts)
    return between(found[:-1], found[1:]).tolist()


@pytest.mark.parametrize(
    "texts",
    [
        ["2024-02-01", "2024-02-13 06:30"],
        ["2024-02-01T01:00:00+01:00", "2024-02-13T06:30:00Z"],
        ["2024-02-01T00:00Z", "2024-02-13T06:30:00.000Z"],
        ["2024/2/1", "2024/2/13 6:30"],
        ["01/02/2024", "13/02/2024 06:30:00"],
        ["2/1/24 12:00 AM", "2/13/24 6:30 AM"],
        ["1.2.2024", "13.2.2024 06:30"],
        ["1.2.2024", "13.2.2024, 06.30.00"],
        ["1 Feb 2024", "13-Feb-2024 06:30"],
        ["01-FEB-24 12.00.00.000000 AM", "13-FEB-24 06.30.00.000000 AM"],
        ["Feb 1, 2024", "February 13, 2024 6:30 am"],
        ["1 Februar 2024", "Tuesday, 13th February 2024 at 6:30 A.M."],
        ["2024-02-01 12 a.m.", "2024-02-13 6:30 a. m."],
        [202402010000, 202402130630],
        ["20240201000000000", "20240213063000000"],
        ["20240201T000000Z", "20240213T073000+0100"],
        ["2024-02-01 00:00:00.000000 UTC", "2024-02-13 01:30:00 EST"],
        ["2024-02-01 05:30:00+05:30", "2024-02-12 22:30:00-08"],
        ["Thu Feb 01 00:00:00 +0000 2024", "Tue, 13 Feb 2024 06:30:00 GMT"],
        ["[01/Feb/2024:00:00:00 +0000]", "13/Feb/2024:08:30:00 +0200"],
        ["Thu Feb 01 2024 01:00:00 GMT+0100 (CET)", "2024-02-13 07:30:00 +0100 CET"],
        ["2024-02-01 01:00:00 Europe/Berlin", "2024-02-13T07:30+01:00[Europe/Berlin]"],
    ],
)
def test_dates_as_people_write_them(texts):
    assert words(*texts).sum(1).tolist() == [1706745600, 1706745600 + 12 * 86400 + 23400]


@pytest.mark.parametrize(
    ("texts", "gap"),
    [
        ([20240131, 20240201], 86400),
        ([2024013123, 2024020100], 3600),
        ([202312, 202401], 31 * 86400),
        (["2023-12", "2024-01"], 31 * 86400),
        (["Dec 2023", "January 2024"], 31 * 86400),
        (["12/2023", "01/2024"], 31 * 86400),
        (["9:59", "10:00:30"], 90),
        (["11:59 a.m.", "1:00 p.m."], 3660),
        (["12/31/2023 23:59:59.750", "01/01/2024 00:00:00,5"], 0.75),
        (["2024-01-01 00:00:00.123456789", "2024-01-01 00:00:00.123456791"], 2e-9),
        (["2023-10-29 02:30 CEST", "2023-10-29 02:00 CET"], 1800),
        (["2024-01-01 10:00 IST", "2024-01-01 11:00 IST"], 3600),
        (["0001-01-01", "9999-12-31"], 3652058 * 86400),
        (["31.12.99", "1.1.00"], 86400),
        ([1700000000000000001, 1700000000000000004], 3),
        (["1700000000000000001", "1700000000000000004"], 3),
        (["1700000000.000000001", "1700000000.000000003"], 2e-9),
        (["-1.5", "1e1"], 11.5),
    ],
)
def test_gaps_are_exact(texts, gap):
    assert gaps(*texts) == pytest.approx([gap], rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "2024-02-30",
        "2024-02-02 10:00 or so",
        "2024-02-02 10:00 +0100",
        "2024-02-02 10:00 IST",
        "2024-02-02 10:00 Mars/Olympus",
        "2024-02-02 10:61",
        "2024-02-02 13:00 am",
        "2024-02-02 10:00:00.0000000001",
        "Feb 2 10:00:00",
        "2024",
        "",
    ],
)
def test_no_word_of_a_cell_is_dropped_and_none_is_supplied(text):
    assert np.isnan(words("2024-02-01", text, "2024-03-01")[:, 0]).tolist() == [False, True, False]


def test_a_column_of_float32_is_known_to_be_coarse():
    column = pa.array(1.7e9 + 10 * np.arange(99), pa.float32())
    times = TimeColumn("t", None).read(column, cells.Conventions())[0]
    with pytest.raises(ValueError, match="too large for float32"):
        clock.read(times, None, None, (99,))


def test_a_day_and_a_month_are_never_swapped():
    with pytest.raises(TableError, match="day or the month first"):
        words("01/02/2024", "03/04/2024")
    assert np.isnan(words("13/01/2024", "14/01/2024", "01/15/2024")[2, 0])


@pytest.mark.default_jax
def test_zones_do_not_mix_across_files(cli, write):
    def day(number, form):
        times = pd.date_range(f"2024-01-0{number}", periods=20, freq="h", tz="UTC")
        write(pd.DataFrame({"t": times.strftime(form), "y": [0, 1] * 10}))
        return "fit", "table", "--model", "model", "--json"

    cli(*day(1, "%F %T UTC"), "--target", "y", "--time", "t", "--learner", "ekf")
    error = cli(*day(2, "%F %T"), "--resume", fails=True)
    assert "row 1 (line 2), column 't'" in error
    assert "datetimes with a zone" in error
    assert json.loads(cli(*day(2, "%d %b %Y %T %z"), "--resume"))["rows"] == 40
