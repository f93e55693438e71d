"""Several devices and several hosts. Each needs processes of its own."""

import re
import socket

import pytest

import ekf_jax as ej
from tests.support import close, finish, start_python

START = """
import functools, sys, jax
jax.config.update("jax_enable_x64", True)
if sys.argv[2:]:
    address = sys.argv[2]
    from jax._src.lib import _jax
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
import ekf_jax as ej
"""

SCRIPT = (
    START
    + """
size = dict(key=0, trials=37, steps=50)
stream, grid = ej.streams.logistic([1, -1]), {"prior_variance": [1, 2, 3]}
with ej.paths_taken() as paths:
    swept = ej.sweep({"ekf": ej.ekf, "sos": ej.sos}, stream, grid, record=lambda s: s.theta, **size)
assert [path.fused for path in paths] == [True, True], paths
hard = ej.study({"ekf": ej.ekf()}, ej.streams.separable([1, 1]), **size)
ej.save(sys.argv[1], [swept.regret, swept.recorded, hard.regret])
"""
)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    path = tmp_path_factory.mktemp("alone") / "result"
    finish(start_python("-c", SCRIPT, path))
    return ej.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [pytest.param(2, marks=pytest.mark.exhaustive), 5])
def test_devices_change_nothing(alone, devices, tmp_path):
    finish(start_python("-c", SCRIPT, tmp_path / "result", JAX_NUM_CPU_DEVICES=str(devices)))
    close(ej.load(tmp_path / "result"), alone, 1e-8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("check", ["once", "in_every_way", "a_layer_in_a_shard_map"])
def test_sharded_input(check):
    finish(start_python("-m", "tests.executor.on_four_devices", check, JAX_NUM_CPU_DEVICES="4"))


def on_two_hosts(script, folder, **environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [
        start_python("-c", script, folder / str(rank), address, rank, **environment)
        for rank in range(2)
    ]
    try:
        for host in hosts:
            finish(host)
    finally:
        for host in hosts:
            host.kill()
    return [ej.load(folder / str(rank)) for rank in range(2)]


def test_two_hosts_change_nothing(alone, tmp_path):
    close(on_two_hosts(SCRIPT, tmp_path), [alone] * 2, 1e-8)


# Host 1 begins only some time after host 0 has done its share. Later studies fail, or differ.
LATE = (
    START
    + """
import os, time, optax
from pathlib import Path
from jax.experimental import multihost_utils

folder, gather = Path(sys.argv[1]).parent, multihost_utils.process_allgather
is_late, waited = jax.process_index() == 1, []

def noting(array):
    waited.append((folder / "begun").exists())
    return gather(array)

def progress(name, done):
    if not is_late and done == 1:
        (folder / "done").touch()
    while is_late and not (folder / "begun").exists():
        if (folder / "done").exists():
            time.sleep(float(os.environ["LATENESS"]))
            (folder / "begun").touch()
        time.sleep(0.01)

def study(progress, learners={"it": ej.ogd()}, key=0):
    stream = ej.streams.logistic([1, -1])
    return ej.study(learners, stream, key=key, trials=3, steps=9, progress=progress)

multihost_utils.process_allgather = noting
regret = study(progress).regret
errors, done = [], []
for change in (
    {"progress": lambda *_: 1 / (not is_late)},
    {"learners": {"it": ej.ogd(1 + is_late)}},
    {"learners": {"it": ej.from_optax(optax.sgd(0.1 + is_late))}},
    {"learners": dict.fromkeys("ab" if is_late else "ba", ej.ogd())},
    {"key": int(is_late)},
    {"learners": {"it": None if is_late else ej.ogd()}},
):
    try:
        study(**{"progress": lambda *_: done.append(1)} | change)
    except Exception as error:
        errors.append(str(error))
assert not done and str(study(None).regret) == str(regret)
ej.save(sys.argv[1], [regret, all(waited), errors])
"""
)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [1, pytest.param(40, marks=pytest.mark.exhaustive)])
def test_a_host_waits_for_a_late_one_and_hears_of_a_failed_or_different_one(seconds, tmp_path):
    early, late = on_two_hosts(LATE, tmp_path, LATENESS=str(seconds))
    alone = ej.study({"it": ej.ogd()}, ej.streams.logistic([1, -1]), key=0, trials=3, steps=9)
    close([early[0], late[0]], [alone.regret] * 2, 1e-8)
    assert early[1], "an exchange, which has a deadline, began before the late host did"
    assert "host 1 stopped with ZeroDivisionError" in early[2][0]
    assert early[2][1:5] == late[2][1:5]
    differences = [re.search(r"they differ in: (.*)\)", error)[1] for error in early[2][1:5]]
    assert differences == ["learners: it", "learners: it", "the order of the learners", "key"]
    assert "host 1 stopped with TypeError" in early[2][5]
