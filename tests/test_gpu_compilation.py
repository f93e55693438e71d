"""What XLA and NVIDIA's assembler make of the studies. Nothing is run on a GPU."""

import pytest

from experiments.gpu import compiler
from experiments.gpu.cases import Case
from tests.support import finish, start_python

pytestmark = pytest.mark.gpu_compiler
BACK_ENDS = {"H100": "Mosaic GPU", "A100": "Triton"}


@pytest.mark.parametrize("gpu", BACK_ENDS)
def test_kernels(gpu):
    cases = [
        Case("EKF"),
        Case("square-root EKF", "misspecified", 3),
        Case("truncated EKF", "drifting", 3),
        Case("moment matching", "drifting", 3, "float64"),
        Case("OGD", "logistic", 3),
    ]
    found = compiler.inspect(gpu, cases)
    for own in found:
        assert own["path"] == f"kernel, fused: a trial fits in a thread ({BACK_ENDS[gpu]})"
        assert 0 < own["launches"] < 0.1  # Those of the checkpoints.
        assert (own["waits"], own["spills"]) == (0, 0)
    assert 95 < found[0]["registers"] < 200
    assert 700 < found[0]["instructions"] < 1500


@pytest.mark.parametrize(
    ("gpu", "most_launches"),
    [
        ("H100", {Case("auto"): 30}),
        ("H100", {Case("EKF", "stored"): 4, Case("SOS"): 28, Case("ONS"): 14}),
        ("A100", {Case("EKF", dim=64, steps=100_000): 4, Case("EKF", "stored", 128): 4}),
    ],
)
def test_the_other_paths(gpu, most_launches):
    found = compiler.inspect(gpu, list(most_launches))
    for (case, most), own in zip(most_launches.items(), found, strict=True):
        assert own["path"].startswith("blocks" if case.dim > 72 else "chunks")
        assert 1 < own["launches"] <= most, case
        assert own["unknown loops"] == 0
        if case.learner == "ONS":  # Its projection is in a branch.
            assert own["at most"] > 2 * own["launches"]
        else:
            assert own["waits"] < 0.1


@pytest.mark.parametrize("gpu", BACK_ENDS)
def test_every_function_of_a_kernel_and_studies_on_two_gpus(gpu):
    assert compiler.in_new_process("-m", "tests.executor.on_described_gpus", gpu) == "compiled"


def test_the_command(tmp_path):
    out = finish(start_python("-m", "experiments.gpu", "--quick", "--out", tmp_path))
    assert "nothing is checked or timed" in out
    assert "| registers | spills | instructions |" in (tmp_path / "gpu-kernels.md").read_text()
    assert "| EKF | stored | 11 |" in (tmp_path / "gpu-chunks.md").read_text()
