"""Limits on memory and cores, from made-up trees of control groups."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.core import limits
from tests.support import study

VERSION_2 = "30 20 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
VERSION_1 = (
    "25 20 8:1 / /data rw - ext4 /dev/sda1 rw\n"
    "33 32 0:30 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Of 64 cores and 1 TB, where the process is in these groups."""

    def make(groups, mounts, files, root="/"):
        files = files | {"cgroup": groups, "mountinfo": mounts.format(root=root, top=tmp_path)}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return limits.memory(), limits.cores()

    monkeypatch.setattr(limits, "_PROCESS", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", lambda _: 10**6, raising=False)
    return make


def test_slurms_limit_lies_above_the_processs_own_group(machine):
    files = {
        "slurm/memory.max": 9000,
        "slurm/job/memory.max": 4000,
        "slurm/job/cpu.max": "250000 100000",
        "slurm/job/task/memory.max": "max",
        "slurm/job/task/cpu.max": "max 100000",
        "slurm/other/memory.max": 1,
    }
    assert machine("0::/slurm/job/task", VERSION_2, files) == (4000, 3)
    with pytest.raises(ej.TooLargeError):
        study()


def test_version_1(machine):
    files = {
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/job/memory.limit_in_bytes": 4000,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100_000,
        "cpu,cpuacct/share/cpu.cfs_quota_us": 50_000,
        "cpu,cpuacct/share/cpu.cfs_period_us": 100_000,
    }
    groups = "4:memory:/job/step\n3:cpuset:/\n2:cpu,cpuacct:/share\n0::/"
    assert machine(groups, VERSION_1, files) == (4000, 1)


@pytest.mark.parametrize(
    ("group", "root"), [("/", "/"), ("/docker/a1", "/docker/a1"), ("/b", "/a")]
)
def test_a_container_sees_its_own_group_at_the_top(machine, group, root):
    files = {"memory.max": 4000, "cpu.max": "200000 100000"}
    assert machine(f"0::{group}", VERSION_2, files, root) == (4000, 2)


def test_without_limits_or_without_linux(machine):
    assert limits.memory() == 10**12
    assert machine("0::/user", VERSION_2, {"user/cpu.max": "9900000 100000"}) == (10**12, 64)


def test_a_record_that_cannot_fit_is_refused_at_once():
    X = np.broadcast_to(np.float32(1), (10**6, 1))
    with pytest.raises(ej.TooLargeError, match=r"the record would need about 8,000\.0 GB"):
        ej.run(ej.ekf(), X, X[:, 0], record=lambda state: state.theta.repeat(2 * 10**6))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_ulimit_counts_less_what_is_mapped_already(monkeypatch):
    resource = pytest.importorskip("resource")
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    given = {resource.RLIMIT_AS: mapped + 10**9, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (given[kind],) * 2)
    assert 0.7e9 < limits.memory() < 1.3e9
    with pytest.raises(ej.TooLargeError, match="the learner's state"):
        ej.ekf().init(20_000)
