"""`ekf-jax check`."""

import os
import re
import types

import jax
import pytest

from ekf_jax.checkup import cases, devices
from ekf_jax.cli import main
from ekf_jax.executor.cpu import tiles
from ekf_jax.executor.gpu import functions
from tests.support import ROOT, as_on_a_gpu, close, finish, start_python

pytestmark = pytest.mark.default_jax
STUDY = cases.Case("study", cases.study, 5, 9, 2)
RUN = cases.CASES[4]._replace(trials=2, steps=9, dim=2)


@pytest.fixture
def check(capsys, monkeypatch):
    def call(*own):
        monkeypatch.setattr(cases, "CASES", own)
        return main(["check"]), capsys.readouterr().out

    return call


@pytest.mark.slow
def test_it_takes_every_path_of_a_cpu(cli, one_core):
    out = cli("check", "--quick")
    assert re.match(r"ekf-jax \S+, jax \S+, jaxlib", out)
    assert "JAX uses no GPU" in out
    paths = re.findall(r"× \d+  (\w+) +\de[-+]\d+$", out, re.MULTILINE)
    assert len(paths) == len(cases.CASES)
    assert set(paths) == {"lanes", "serial", "blocks", "tangent"}
    assert out.endswith("Every path gives the plain path's numbers.\n")
    assert len(out.splitlines()) < 30


@pytest.mark.slow
def test_it_times_the_paths_of_a_gpu(check):
    with as_on_a_gpu():
        status, out = check(STUDY, RUN)
    assert status == 0
    timed = re.findall(r"× 2  (\w+) +\de[-+]\d+(?: +[\d.,e-]+){4} s$", out, re.MULTILINE)
    assert timed == ["kernel", "chunks"]


def test_it_describes_a_gpu(check, monkeypatch):
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 13000")
    gpu = types.SimpleNamespace(
        platform="gpu", device_kind="NVIDIA L4", compute_capability="8.9", client=client
    )
    monkeypatch.setattr(jax, "local_devices", lambda **_: [gpu, gpu])
    assert re.search(r"2 × NVIDIA L4, .* cuda 13000, .* 8.9, kernels by Triton\n", check()[1])


@pytest.mark.slow
def test_a_kernel_that_gives_way_fails_it(check, first_use, monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "exp", lambda x: x)
    with as_on_a_gpu():
        status, out = check(STUDY)
    assert status == 1
    assert "study: the kernel failed (ArithmeticError: its exp(" in out


def test_wrong_numbers_and_errors_fail_it_and_the_rest_goes_on(check, first_use, monkeypatch):
    def wrong(*arguments, right=tiles.over_stored):
        state, logits = right(*arguments)
        return state, jax.tree.map(lambda a: a * 1.01, logits)

    monkeypatch.setattr(tiles, "over_stored", wrong)
    status, out = check(STUDY._replace(contenders=lambda *_: 1 / 0), RUN._replace(steps=40))
    assert status == 1
    assert "study: ZeroDivisionError" in out
    assert "run: it differs from the plain path by 0.00" in out
    assert "Every path" not in out


FAILING_PLUGIN = "def initialize():\n    raise RuntimeError('Unable to load cuDNN.')"


@pytest.mark.slow
def test_a_plugin_that_cannot_start_fails_it(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "xla_cuda12.py").write_text(FAILING_PLUGIN)
    path = os.pathsep.join(map(str, [ROOT, tmp_path]))
    process = start_python("-m", "ekf_jax", "check", "--quick", PYTHONPATH=path, JAX_PLATFORMS="")
    out, error = process.communicate(timeout=120)
    assert process.returncode == 1
    assert re.search("xla_cuda12 is installed but did not start.*Unable to load cuDNN", str(error))
    assert "Every path" not in str(out)
    starts = "from ekf_jax.checkup import devices; print(devices.started()[0].platform)"
    assert finish(start_python("-c", starts, PYTHONPATH=path, JAX_PLATFORMS="cpu")) == "cpu\n"


@pytest.mark.parametrize(("platform", "status"), [(None, 1), ("cuda", 1), ("cpu", 0)])
def test_a_plugin_that_sees_no_gpu_fails_it_unless_the_cpu_was_asked_for(
    platform, status, capsys, monkeypatch
):
    monkeypatch.setattr(cases, "CASES", [])
    monkeypatch.setattr(devices, "_plugins", lambda: ["xla_cuda13"])
    monkeypatch.setattr(devices, "platform_asked_for", lambda: platform)
    assert main(["check"]) == status
    assert ("it sees no GPU" in capsys.readouterr().err) == bool(status)


def test_the_textbook_layer_is_the_librarys():
    ours, printed = cases.CASES[-2].contenders(2, 9, 3)
    close(ours(False), printed(), 1e-4)
