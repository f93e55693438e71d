"""`ekf-jax check`."""

import argparse
import os
import platform
import warnings
from importlib import metadata
from typing import Any

import jax

import ekf_jax as ej
from ekf_jax import executor
from ekf_jax.checkup import cases
from ekf_jax.checkup.devices import started
from ekf_jax.cli.common import say
from ekf_jax.core import limits

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy")
_LINE = "{:<20}{:>19}  {:<8}{:>7}{:>10}{:>9}{:>12}{:>12}"
_HEADINGS = ("work", "trials × steps × d", "path", "error")
_SPEEDS = ("M rows/s", "× plain", "× textbook", "first call")


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "check",
        help="check the numbers and the speed on this machine",
        description="Compare each fast path with the plain one on this machine's devices, time it "
        "beside the textbook jit(vmap(scan)), and print a report to paste into a bug report.",
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes: checks the numbers, and shows no times"
    )
    parser.set_defaults(run=run)


def _software() -> str:
    found = [next(iter(metadata.distributions(name=name)), None) for name in _PACKAGES]
    packages = [f"{package.name} {package.version}" for package in found if package is not None]
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    return ", ".join([f"ekf-jax {ej.__version__}", *packages, system])


def _hardware(devices: list[jax.Device]) -> str:
    first = devices[0]
    found = f"{len(devices)} × {first.device_kind}, {limits.cores()} cores"
    if first.platform == "cpu":
        return f"{found}. JAX uses no GPU, so the paths for one are not checked"
    back_end = executor.Destination.of(first.platform, None, fast=True).back_end
    driver = " ".join(first.client.platform_version.split())
    capability = getattr(first, "compute_capability", "unknown")
    return f"{found}, {driver}, compute capability {capability}, kernels by {back_end or 'none'}"


def _speeds(case: cases.Case, found: cases.Finding) -> list[str]:
    rate = case.trials * case.steps / found.ours.best / 1e6
    ratios = [timing.best / found.ours.best for timing in (found.plain, found.textbook)]
    return [
        *(f"{a:,.0f}" if a > 99 else f"{a:.3g}" for a in (rate, *ratios)),
        f"{found.ours.first:.1f} s",
    ]


def _show(*cells: str) -> None:
    say(_LINE.format(*cells, *[""] * len(_HEADINGS + _SPEEDS)).rstrip())


def _report_on(case: cases.Case, quick: bool, paths: list[str]) -> list[str]:
    """Check one case: show its line, add its path to `paths`, and return what went wrong."""
    label = case.name, f"{case.trials} × {case.steps} × {case.dim}"
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            found = cases.examine(case, 0 if quick else 3)
    except Exception as error:  # The other cases may tell more.
        _show(*label, "failed")
        return [f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"]
    _show(*label, found.path.name, f"{found.error:.0e}", *([] if quick else _speeds(case, found)))
    paths.append(str(found.path))
    problems = [
        str(warning.message) for warning in caught if issubclass(warning.category, RuntimeWarning)
    ]
    if not found.error <= (most := cases.TOLERANCES[case.dtype]):
        problems.append(
            f"it differs from the plain path by {found.error:.2g}, not {most:g} or less"
        )
    return problems


def run(arguments: argparse.Namespace) -> None:
    """Check and time every case.

    Lines come as they are known, so that even a crash leaves a report.
    """
    say(_software())
    for name in executor.DEVICE_SETTINGS:
        if value := os.environ.get(name):
            say(f"{name}={value}")
    devices = started()
    say(_hardware(devices))
    say("")
    _show(*_HEADINGS, *([] if arguments.quick else _SPEEDS))
    paths, problems = list[str](), list[str]()
    for case in cases.CASES:
        sized = case.sized(on_a_cpu=devices[0].platform == "cpu", quick=arguments.quick)
        problems += [
            f"{case.name}: {problem}" for problem in _report_on(sized, arguments.quick, paths)
        ]
    for line in ["", *dict.fromkeys(paths), "", *problems]:
        say(line)
    if problems:
        raise ValueError("the check failed. Please report all that it printed; fast=False is safe")
    say("Every path gives the plain path's numbers.")
