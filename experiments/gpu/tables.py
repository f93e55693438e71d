"""The parts of the experiment."""

import sys

import jax

from ekf_jax import cli
from ekf_jax.executor.gpu import back_ends
from experiments.gpu import compiler
from experiments.gpu.cases import KERNELS, OTHERS, Layer
from experiments.report import Report


def compiled(report: Report) -> None:
    """Needs no GPU."""
    rows, gpus = [], ["H100", "A100"] if back_ends.is_there("Triton") else ["H100"]
    for case in report.size(KERNELS, KERNELS[:1]):
        found = {gpu: compiler.inspect(gpu, case) for gpu in gpus}
        keys = "registers", "spills", "instructions"
        rows.append(case.label | {f"{k}, {gpu}": found[gpu][k] for gpu in found for k in keys})
    report.table("gpu-kernels", rows)

    rows = []
    for case in report.size(OTHERS, OTHERS[:1]):
        fast, plain = (compiler.inspect("H100", case._replace(fast=flag)) for flag in (True, False))
        rows.append(
            {"learner": case.learner, "rows": case.rows, "d": case.dim, "steps": f"{case.steps:,}"}
            | {"launches": f"{fast['launches']:.1f}", "at most": f"{fast['at most']:.1f}"}
            | {"waits": f"{fast['waits']:.2f}"}
            | {f"{key}, plain path": f"{plain[key]:.0f}" for key in ("launches", "waits")}
        )
    report.table("gpu-chunks", rows)


def layer(report: Report) -> None:
    """Needs no GPU."""
    rows = [
        {"rows": steps, "d and outputs": dim}
        | {
            name: f"{compiler.launches_a_row('H100', Layer(steps, dim, flag)):.2f}"
            for name, flag in {"forward": False, "forward and backward": True}.items()
        }
        for steps, dim in report.size([(256, 32), (256, 128), (2048, 32), (2048, 128)], [(256, 32)])
    ]
    report.table("gpu-layer", rows)


def measured(_: Report) -> None:
    if jax.default_backend() != "gpu":
        print("There is no GPU, so nothing is checked or timed.\n")
    elif status := cli.main(["check"]):
        sys.exit(status)
