"""The parts of the experiment."""

import sys
from typing import Any

import jax

from ekf_jax import cli
from experiments.gpu import compiler
from experiments.gpu.cases import KERNELS, OTHERS, Case, Layer
from experiments.report import Report


def compiled(report: Report) -> None:
    """Needs no GPU. Where the two differ, a cell has the H100's figure and then the A100's."""

    def both(found: list[dict[str, Any]], key: str, form: str) -> str:
        return " / ".join(dict.fromkeys(format(figures[key], form) for figures in found))

    def inspect(cases: list[Case]) -> list[list[dict[str, Any]]]:
        return [[compiler.inspect(gpu, case) for gpu in compiler.GPUS] for case in cases]

    cases = report.size(KERNELS, KERNELS[:1])
    rows = [
        case.label
        | {"launches a step": both(found, "launches", ".2f")}
        | {key: both(found, key, "d") for key in ("registers", "spills", "instructions")}
        | {"compiling, s": both(found, "seconds", ".0f")}
        for case, found in zip(cases, inspect(cases), strict=True)
    ]
    report.table("gpu-kernels", rows)

    cases = report.size(OTHERS, OTHERS[:1])
    plain = [compiler.inspect("H100", case._replace(fast=False)) for case in cases]
    rows = [
        {"learner": case.learner, "rows": case.rows, "d": case.dim, "steps": f"{case.steps:,}"}
        | {"launches a step": both(found, "launches", ".1f")}
        | {"with every branch": both(found, "at most", ".1f")}
        | {"waits a step": both(found, "waits", ".2f")}
        | {"plain path: launches, waits": f"{before['launches']:.0f}, {before['waits']:.0f}"}
        for case, found, before in zip(cases, inspect(cases), plain, strict=True)
    ]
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
