import json

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"age": rng.integers(18, 80, 120), "income": rng.lognormal(8, 1, 120).round(2)}
    columns |= {"city": rng.choice(["Köln", "Paris", "Oslo"], 120), "member": rng.random(120) < 0.5}
    return pd.DataFrame(
        columns | {"bought": np.where(rng.random(120) < columns["age"] / 90, "yes", "no")}
    )


@pytest.fixture
def fit(cli, tmp_path):
    """Fits a frame, text or bytes, and gives the report."""

    def call(content, *options, fails=False):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        out = cli("fit", "table", "--target", "bought", "--json", *options, fails=fails)
        return out if fails else json.loads(out)

    return call
