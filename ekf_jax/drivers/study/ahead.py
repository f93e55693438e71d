"""Compiles a study's programs side by side, and before their turn has come."""

import contextlib
from collections.abc import Callable, Iterator

from ekf_jax import executor
from ekf_jax.core import limits
from ekf_jax.drivers.study.job import Job

# More threads would only wait for each other's tracing, and each takes memory.
_MOST_THREADS = 4
# The cache of programs must hold those of this many jobs.
_JOBS_AHEAD = 8


@contextlib.contextmanager
def compiling_ahead(jobs: list[Job], most_threads: int | None) -> Iterator[Callable[[Job], None]]:
    """Give a function to call now and then with the job that is running.

    Once a job is seen to compile, the later ones probably lack their programs too. So a study that
    has them all starts no thread.
    """
    cores, begun = limits.cores_for(most_threads), set[Job]()

    def look_ahead(running: Job) -> None:
        if cores == 1 or not (begun or running.pool.is_compiling):
            return
        for job in jobs[jobs.index(running) :][:_JOBS_AHEAD]:
            if job not in begun:
                begun.add(job)
                background.add(job.warm_ups())

    with executor.Background(min(cores, _MOST_THREADS)) as background:
        yield look_ahead
