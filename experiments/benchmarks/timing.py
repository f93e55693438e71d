"""The time and the memory of a whole process."""

import os
import subprocess
import sys

import jax

# The tables have a column, or rows, for each release.
JAX = f"JAX {jax.__version__}"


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
