"""Several devices, several hosts, and interruptions. Each needs processes of its own."""

import shlex
import signal
import socket
import time

import numpy as np
import pytest

import ekf_jax as ej
from tests.support import close, finish, start_python

SCRIPT = """
import sys, jax
jax.config.update("jax_enable_x64", True)
if sys.argv[2:]:
    address = sys.argv[2]
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
import ekf_jax as ej
size = dict(key=0, trials=37, steps=50)
stream, grid = ej.streams.logistic([1, -1]), {"prior_variance": [1, 2, 3]}
swept = ej.sweep({"ekf": ej.ekf, "sos": ej.sos}, stream, grid, **size)
hard = ej.study({"ekf": ej.ekf()}, ej.streams.separable([1, 1]), **size)
ej.save(sys.argv[1], [swept.regret, hard.regret])
"""


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    path = tmp_path_factory.mktemp("alone") / "result"
    finish(start_python("-c", SCRIPT, path))
    return ej.load(path)


@pytest.mark.parametrize("devices", [2, 5])
def test_devices_change_nothing(alone, devices, tmp_path):
    finish(start_python("-c", SCRIPT, tmp_path / "result", JAX_NUM_CPU_DEVICES=str(devices)))
    close(ej.load(tmp_path / "result"), alone, 1e-8)


def test_two_hosts_change_nothing(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [start_python("-c", SCRIPT, tmp_path / str(rank), address, rank) for rank in range(2)]
    try:
        for rank, host in enumerate(hosts):
            finish(host)
            close(ej.load(tmp_path / str(rank)), alone, 1e-8)
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.optimised
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_resuming_gives_the_identical_result(how, tmp_path):
    # A suite started in the background ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    command = shlex.split("-m ekf_jax study --learners ekf --trials 80 --steps 2e6 --out")
    checkpoint = tmp_path / "checkpoint"
    resumable = [*command, tmp_path / "resumed", "--checkpoint", checkpoint]
    first = start_python(*resumable)
    while not (checkpoint.exists() and ej.load(checkpoint)["jobs"][0]["flying"]):
        assert first.poll() is None, "it ended before it could be interrupted"
        time.sleep(0.05)
    first.send_signal(how)
    assert "Traceback" not in first.communicate()[1]
    assert not (tmp_path / "resumed").exists()
    finish(start_python(*resumable))
    finish(start_python(*command, tmp_path / "whole"))
    resumed, whole = (
        ej.load(tmp_path / name / "result.npz").regret["ekf"] for name in ("resumed", "whole")
    )
    np.testing.assert_array_equal(resumed, whole)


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
