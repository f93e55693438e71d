"""Compiles a driver's function, and sends the tasks inside it down a path."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax

from ekf_jax import tracing
from ekf_jax.executor import availability, capability, hardware, plain
from ekf_jax.executor.deadlock import guarded
from ekf_jax.executor.fallback import kernel_or_chunks, with_fallback
from ekf_jax.executor.outlook import Outlook, chunk_length, leaps_pay
from ekf_jax.executor.path import Choice, Path, is_recorded
from ekf_jax.executor.sharding import Split
from ekf_jax.executor.task import Carry, Output, Settings, Task, window
from ekf_jax.executor.trust import check_agreement
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.pytree import node, static

T = TypeVar("T")


class Destination(NamedTuple):
    """What a program is compiled for.

    Attributes:
        platform: None inside the caller's transformations, where it is known only later.
        plain_because: Why no fast path may be taken, if none may.
        split: How the trials are divided among devices, if they are.
        back_end: What can compile a kernel for the devices, if anything can.
        chunks_because: Why chunks stand in for a kernel, if one has failed.
    """

    platform: str | None
    plain_because: str | None
    split: Split | None
    back_end: capability.BackEnd | None = None
    chunks_because: str | None = None

    @classmethod
    def of(cls, platform: str | None, split: Split | None, *, fast: bool) -> "Destination":
        if not fast or tracing.setting("disable_jit"):
            return cls(platform, "jit is disabled" if fast else "fast=False", split)
        missing = availability.missing()
        back_end = None if missing or platform == "cpu" else capability.back_end()
        return cls(platform, missing, split, back_end)

    def outlook(
        self, checkpoints: Iterable[int], dim: int, equal_at_first: tuple[int, ...] | None
    ) -> Outlook:
        """For a study with these checkpoints, and this many features."""
        stops = [0, *checkpoints]
        leaps = leaps_pay(stops, dim)
        if self.platform == "cpu":
            return Outlook(leaps=leaps)
        return Outlook(chunk_length(stops), equal_at_first, leaps=leaps)

    def equal_entries(self, start: Callable[..., Any], *examples: object) -> tuple[int, ...] | None:
        """For `Outlook.equal_at_first`, from a function that gives a trial's first carry."""
        if self.back_end is not None:
            with contextlib.suppress(Exception):  # Not knowing costs only registers.
                from ekf_jax.executor.fast.gpu.thread import equal_entries
                from ekf_jax.executor.fast.traced import Traced

                return equal_entries(Traced.of(start, *examples))
        return None


def choose(task: Task, destination: Destination) -> Path:
    """The path that the task would take on a known platform."""
    if destination.plain_because is not None:
        return Path("plain", destination.plain_because)
    from ekf_jax.executor.fast import admission, choice

    def fastest() -> Path:
        assert destination.platform is not None
        admitted = admission.admit(task)
        if isinstance(admitted, str):
            return Path("plain", admitted)
        return choice.choose(admitted, destination.platform, destination.back_end)

    def unless_the_step_is_at_fault(cause: str) -> Path:
        task.results_of(task.step)
        return Path("plain", cause)

    return with_fallback(fastest, unless_the_step_is_at_fault)


