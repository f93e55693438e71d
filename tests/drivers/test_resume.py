"""A study goes on from its checkpoint."""

import shlex
import signal
import time

import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.cli import main
from tests.support import start_python

# The command, with one step to a call and a checkpoint whenever it can afford one.
SLOWLY = """
import sys
from ekf_jax.cli import main
from ekf_jax.drivers.study import job, resume
job._FIRST_SLICE_WORK = job._SLICE = resume._INTERVAL = 0
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.default_jax
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_resuming_goes_on_to_the_identical_result(how, tmp_path):
    # A suite started in the background ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    command = shlex.split("study --learners ogd --trials 1 --steps 2e5 --out")
    checkpoint = tmp_path / "checkpoint"
    resumable = [*command, str(tmp_path / "resumed"), "--checkpoint", str(checkpoint)]
    first = start_python("-c", SLOWLY, *resumable)
    while not (checkpoint.exists() and ej.load(checkpoint)["jobs"][0]["flying"]):
        assert first.poll() is None, first.communicate()[1]
        time.sleep(0.05)
    first.send_signal(how)
    assert "Traceback" not in first.communicate()[1]
    assert not (tmp_path / "resumed").exists()

    saved = ej.load(checkpoint)
    saved["jobs"][0]["outputs"]["regret"][0, 0] = 42  # A wave that began again would undo this.
    ej.save(checkpoint, saved)
    assert main(resumable) == main([*command, str(tmp_path / "whole")]) == 0
    resumed, whole = (
        ej.load(tmp_path / name / "result.npz").regret["ogd"][0] for name in ("resumed", "whole")
    )
    np.testing.assert_array_equal(resumed, [42, *whole[1:]])


def test_a_checkpoint_is_used_and_other_settings_are_refused(tmp_path):
    def study(variance=1.0, theta=(1, -1), key=0):
        stream = ej.streams.logistic(theta)
        return ej.study(
            {"ekf": ej.ekf(variance)}, stream, key=key, trials=2, steps=9, resume=tmp_path / "file"
        )

    study()
    saved = ej.load(tmp_path / "file")
    saved["jobs"][0]["outputs"]["regret"][:] = 42
    ej.save(tmp_path / "file", saved)
    assert (study().regret["ekf"] == 42).all()
    for changes, part in (
        ({"variance": 2.0}, "learners"),
        ({"theta": (1, 1)}, "stream"),
        ({"key": 1}, "key"),
    ):
        with pytest.raises(ValueError, match=f"other settings .*{part}"):
            study(**changes)
