import json

import jax
import numpy as np
import optax
import pytest

import ekf_jax as ej
from tests.support import Descent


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
