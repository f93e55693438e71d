"""Several devices and several hosts. Each needs processes of its own."""

import socket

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
with ej.paths_taken() as paths:
    swept = ej.sweep({"ekf": ej.ekf, "sos": ej.sos}, stream, grid, **size)
assert [path.fused for path in paths] == [True, True], paths
hard = ej.study({"ekf": ej.ekf()}, ej.streams.separable([1, 1]), **size)
ej.save(sys.argv[1], [swept.regret, hard.regret])
"""


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    path = tmp_path_factory.mktemp("alone") / "result"
    finish(start_python("-c", SCRIPT, path))
    return ej.load(path)


@pytest.mark.parametrize("devices", [pytest.param(2, marks=pytest.mark.exhaustive), 5])
def test_devices_change_nothing(alone, devices, tmp_path):
    finish(start_python("-c", SCRIPT, tmp_path / "result", JAX_NUM_CPU_DEVICES=str(devices)))
    close(ej.load(tmp_path / "result"), alone, 1e-8)


def test_sharded_input():
    finish(start_python("-m", "tests.executor.on_four_devices", JAX_NUM_CPU_DEVICES="4"))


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
