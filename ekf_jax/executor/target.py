"""What a strategy is told, beside the task, when it is asked whether it applies."""

from typing import NamedTuple

from ekf_jax.core.loops import Loops
from ekf_jax.executor.parallel.capability import BackEnd
from ekf_jax.executor.path import Path, PathName
from ekf_jax.executor.task import Task

# A strategy's answer: the path if it applies, and otherwise None, or a reason to show users.
Verdict = Path | str | None


class Target(NamedTuple):
    """Where and how a task is to be compiled.

    Attributes:
        platform: "cpu", or that of an accelerator.
        back_end: What can compile a kernel for the device, if anything can.
        loops: For the short loops inside a task's shortcuts.
        forced: The strategy that is to apply if it can, whether or not it pays.
        failed: The strategies that have failed for this program, each with the cause.
        tangents: If JAX is differentiating the task, its tangents, in the task's structure.
        is_forward: Whether that derivative is known to be in forward mode.
        is_final: Whether the loop is in the caller's program, where no later failure is caught.
    """

    platform: str
    back_end: BackEnd | None
    loops: Loops
    forced: PathName | None = None
    failed: tuple[tuple[PathName, str], ...] = ()
    tangents: Task | None = None
    is_forward: bool = False
    is_final: bool = False
