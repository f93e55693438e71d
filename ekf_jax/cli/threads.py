"""The limit on a command's threads."""

import argparse
import os

import pyarrow as pa

from ekf_jax import executor
from ekf_jax.core import checks, limits


def add_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=int,
        metavar="N",
        help="compute on at most this many threads; by default, one for each core",
    )


def apply(arguments: argparse.Namespace, *, owns_the_process: bool) -> None:
    """The libraries' own pools belong to the whole process, so another program's are left alone."""
    if (threads := getattr(arguments, "threads", None)) is None:
        return
    checks.count("--threads", threads)
    if owns_the_process:
        count = limits.cores_for(threads)
        os.environ.update(dict.fromkeys(executor.POOL_SIZES, str(count)))
        pa.set_cpu_count(count)
