"""The two parts of the experiment."""

import functools
from typing import Any

import jax
import numpy as np

import ekf_jax as ej
from experiments.benchmarks.speed import same_mean, study_contenders
from experiments.benchmarks.timing import race
from experiments.gpu import compiler
from experiments.gpu.cases import KERNELS, OTHERS, Case
from experiments.report import Report


def compiled(report: Report) -> None:
    """Needs no GPU. Where the two differ, a cell has the H100's figure and then the A100's."""

    def both(found: list[dict[str, Any]], key: str, form: str) -> str:
        return " / ".join(dict.fromkeys(format(own[key], form) for own in found))

    def inspect(cases: list[Case]) -> list[list[dict[str, Any]]]:
        each = [compiler.inspect(gpu, cases) for gpu in compiler.GPUS]
        return [list(found) for found in zip(*each, strict=True)]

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
    plain = compiler.inspect("H100", [case._replace(fast=False) for case in cases])
    rows = [
        {"learner": case.learner, "rows": case.rows, "d": case.dim, "steps": f"{case.steps:,}"}
        | {"launches a step": both(found, "launches", ".1f")}
        | {"with every branch": both(found, "at most", ".1f")}
        | {"waits a step": both(found, "waits", ".2f")}
        | {"plain path: launches, waits": f"{before['launches']:.0f}, {before['waits']:.0f}"}
        for case, found, before in zip(cases, inspect(cases), plain, strict=True)
    ]
    report.table("gpu-chunks", rows)


def measured(report: Report) -> None:
    if jax.default_backend() != "gpu":
        print("There is no GPU, so nothing is checked or timed.\n")
        return
    print(f"JAX {jax.__version__} on {jax.local_device_count()} × {jax.devices()[0].device_kind}\n")
    short = (case._replace(steps=500) for case in KERNELS + OTHERS if case.rows != "stored")
    studies = list(dict.fromkeys(short))  # Some differed only in their steps.
    report.table("gpu-numbers", [against_plain(own) for own in report.size(studies, studies[:1])])
    sizes = report.size([(1024, 4096), (16_384, 4096), (65_536, 1024)], [(128, 32)])
    report.table("gpu-speed", [against_textbook(*size) for size in sizes])


def against_plain(case: Case) -> dict[str, Any]:
    """Raises if the numbers differ. In a few trials, rounding may flip a label."""
    contenders = [functools.partial(own.study, 0) for own in (case, case._replace(fast=False))]
    with jax.enable_x64(case.dtype == "float64"), ej.paths_taken() as paths:
        ours, plain = race(contenders, rounds=2)
    errors = abs(ours.value.regret["it"] - plain.value.regret["it"]).max(1)
    error = np.quantile(errors, 0.99)
    if not error < (1e-6 if case.dtype == "float64" else 0.02):
        raise ArithmeticError(f"{case} is off by {error:.2g} on the path {paths[0]}")
    found = {"path": str(paths[0]), "regret's error, 99% of trials": error}
    return case.label | found | {"speed over the plain path": plain.best / ours.best}


def against_textbook(trials: int, steps: int) -> dict[str, Any]:
    with ej.paths_taken() as paths:
        ours, textbook = race(study_contenders(ej.streams.WS2, trials, steps))
    same_mean(ours.value, textbook.value)
    rates = {"ours, M/s": ours, "textbook, M/s": textbook}
    return (
        {"trials": trials, "steps": steps, "path": paths[0].name}
        | {name: trials * steps / timing.best / 1e6 for name, timing in rates.items()}
        | {"ratio": textbook.best / ours.best, "our first call, s": ours.first}
    )
