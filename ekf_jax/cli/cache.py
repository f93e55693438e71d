"""Where the commands keep their compiled programs, and whether they do."""

import argparse
import contextlib
import os
from pathlib import Path

from ekf_jax import executor


def add_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-cache",
        action="store_true",
        help="neither read nor keep compiled programs; EKF_JAX_NO_CACHE=1 does the same",
    )


def _folder() -> Path | None:
    if named := os.environ.get("EKF_JAX_CACHE_DIR"):
        return Path(named)
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return base / "ekf-jax" if base.is_absolute() else None  # A user may have no home.


def in_use(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[None]:
    is_turned_off = os.environ.get("EKF_JAX_NO_CACHE", "0") not in ("", "0")
    if is_turned_off or getattr(arguments, "no_cache", True) or (folder := _folder()) is None:
        return contextlib.nullcontext()
    return executor.programs_kept_in(folder)
