"""The call behind a sweep of release 0.3.0 whose learners take different axes. Never edit it.

At commit cf098d7, `python -m tests.released.sweep_cf098d7` wrote its files to `tests/fixtures`.
"""

import jax

import ekf_jax as ej
from tests.released.cases import THETA
from tests.support import FIXTURES, interrupted_after

SIZE = {"key": 3, "trials": 2, "steps": 400, "checkpoints": [10, 280, 350]}


def rivals(**options):
    grid = {"learning_rate": [0.1, 1.0], "prior_variance": [0.5, 1.0, 2.0]}
    learners = {"ogd": ej.ogd, "ekf": ej.ekf}
    return ej.sweep(learners, ej.streams.logistic(THETA), grid, **SIZE, **options)


if __name__ == "__main__":
    with jax.enable_x64(True):
        with interrupted_after(255):
            rivals(resume=FIXTURES / "checkpoint-rivals-v3.npz")
        rivals().save(FIXTURES / "result-rivals-v3.npz")
