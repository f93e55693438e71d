"""The check that each release's table models share."""

import io
import json
import shutil

import pandas as pd

from tests.support import FIXTURES


def predicts_the_same_and_goes_on(cli, name, version, later):
    """Compare its predictions for `later` with the release's, before and after learning it."""
    predictions = json.loads((FIXTURES / f"table-predictions-{version}.json").read_text("utf-8"))
    shutil.copy(FIXTURES / f"table-{name}-{version}.npz", "model")

    def predicts_as_at(stage):
        texts = cli("predict", later, "--model", "model"), predictions[f"{name}, {stage}"]
        pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(t)) for t in texts), rtol=1e-8)

    predicts_as_at("stage 0")
    cli("fit", later, "--model", "model", "--resume")
    predicts_as_at("stage 1")
