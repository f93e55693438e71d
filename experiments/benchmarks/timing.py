"""What the benchmarks share: their tables' form, and the measuring of a whole process."""

import os
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

import jax

from experiments.report import Report

JAX = f"JAX {jax.__version__}"


def publish(report: Report, name: str, heading: str, figures: Mapping[str, Any]) -> None:
    """Write a table with one number in a cell, beside the columns of other releases of JAX.

    Each of `figures` is a row: one number, or a dict of them by column.
    """

    def cells(figure: Any) -> dict[str, str]:
        named = figure if isinstance(figure, dict) else {"": figure}
        return {f"{k}, {JAX}" if k else JAX: _rounded(v) for k, v in named.items()}

    if figures:
        report.table(name, [{heading: k} | cells(v) for k, v in figures.items()], merge=True)


def _rounded(value: float | str) -> str:
    """No timing has more than two or three digits."""
    if isinstance(value, str | int):
        return str(value)
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 2 else f"{value:.2f}"


# A small parent, because a child's peak starts from that of the process which forks it.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
out = subprocess.run(sys.argv[1:], check=True, stdout=subprocess.PIPE, text=True).stdout
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e6
print(time.perf_counter() - start, peak, out)
"""


def in_new_process(
    *arguments: str, cache: str | None = None, variables: dict[str, str] | None = None
) -> tuple[float, float, str]:
    """Seconds, peak resident megabytes and output of `python arguments`.

    The command keeps its compiled programs in the folder `cache`, and otherwise nowhere.
    """
    command = [sys.executable, "-c", _MEASURE, sys.executable, *arguments]
    of_cache = {"EKF_JAX_CACHE_DIR": cache} if cache else {"EKF_JAX_NO_CACHE": "1"}
    of_cache |= variables or {}
    done = subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | of_cache
    )
    seconds, peak, out = done.stdout.split(" ", 2)
    return float(seconds), float(peak), out
