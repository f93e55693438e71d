"""Compiles a driver's function, and sends the tasks inside it down a path."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax

from ekf_jax import tracing
from ekf_jax.core.pytree import node, static
from ekf_jax.executor import availability, plain
from ekf_jax.executor.cpu.workarounds import all_workarounds
from ekf_jax.executor.fallback import TO_PLAIN, Fallback
from ekf_jax.executor.jaxpr.rewrite import call_rewritten
from ekf_jax.executor.parallel import capability, hardware
from ekf_jax.executor.parallel.sharding import Split
from ekf_jax.executor.path import ChosenPath, Path, PathName, forced_path, is_recorded
from ekf_jax.executor.step_plan import StepPlan, blocks_pay, chunk_length
from ekf_jax.executor.target import Target
from ekf_jax.executor.task import Carry, Output, Settings, Task, window
from ekf_jax.numerics.arithmetic import full_precision

T = TypeVar("T")


class Destination(NamedTuple):
    """What a program is compiled for.

    Attributes:
        platform: None inside the caller's transformations, where it is known only later.
        plain_because: Why no fast path may be taken, if none may.
        split: How the trials are divided among devices, if they are.
        back_end: What can compile a kernel for the devices, if anything can.
        forced: The path that a test asks for, with `path.forcing`.
        failed: The strategies that have failed for this program, each with the cause.
    """

    platform: str | None
    plain_because: str | None
    split: Split | None
    back_end: capability.BackEnd | None = None
    forced: PathName | None = None
    failed: tuple[tuple[PathName, str], ...] = ()

    @classmethod
    def of(cls, platform: str | None, split: Split | None, *, fast: bool) -> "Destination":
        if not fast or tracing.setting("disable_jit"):
            return cls(platform, "jit is disabled" if fast else "fast=False", split)
        missing = availability.missing()
        back_end = None if missing or platform == "cpu" else capability.back_end()
        return cls(platform, missing, split, back_end, forced_path())

    def step_plan(
        self,
        checkpoints: Iterable[int],
        dim: int,
        equal_at_first: tuple[int, ...] | None,
        trials: int,
        pair_saving: float | None,
    ) -> StepPlan:
        """The plan of a study with these checkpoints. `blocks_pay` describes the sizes."""
        stops = [0, *checkpoints]
        allows_blocks = self.forced == "blocks" or blocks_pay(stops, dim, trials, pair_saving)
        if self.platform == "cpu":
            return StepPlan(allows_blocks=allows_blocks)
        return StepPlan(chunk_length(stops), equal_at_first, allows_blocks=allows_blocks)

    def equal_entries(self, start: Callable[..., Any], *examples: object) -> tuple[int, ...] | None:
        """Find `StepPlan.equal_at_first`, from a function that gives a trial's first carry."""
        if self.back_end is not None:
            with contextlib.suppress(Exception):  # Not knowing costs only registers.
                from ekf_jax.executor.gpu.thread import equal_entries
                from ekf_jax.executor.jaxpr.traced import Traced

                return equal_entries(Traced.of(start, *examples))
        return None


def _target(destination: Destination) -> Target:
    from ekf_jax.executor.jaxpr.deferred import LOOPS

    platform = destination.platform or hardware.likely_platform()
    return Target(platform, destination.back_end, LOOPS, destination.forced, destination.failed)


def _admit_and_choose(task: Task, destination: Destination) -> tuple[Task | None, Path]:
    """The traced task, or None if no fast path can take it at any size; and its path."""
    if destination.plain_because is not None:
        return None, Path("plain", destination.plain_because)
    from ekf_jax.executor import strategies
    from ekf_jax.executor.jaxpr import admission

    def reraise_or_fall_back(cause: str) -> str:
        task.results_of(task.step)  # It raises if the step itself is at fault.
        return cause

    admitted = TO_PLAIN.attempt(lambda: admission.admit(task), reraise_or_fall_back)
    if isinstance(admitted, str):
        return None, Path("plain", admitted)
    return admitted, strategies.select(admitted, _target(destination))[1]


def choose(task: Task, destination: Destination) -> Path:
    """The path that the task would take on a known platform."""
    return _admit_and_choose(task, destination)[1]