@dataclasses.dataclass
class Share:
    """What a driver's function gets while it is traced: which trials are its own, and the loop.

    Its own are `count` trials from `offset` on, or all of them if these are None.
    """

    destination: Destination
    offset: Array | None
    count: int | None
    choices: list[Choice]

    def of(self, tree: T) -> T:
        """This share's trials of a tree that has all of them."""
        return tree if self.count is None else window(tree, self.offset, self.count)

    def map(self, function: Callable[[Any], T], own: object) -> T:
        """A function of one trial's long work: in turn on a CPU, and elsewhere all at once."""
        in_turn, at_once = functools.partial(lax.map, function), jax.vmap(function)
        if self.destination.platform is None:
            return lax.platform_dependent(own, cpu=in_turn, default=at_once)
        return (in_turn if self.destination.platform == "cpu" else at_once)(own)

    def in_few_numbers(self, function: Callable[[Any, Any], T], shared: object, own: object) -> T:
        """`function(shared, own)`, whose derivative in a few numbers takes the fast paths too."""
        if self.destination.plain_because is not None or self.destination.platform is not None:
            return function(shared, own)
        from ekf_jax.executor.fast import few_numbers

        return few_numbers.differentiable(function, shared, own)

    def take_steps(self, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
        """The last carry of each trial, and the outputs."""
        if self.destination.plain_because is not None:
            return self._plain(task, self.destination.plain_because)
        return with_fallback(lambda: self._fastest(task), functools.partial(self._plain, task))

    def _plain(self, task: Task[Settings, Carry, Output], reason: str) -> tuple[Carry, Output]:
        self.choices.append(Choice(Path("plain", reason)))
        return plain.take_steps(task)

    def _fastest(self, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
        from ekf_jax.executor.fast import admission, blocked, choice, deferred

        if isinstance(admitted := admission.admit(task), str):
            return self._plain(task, admitted)
        target = self.destination.platform or hardware.likely_platform(), self.destination.back_end
        chosen = Choice(choice.choose(admitted, *target))
        if chosen.path.name == "kernel" and self.destination.chunks_because is not None:
            chosen.path = Path("chunks", self.destination.chunks_because)
        if chosen.path.name == "blocks":
            admitted = blocked.with_leap_traced(deferred.scan, admitted)
        elif not task.rows.per_trial:
            admitted = admitted.replace(shortcuts=None)
        if self.destination.platform is None:
            result = deferred.take_steps(admitted, chosen)
        else:
            result = choice.follow(deferred.scan, chosen, admitted, *target)
        self.choices.append(chosen)
        return result


@node
class Choices:
    """Static, so that a compiled program gives them back on every call, at no cost."""

    made: tuple[Choice, ...] = static()

    @property
    def has_kernel(self) -> bool:
        return any(choice.path.name == "kernel" for choice in self.made)


@dataclasses.dataclass(frozen=True)
class Program:
    """`function(share, *static, shared, own)`. `own` and the result have an axis of trials.

    Users' code among the arguments must be pinned.
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    destination: Destination
    count: int | None = None

    def __call__(self, shared: object, own: object, offset: Any = None) -> tuple[Any, Choices]:
        arguments, transformed = (shared, own, offset), self.destination.platform is None
        # JAX remembers how it transformed a program, and would not choose a path again.
        name = None if transformed and is_recorded() else self
        record = tracing.record_of(name, self.trace, arguments)
        if transformed:
            return record.code(*arguments)
        if record.is_trusted or record.substitute:
            return self._call(record, *arguments)
        with record.lock:
            return self._call(record, *arguments)

    def _but(self, **changes: Any) -> "Program":
        return dataclasses.replace(self, destination=self.destination._replace(**changes))

    def _call(
        self, record: tracing.Record, shared: object, own: object, offset: Any
    ) -> tuple[Any, Choices]:
        arguments = shared, own, offset

        def as_chosen() -> tuple[Any, Choices]:
            result, choices = record.code(*arguments)
            if not record.is_trusted and choices.has_kernel:
                # A study's first call is a short one: see `Team.first_steps`.
                reference = self._but(plain_because="it is a check")
                check_agreement(result, lambda trials: reference(shared, trials, offset)[0], own)
            record.is_trusted = True
            return result, choices

        def from_now_on(substitute: Program) -> tuple[Any, Choices]:
            result = jax.block_until_ready(substitute(*arguments))
            record.substitute = substitute
            return result

        def in_chunks(cause: str) -> tuple[Any, Choices]:
            return from_now_on(self._but(chunks_because=cause))

        def quickly() -> tuple[Any, Choices]:
            if record.is_trusted:
                return as_chosen()
            traced = record.code.trace(*arguments)
            if traced.out_info[1].has_kernel:
                return kernel_or_chunks(as_chosen, in_chunks)
            if self.destination.platform == "cpu":
                record.code = _with_cpu_options(record.code, traced.jaxpr)
            return as_chosen()

        if self.destination.plain_because is not None:
            return as_chosen()
        if record.substitute is not None:
            return record.substitute(*arguments)
        return with_fallback(quickly, lambda cause: from_now_on(self._but(plain_because=cause)))

    @full_precision
    def trace(self, shared: object, own: object, offset: Array | None) -> tuple[Any, Choices]:
        """What is compiled."""
        destination, choices = self.destination, list[Choice]()

        def call(offset: Array | None, shared: object, own: object) -> Any:
            share = Share(destination, offset, self.count, choices)
            return self.function(share, *self.static, shared, own)

        def on_a_device(shared: object, own: object) -> Any:
            if destination.platform == "cpu":
                return guarded(call, offset, shared, own)
            return call(offset, shared, own)

        split = destination.split
        result = (on_a_device if split is None else split.divide(on_a_device))(shared, own)
        return result, Choices(tuple(choices))


def _with_cpu_options(jitted: Any, trace: Any) -> Any:
    """With wide vectors, if they are right for its trace. The new `jit` shares that trace."""
    from ekf_jax.executor.fast import admission, hints

    if not admission.takes_wide_vectors(trace):
        return jitted
    return jax.jit(jitted.__wrapped__, compiler_options=hints.usable().options)
