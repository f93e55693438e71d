import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from ekf_jax.tables import delimited, sample, table
from ekf_jax.tables.chunk import Notices
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.options import Reading, Request
from ekf_jax.tables.source import ByteSource
from ekf_jax.tables.table import Table


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"age": rng.integers(18, 80, 120), "income": rng.lognormal(8, 1, 120).round(2)}
    columns |= {"city": rng.choice(["Köln", "Paris", "Oslo"], 120), "member": rng.random(120) < 0.5}
    return pd.DataFrame(
        columns | {"bought": np.where(rng.random(120) < columns["age"] / 90, "yes", "no")}
    )


@pytest.fixture
def write(tmp_path):
    """Saves a frame, text or bytes as the file "table"."""

    def call(content):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return call


@pytest.fixture
def fit(cli, write):
    """Fits such content, and gives the report."""

    def call(content, *options, fails=False):
        write(content)
        out = cli("fit", "table", "--target", "bought", "--json", *options, fails=fails)
        return out if fails else json.loads(out)

    return call


class Read(NamedTuple):
    """The features by name, the labels, and the notices as one text."""

    columns: dict
    labels: list
    said: str
    dataset: Dataset


@pytest.fixture
def read(write):
    """Reads such content or a path as `fit` would, with the target "y", and learns nothing."""

    def call(content, target="y", **options):
        path, said = content if hasattr(content, "is_dir") else write(content), []
        reading = {name: options.pop(name) for name in vars(Reading()) if name in options}
        request, notice = (
            Request(Reading(**reading), target=target, **options),
            Notices(said.append),
        )
        with ByteSource(str(path)) as source:
            dataset = Dataset(Table.open(source, [target], request, notice), request, notice)
            dataset.look_through(lambda: Table.open(source, [target], request, notice))
            X, y = dataset.whole()
        columns = dict(zip(dataset.schema.features[1:], X.T[1:].tolist(), strict=True))
        return Read(columns, [dataset.labels.classes[int(k)] for k in y], "\n".join(said), dataset)

    return call


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 200)
    monkeypatch.setattr(table, "_FIRST_BLOCK", 2000)
    monkeypatch.setattr(sample, "ROWS", 30)
