"""Rows that are sorted by their target."""

import io
import json
import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ekf_jax.sklearn import KalmanClassifier
from ekf_jax.tables import order
from ekf_jax.tables.chunk import Chunk

pytestmark = pytest.mark.default_jax
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("labels", "are_few"),
    [
        (np.repeat([0, 1, 2], 50), True),
        (np.repeat([1, 0], [6, 9000]), True),
        (np.repeat([0, 1] * 6, 40), True),
        (np.repeat([0, 1], 5000) ^ (RNG.random(10_000) < 0.005), True),
        (np.repeat([0, 1], 2), False),
        (np.zeros(99, int), False),
        (np.repeat(RNG.integers(2, size=500), 6), False),
    ],
)
def test_a_few_long_blocks(labels, are_few):
    runs = order.Runs()
    for part in np.array_split(labels, 7):
        runs.add(range(3), part)
    assert (runs.are_few, runs.changes) == (are_few, np.count_nonzero(np.diff(labels)))


def test_random_orders_are_left_alone():
    for count, share in np.ndindex(40, 5):
        runs = order.Runs()
        runs.add(range(2), 1 * (RNG.random(20 + 10 * count) < 0.5 / 2**share))
        assert not runs.are_few


@pytest.mark.parametrize("bucket", [500, 10**9])
def test_a_shuffle_holds_a_bucket_at_a_time_and_gives_one_order(bucket, monkeypatch):
    monkeypatch.setattr(order, "BUCKET_BYTES", bucket)
    rows = np.arange(1000)
    whole = Chunk([pa.array(map(str, rows)), pa.array(rows / 2)], rows, rows + 1)
    chunks = [whole[at : at + 7] for at in range(0, 1000, 7)]
    found = list(order.shuffled(chunks, order.size_of(whole), seed=3))
    assert max(map(order.size_of, found)) < 3 * bucket
    joined, expected = Chunk.joined(found), whole[order.permutation(1000, 3)]
    assert (joined.columns, joined.lines.tolist()) == (expected.columns, expected.lines.tolist())


@pytest.fixture
def table():
    x = np.random.default_rng(0).normal(size=(600, 2))
    found = pd.DataFrame(x.round(3), columns=["a", "b"]).assign(
        bought=1 * (x.sum(1) > 0.2 * x[::-1, 0])
    )
    return found.sort_values("bought", kind="stable")


def test_a_sorted_file_is_learnt_in_a_seeded_order(fit, cli, table, small_chunks):
    expected = fit(table.iloc[order.permutation(600, 0)])
    assert "sorted" not in cli.said
    assert fit(table)["log_loss"] == pytest.approx(expected["log_loss"], abs=1e-12)
    assert "sorted by the target, so they are shuffled" in cli.said
    assert fit(table, "--seed", 1)["log_loss"] != expected["log_loss"]
    assert not fit(table, "--no-shuffle")["shuffled"]
    assert "Warning: the rows are sorted" in cli.said
    assert fit(table.sample(frac=1, random_state=0), "--shuffle")["shuffled"]


@pytest.mark.slow
def test_drift_keeps_the_order(fit, cli, table):
    assert not fit(table, "--learner", "auto-drift")["shuffled"]
    assert "Warning: the rows are sorted" in cli.said


def test_standard_input_is_shuffled_only_if_asked(fit, cli, table, monkeypatch, request):
    def piped(*options, **how):
        stream = io.BufferedReader(io.BytesIO(table.to_csv(index=False).encode()))
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
        return cli("fit", "-", "--target", "bought", "--json", *options, **how)

    assert json.loads(piped("--shuffle")) == fit(table)
    assert not json.loads(piped())["shuffled"]
    assert "Warning: the rows are sorted" in cli.said
    request.getfixturevalue("small_chunks")  # Now the first rows show only one class.
    assert json.loads(piped())["class_counts"] == fit(table)["class_counts"]
    table["bought"] = table.bought.map({0: "cat", 1: "dog"})
    assert "use --shuffle if the rows are sorted" in piped(fails=True)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d %H:%M", "%d.%m.%Y", "%m/%d/%y %I:%M %p", "%d %b %Y", "%B %d, %Y"]
)
def test_dates_that_rise_are_found_however_they_are_written(read, spelling, small_chunks):
    dates = pd.date_range("2023-11-20", periods=300, freq="7h").strftime(spelling)

    def rising(cells):
        return read(pd.DataFrame({"when": cells, "y": [0, 1] * 150})).dataset.survey.dates.column

    assert rising(dates) == "when"
    assert rising(np.r_[dates[::2], dates[1::2]]) is None
    assert rising(np.repeat(dates[::150], 150)) is None


def test_rising_dates_keep_the_order(fit, cli, table):
    dates = pd.date_range("2024-01-01", periods=600, freq="h")
    assert not fit(table.assign(when=dates), "--ignore", "when")["shuffled"]
    assert "the order is kept, since 'when' rises" in cli.said
    assert fit(table.assign(when=dates), "--shuffle")["shuffled"]
    features = table[["a", "b"]]
    for frame in features.assign(when=dates), features.set_index(dates):
        with pytest.warns(UserWarning, match="rising dates keep|left out") as said:
            assert not KalmanClassifier().fit(frame, table.bought).shuffled_
        assert "rising dates" in str(said[-1].message)


def test_batches_of_one_class_get_one_warning(table):
    def in_batches(rows):
        model = KalmanClassifier()
        with warnings.catch_warnings(record=True, action="always") as said:
            for batch in np.split(rows.to_numpy(), 12):
                model.partial_fit(batch[:, :2], batch[:, 2], classes=[0, 1])
        return ["long blocks of one class" in str(own.message) for own in said]

    assert in_batches(table) == [True]
    assert in_batches(table.sort_index()) == []
