import collections
import dataclasses
import datetime
import enum
import json
import threading
import types
from pathlib import Path
from typing import NamedTuple

import equinox
import jax
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax.sklearn import KalmanClassifier
from tests.support import Descent, close, data


@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_no_flipped_bit_goes_unnoticed(tmp_path, stride):
    path, matrix = tmp_path / "file", np.random.default_rng(0).normal(size=(50, 50))
    ej.save(path, matrix)
    raw, refused = path.read_bytes(), 0
    start = raw.index(matrix.tobytes())  # Of the numbers, a few stand for all.
    bits = [*range(8 * start + 64), *range(8 * (start + 19990), 8 * len(raw))][::stride]
    for bit in bits:
        damaged = bytearray(raw)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:  # Some bits, such as those of a date, mean nothing.
            np.testing.assert_array_equal(ej.load(path), matrix)
        except ej.FormatError:
            refused += 1
    assert refused > len(bits) / 2


def test_round_trip_of_containers(tmp_path):
    value = {"a": [1, 2.5, None, ("x", True)], 3: np.arange(4), "key": jax.random.key(5)}
    ej.save(tmp_path / "file", value)
    loaded = ej.load(tmp_path / "file")
    assert loaded["a"] == value["a"]
    assert loaded["key"] == value["key"]
    assert loaded[3].tolist() == [0, 1, 2, 3]


def test_outside_code_needs_a_model_to_follow(tmp_path):
    ej.save(tmp_path / "file", [Descent(0.25), ej.from_optax(optax.sgd(0.1))])
    with pytest.raises(ej.FormatError, match="like="):
        ej.load(tmp_path / "file")
    assert ej.load(tmp_path / "file", like=[Descent(9.0), ej.from_optax(optax.sgd(0.1))])[
        0
    ] == Descent(0.25)


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "file.npz"
    ej.save(path, ej.ekf().init(3))
    whole = path.read_bytes()
    for damaged in (b"", b"a,b\n1,2\n", whole[: len(whole) // 2], whole[:-1]):
        path.write_bytes(damaged)
        with pytest.raises(ej.FormatError, match="truncated"):
            ej.load(path)
    np.savez(
        path,
        header=np.frombuffer(json.dumps({"format": "ekf_jax", "version": 99}).encode(), "uint8"),
    )
    with pytest.raises(ej.FormatError, match="version 99, newer"):
        ej.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    ej.save(tmp_path / "file", 1)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="disk full"):
        ej.save(tmp_path / "file", 2)
    assert [ej.load(path) for path in tmp_path.iterdir()] == [1]


class Progress(NamedTuple):
    theta: np.ndarray
    rows: int
    note: str | None = None


@dataclasses.dataclass
class Bundle:
    state: object


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted:
    rate: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Counted:
    total: float
    rows: int = dataclasses.field(metadata={"static": True})


class Colour(enum.Enum):
    RED, BLUE = 1, 2


def round_trip(value, like, folder):
    ej.save(folder / "file", value)
    return ej.load(folder / "file", like=like)


@pytest.mark.parametrize(
    ("value", "like"),
    [
        (Progress(1.0, 500, "done"), Progress(0.0, 0)),
        (Bundle([Slotted(0.5), True]), Bundle([Slotted(0.0)])),
        (Counted(2.5, 7), Counted(0.0, 0)),
        ({Colour.BLUE: b"bytes", np.int64(3): 1 + 2j}, {Colour.RED: None, 3: 0j}),
        (collections.OrderedDict(a=1, b="x"), collections.OrderedDict()),
        (np.array([["a", None, Slotted(1)]], object), np.array([0, 0, Slotted(0)], object)),
        (collections.deque([1, 2], 5), collections.deque()),
        (
            ({1, 2}, datetime.date(2020, 1, 2), Path("a"), np.dtype("f4")),
            (set(), datetime.date.min, Path(), np.dtype("f4")),
        ),
        (types.SimpleNamespace(rows=3), types.SimpleNamespace(rows=0, stale=1)),
    ],
)
def test_all_of_an_objects_data_come_back_and_none_of_the_models(value, like, tmp_path):
    before = repr(like)
    assert repr(round_trip(value, like, tmp_path)) == repr(value)
    assert repr(like) == before


def test_learners_and_estimators_inside_other_objects(tmp_path):
    X, y = data()
    model, blank = KalmanClassifier(ej.ekf()).fit(X, np.where(y > 0, "b", "a")), KalmanClassifier()
    saved = Bundle([model, ej.mixture([Descent(1), ej.ogd()]), equinox_layer(1)])
    like = Bundle([blank, ej.mixture([Descent(2), ej.ogd()]), equinox_layer(2)])
    loaded, mixed, layer = round_trip(saved, like, tmp_path).state
    assert loaded.predict(X).tolist() == model.predict(X).tolist()
    close(loaded.coef_, model.coef_, 0)
    assert mixed.members[0].packed.unpack() == Descent(1)
    close(layer(X[0]), saved.state[2](X[0]), 0)


def equinox_layer(seed):
    return equinox.filter_jit(equinox.nn.MLP(3, 1, 2, 1, key=jax.random.key(seed)))


def holding_itself():
    bundle = Bundle(None)
    bundle.state = [bundle]
    return bundle


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Bundle({"guard": threading.Lock()}), r"lock at .*Bundle.*'state'.*'guard'"),
        (lambda: [np.ma.masked_less([1.0, 2], 2)], r"MaskedArray at value\[0\]"),
        (lambda: {"a": np.zeros(1, "i,i")}, r"value\['a'\].*has the dtype"),
        (lambda: Progress(np.random.default_rng(0), 1), "Generator at"),
        (holding_itself, "holds itself"),
    ],
)
def test_what_cannot_be_stored_is_named(make, named, tmp_path):
    ej.save(tmp_path / "file", 1)
    with pytest.raises(TypeError, match=named):
        ej.save(tmp_path / "file", make())
    assert ej.load(tmp_path / "file") == 1


@pytest.mark.filterwarnings("error")
def test_code_comes_from_the_model_with_a_warning_if_it_is_seen_to_differ(tmp_path):
    saved = ej.from_optax(optax.sgd(0.1)), ej.from_optax(optax.sgd, learning_rate=0.1)
    assert round_trip(saved, saved, tmp_path)[0].optimiser == saved[0].optimiser
    with pytest.warns(UserWarning, match=r"step_size is -0\.5, but it was -0\.1"):
        round_trip(saved, (ej.from_optax(optax.sgd(0.5)), saved[1]), tmp_path)
    with pytest.warns(UserWarning, match="its name is 'adam', but it was 'sgd'"):
        round_trip(saved, (saved[0], ej.from_optax(optax.adam, learning_rate=0.1)), tmp_path)


def test_a_model_of_another_build_is_refused(tmp_path):
    renamed = dataclasses.make_dataclass("Bundle", ["memory"])
    shorter = collections.namedtuple("Progress", "theta")
    with pytest.raises(ej.FormatError, match="its Bundle has no memory"):
        round_trip(Bundle(1), renamed(0), tmp_path)
    with pytest.raises(ej.FormatError, match="its Progress does not fit"):
        round_trip(Progress(1.0, 2), shorter(0), tmp_path)
    with pytest.raises(ej.FormatError, match=r"holds a Bundle .* pass like="):
        round_trip(Bundle(1), Slotted(0), tmp_path)