@dataclasses.dataclass
class Shard:
    """The part of the trials that one call of a program computes, and the way to take their steps.

    A driver's function gets one while it is traced. It has `count` trials from `offset` on, or all
    of them if these are None.
    """

    destination: Destination
    offset: Array | None
    count: int | None
    choices: list[ChosenPath]

    def of(self, tree: T) -> T:
        """Select this shard's trials from a tree that has all of them."""
        return tree if self.count is None else window(tree, self.offset, self.count)

    def map(self, function: Callable[[Any], T], batched: object) -> T:
        """Map a long computation over the trials: in turn on a CPU, and elsewhere all at once."""
        in_turn, at_once = functools.partial(lax.map, function), jax.vmap(function)
        if self.destination.platform is None:
            return lax.platform_dependent(batched, cpu=in_turn, default=at_once)
        return (in_turn if self.destination.platform == "cpu" else at_once)(batched)

    def differentiably(
        self, function: Callable[[Any, Any], T], shared: object, batched: object
    ) -> T:
        """Call `function(shared, batched)` so that a derivative in a few numbers is fast too."""
        if self.destination.plain_because is not None or self.destination.platform is not None:
            return function(shared, batched)
        from ekf_jax.executor.jaxpr import few_parameters

        return few_parameters.differentiable(function, shared, batched)

    def take_steps(self, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
        """Take a task's steps by its best path.

        It gives each trial's last carry, and the outputs.
        """
        task = task.replace(
            isolates=self.destination.platform is None and availability.can_isolate()
        )
        admitted, path = _admit_and_choose(task, self.destination)
        self.choices.append(chosen := ChosenPath(path, self.destination.forced))
        if admitted is None:
            return plain.take_steps(task)

        def fall_back(cause: str) -> tuple[Carry, Output]:
            chosen.path = Path("plain", cause)
            return plain.take_steps(task)

        return TO_PLAIN.attempt(lambda: self._take_admitted(admitted, chosen), fall_back)

    def _take_admitted(
        self, task: Task[Settings, Carry, Output], chosen: ChosenPath
    ) -> tuple[Carry, Output]:
        from ekf_jax.executor import blocks, strategies
        from ekf_jax.executor.jaxpr import deferred

        if not task.rows.per_trial and chosen.path.name == "blocks":
            task = blocks.with_block_step_traced(task, deferred.LOOPS)
        elif not task.rows.per_trial:  # Its block step is not traced, and so may not be used later.
            task = task.replace(shortcuts=None)
        if self.destination.platform is None:
            return deferred.take_steps(task, chosen)
        return strategies.take_steps(task, chosen, _target(self.destination))


@node
class ChosenPaths:
    """The paths of a program's tasks.

    They are static, so the compiled program returns them for free.
    """

    made: tuple[ChosenPath, ...] = static()

    @property
    def has_kernel(self) -> bool:
        return any(choice.path.name == "kernel" for choice in self.made)

    def with_a_fast_fallback(self) -> tuple[PathName, Fallback] | None:
        """Find a path that falls back to another than the plain one. It gives both."""
        from ekf_jax.executor.strategies import BY_NAME

        for choice in self.made:
            fallback = BY_NAME[choice.path.name].fallback
            if fallback is not None and fallback != TO_PLAIN:
                return choice.path.name, fallback
        return None


@dataclasses.dataclass(frozen=True)
class Program:
    """A driver's `function(shard, *static, shared, batched)`, compiled for one destination.

    All trials have the same `shared`. `batched` and the result have a first axis of trials.

    Users' code among the arguments must be pinned.
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    destination: Destination
    count: int | None = None

    def __call__(
        self, shared: object, batched: object, offset: Any = None
    ) -> tuple[Any, ChosenPaths]:
        arguments, transformed = (shared, batched, offset), self.destination.platform is None
        # JAX remembers how it transformed a program, and would not choose a path again.
        name = None if transformed and is_recorded() else self
        entry = tracing.cache_entry(name, self.trace, arguments)
        if transformed:
            return entry.code(*arguments)
        if entry.is_trusted or entry.substitute:
            return self._call(entry, *arguments)
        with entry.lock:
            return self._call(entry, *arguments)

    def _but(self, **changes: Any) -> "Program":
        return dataclasses.replace(self, destination=self.destination._replace(**changes))

    def _call(
        self, entry: tracing.CacheEntry, shared: object, batched: object, offset: Any
    ) -> tuple[Any, ChosenPaths]:
        arguments = shared, batched, offset

        def as_chosen() -> tuple[Any, ChosenPaths]:
            result, choices = entry.code(*arguments)
            if not entry.is_trusted and choices.has_kernel:
                from ekf_jax.executor.gpu.trial_check import check_agreement

                # A study's first call is a short one: see `WorkerPool.first_steps`.
                reference = self._but(plain_because="it is a check")
                check_agreement(
                    result, lambda trials: reference(shared, trials, offset)[0], batched
                )
            entry.is_trusted = True
            return result, choices

        def from_now_on(substitute: Program) -> tuple[Any, ChosenPaths]:
            result = jax.block_until_ready(substitute(*arguments))
            entry.substitute = substitute
            return result

        def quickly() -> tuple[Any, ChosenPaths]:
            if entry.is_trusted:
                return as_chosen()
            traced = entry.code.trace(*arguments)
            if self.destination.platform == "cpu":
                entry.code = _with_cpu_options(entry.code, traced.jaxpr)
            if (fragile := traced.out_info[1].with_a_fast_fallback()) is None:
                return as_chosen()
            (name, fallback), failed = fragile, self.destination.failed
            return fallback.attempt(
                as_chosen, lambda cause: from_now_on(self._but(failed=(*failed, (name, cause))))
            )

        if self.destination.plain_because is not None:
            return as_chosen()
        if entry.substitute is not None:
            return entry.substitute(*arguments)
        return TO_PLAIN.attempt(quickly, lambda cause: from_now_on(self._but(plain_because=cause)))

    @full_precision
    def trace(
        self, shared: object, batched: object, offset: Array | None
    ) -> tuple[Any, ChosenPaths]:
        """The function that JAX compiles: it gives the driver's result, and the paths taken."""
        destination, choices = self.destination, list[ChosenPath]()

        def call(offset: Array | None, shared: object, batched: object) -> Any:
            shard = Shard(destination, offset, self.count, choices)
            return self.function(shard, *self.static, shared, batched)

        def on_a_device(shared: object, batched: object) -> Any:
            if destination.platform == "cpu":
                return call_rewritten(all_workarounds, call, offset, shared, batched)
            return call(offset, shared, batched)

        split = destination.split
        result = (on_a_device if split is None else split.divide(on_a_device))(shared, batched)
        return result, ChosenPaths(tuple(choices))


def _with_cpu_options(jitted: Any, trace: Any) -> Any:
    """The jitted function with wide vectors, if they are right for its trace.

    The new `jit` shares that trace.
    """
    from ekf_jax.executor.cpu import hints
    from ekf_jax.executor.jaxpr import admission

    if not admission.takes_wide_vectors(trace):
        return jitted
    return jax.jit(jitted.__wrapped__, compiler_options=hints.usable().options)
