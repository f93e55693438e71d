"""The one list of the ways to take a task's steps: their order, their rules and their fallbacks.

A *strategy* is such a way, and a `Path` is the report that one was taken. A task comes here only
if `jaxpr/admission.py` has admitted it. Any other takes the plain path.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

from ekf_jax.executor import blocks, plain, tangent
from ekf_jax.executor.cpu import choice as cpu
from ekf_jax.executor.cpu import hints, sparse, tiles
from ekf_jax.executor.fallback import TO_CHUNKS, TO_PLAIN, Fallback
from ekf_jax.executor.gpu import choice as gpu
from ekf_jax.executor.jaxpr.operations import is_arithmetic
from ekf_jax.executor.jaxpr.traced import Traced, for_platform
from ekf_jax.executor.path import ChosenPath, Path, PathName
from ekf_jax.executor.target import Target, Verdict
from ekf_jax.executor.task import Carry, Output, Settings, Task

T = TypeVar("T")


class Strategy(NamedTuple):
    """One way to take a task's steps.

    Attributes:
        platform: Where it can run. "gpu" stands for any accelerator.
        choose: Says whether it applies. A path without a reason gets the last one that an earlier
            strategy gave for declining.
        take_steps: Gives each trial's last carry, and the outputs.
        fallback: What is taken if it fails to be chosen, traced, compiled or checked.
        is_differentiable: Whether JAX can differentiate its loop.
    """

    name: PathName
    platform: Literal["cpu", "gpu", "any"]
    choose: Callable[[Task, Target], Verdict]
    take_steps: Callable[[Task, Path, Target], Any]
    fallback: Fallback | None = TO_PLAIN
    is_differentiable: bool = False

    def suits(self, target: Target) -> bool:
        runs_there = self.platform in ("any", "cpu" if target.platform == "cpu" else "gpu")
        return runs_there and (self.is_differentiable or target.tangents is None)


def _take_sparse(task: Task, path: Path, target: Target) -> Any:
    return sparse.take_steps(task)


def _take_tiles(task: Task, path: Path, target: Target) -> Any:
    return tiles.take_steps(task, path)


def _choose_plain(task: Task, target: Target) -> Verdict:
    return Path("plain", "" if target.tangents is None else "it is differentiated")


def _take_plain(task: Task, path: Path, target: Target) -> Any:
    # Plain arithmetic takes less time to repeat than its many small results take to store.
    is_cheap = isinstance(task.step, Traced) and is_arithmetic(task.step.closed)
    return plain.take_steps(task, is_cheap=is_cheap and target.tangents is not None)


# The first that applies is taken.
STRATEGIES = (
    Strategy("sparse", "cpu", cpu.choose_sparse, _take_sparse),
    Strategy("blocks", "any", blocks.choose, blocks.take_steps, is_differentiable=True),
    Strategy("tangent", "any", tangent.choose, tangent.take_steps, is_differentiable=True),
    Strategy("lanes", "cpu", cpu.choose_lanes, _take_tiles),
    Strategy("serial", "cpu", cpu.choose_serial, _take_tiles),
    Strategy("kernel", "gpu", gpu.choose_kernel, gpu.take_kernel, TO_CHUNKS),
    Strategy("chunks", "gpu", gpu.choose_chunks, gpu.take_chunks),
    Strategy("plain", "any", _choose_plain, _take_plain, None, is_differentiable=True),
)
BY_NAME = {strategy.name: strategy for strategy in STRATEGIES}


@functools.lru_cache(maxsize=8)  # The choice and the path then share what is derived from it.
def _step_for(step: Traced, platform: str) -> Traced:
    return step.rewritten(functools.partial(for_platform, platform))


def _specialised(
    task: Task[Settings, Carry, Output], platform: str
) -> Task[Settings, Carry, Output]:
    """The task with only this platform's branch of each `lax.platform_dependent` in its step."""
    assert isinstance(task.step, Traced)
    return task.replace(step=_step_for(task.step, platform))


def _verdict(strategy: Strategy, task: Task, target: Target) -> tuple[Strategy, Verdict]:
    """Ask a strategy whether it applies. If it fails, or has failed, its fallback answers."""
    if (fallback := strategy.fallback) is None:
        return strategy, strategy.choose(task, target)

    def fall_back(cause: str) -> tuple[Strategy, Verdict]:
        return BY_NAME[fallback.path], Path(fallback.path, cause)

    if (cause := dict(target.failed).get(strategy.name)) is not None:
        return fall_back(cause)
    return fallback.attempt(lambda: (strategy, strategy.choose(task, target)), fall_back)


def select(task: Task, target: Target) -> tuple[Strategy, Path]:
    """The first strategy that applies, and its path. One that is forced is asked first."""
    if target.tangents is None:  # A derivative leads to further tasks, which come here in turn.
        if target.platform == "cpu" and (missing := hints.usable().missing):
            return BY_NAME["plain"], Path("plain", missing)
        task = _specialised(task, target.platform)
    last_reason = "it is forced"
    for candidate in sorted(STRATEGIES, key=lambda strategy: strategy.name != target.forced):
        if candidate.suits(target):
            strategy, verdict = _verdict(candidate, task, target)
            if isinstance(verdict, Path):
                return strategy, dataclasses.replace(verdict, reason=verdict.reason or last_reason)
            last_reason = verdict or last_reason
    raise AssertionError("the plain path always applies")


def attempt(use: Callable[[Strategy, Path], T], strategy: Strategy, path: Path) -> T:
    """Return `use(strategy, path)`. If that fails, use the strategy's fallback, and so on."""
    if (fallback := strategy.fallback) is None:
        return use(strategy, path)
    return fallback.attempt(
        lambda: use(strategy, path),
        lambda cause: attempt(use, BY_NAME[fallback.path], Path(fallback.path, cause)),
    )


def take_steps(
    task: Task[Settings, Carry, Output], chosen: ChosenPath, target: Target
) -> tuple[Carry, Output]:
    """Take the steps by the chosen path. If that fails, `chosen` changes to its fallback."""
    task = _specialised(task, target.platform)

    def take(strategy: Strategy, path: Path) -> tuple[Carry, Output]:
        chosen.path = path
        return strategy.take_steps(task, path, target)

    return attempt(take, BY_NAME[chosen.path.name], chosen.path)
