"""When each of a GPU's strategies applies, and the calls that take them.

The other modules here are imported where they are used. If JAX breaks one, only its path is lost.
"""

from typing import Any

from ekf_jax.executor.path import Path
from ekf_jax.executor.target import Target, Verdict
from ekf_jax.executor.task import Task


def choose_kernel(task: Task, target: Target) -> Verdict:
    if task.rows.per_trial or task.keeps_rows:
        return "rows are read from memory"
    if (back_end := target.back_end) is None:
        return "the device is not known to take a kernel"
    from ekf_jax.executor.gpu import back_ends, function_check, kernel

    if not back_ends.is_there(back_end):
        return f"this JAX cannot compile a kernel by {back_end}"
    if isinstance(thread := kernel.thread_for(task, back_end), str):
        return f"no kernel, since the step {thread}"
    function_check.check(thread.uses, back_end)
    return Path("kernel", f"a trial fits in a thread ({back_end})", back_ends.THREADS, fused=True)


def take_kernel(task: Task, path: Path, target: Target) -> Any:
    from ekf_jax.executor.gpu import kernel

    assert target.back_end is not None
    if target.is_final:
        kernel.check_lowering(task, target.back_end)
    return kernel.take_steps(task, target.back_end)


def choose_chunks(task: Task, target: Target) -> Verdict:
    if task.lookups is not None:
        return "each row's non-zeros are looked up side by side"
    return Path("chunks", "")


def take_chunks(task: Task, path: Path, target: Target) -> Any:
    from ekf_jax.executor.gpu import chunks

    return chunks.take_steps(task)
