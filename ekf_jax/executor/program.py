"""Compiles a driver's function, and sends the tasks inside it down a path."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from ekf_jax.executor import capability, hardware, plain
from ekf_jax.executor.arctangent import general_arctangent
from ekf_jax.executor.availability import available, with_fallback
from ekf_jax.executor.deadlock import one_matrix_at_a_time
from ekf_jax.executor.outlook import Outlook, chunk_length
from ekf_jax.executor.path import Choice, Path, is_recorded
from ekf_jax.executor.rewrite import Traced
from ekf_jax.executor.sharding import Split
from ekf_jax.executor.task import Carry, Output, Settings, Task, window
from ekf_jax.executor.trust import check_agreement
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.pytree import node, static

T = TypeVar("T")

# Programs that did not compile on a fast path, with the cause: no call tries that twice.
_failures: dict[Hashable, str] = {}
# Programs whose GPU kernel has agreed with the plain path.
_trusted: set[Hashable] = set()


class Destination(NamedTuple):
    """What a program is compiled for.

    Attributes:
        platform: None inside the caller's transformations, where it is known only later.
        plain_because: Why no fast path may be taken, if none may.
        split: How the trials are divided among devices, if they are.
        back_end: What can compile a kernel for the devices, if anything can.
    """

    platform: str | None
    plain_because: str | None
    split: Split | None
    back_end: capability.BackEnd | None = None

    @classmethod
    def of(cls, platform: str | None, split: Split | None, *, fast: bool) -> "Destination":
        if not fast or hardware.setting("disable_jit"):
            return cls(platform, "jit is disabled" if fast else "fast=False", split)
        missing = available().missing
        back_end = None if missing or platform == "cpu" else capability.back_end()
        return cls(platform, missing, split, back_end)

    def outlook(
        self, checkpoints: Iterable[int], equal_at_first: tuple[int, ...] | None
    ) -> Outlook:
        """For a study with these checkpoints."""
        if self.platform == "cpu":
            return Outlook()
        return Outlook(chunk_length([0, *checkpoints]), equal_at_first)

    def equal_entries(self, start: Callable[..., Any], *examples: object) -> tuple[int, ...] | None:
        """For `Outlook.equal_at_first`, from a function that gives a trial's first carry."""

        def find() -> tuple[int, ...] | None:
            from ekf_jax.executor.fast.gpu.thread import equal_entries

            return equal_entries(Traced.of(start, *examples))

        return None if self.back_end is None else with_fallback(find, lambda _: None)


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
        jax.eval_shape(task.step, *task.examples())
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

    def take_steps(self, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
        """The last carry of each trial, and the outputs."""
        if self.destination.plain_because is not None:
            return self._plain(task, self.destination.plain_because)
        return with_fallback(lambda: self._fastest(task), functools.partial(self._plain, task))

    def _plain(self, task: Task[Settings, Carry, Output], reason: str) -> tuple[Carry, Output]:
        self.choices.append(Choice(Path("plain", reason)))
        return plain.take_steps(task)

    def _fastest(self, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
        from ekf_jax.executor.fast import admission, choice, deferred

        if isinstance(admitted := admission.admit(task), str):
            return self._plain(task, admitted)
        target = self.destination.platform or hardware.likely_platform(), self.destination.back_end
        chosen = Choice(choice.choose(admitted, *target))
        if self.destination.platform is None:
            result = deferred.take_steps(admitted, chosen)
        else:
            result = choice.follow(chosen.path, admitted, *target)
        self.choices.append(chosen)
        return result


@node
class Choices:
    """Static, so that a compiled program gives them back on every call, at no cost."""

    made: tuple[Choice, ...] = static()


@dataclasses.dataclass(frozen=True)
class Program:
    """`function(share, *static, shared, own)`. `own` and the result have an axis of trials."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    destination: Destination
    count: int | None = None

    def __call__(self, shared: object, own: object, offset: Any = None) -> tuple[Any, Choices]:
        arguments = shared, own, offset
        if self.destination.platform is None:
            if is_recorded():
                # JAX remembers how it transformed a program, and would not choose a path again.
                return jax.jit(functools.partial(_trace, self))(*arguments)
            return _compiled(False)(self, *arguments)
        key = self._key(arguments)
        with _finding:
            first = _first_call(key)
        # Other threads wait for a first call, or each would compile the program again.
        with contextlib.nullcontext() if first.has_returned else first.lock:
            if not first.has_returned:
                result = self._on_known_platform(key, *arguments)
                first.has_returned = True
                return result
        return self._on_known_platform(key, *arguments)

    def _on_known_platform(
        self, key: Hashable, shared: object, own: object, offset: Any
    ) -> tuple[Any, Choices]:
        destination, arguments = self.destination, (shared, own, offset)
        if destination.plain_because is not None:
            return _compiled(False)(self, *arguments)

        def plainly(cause: str, own: object = own) -> tuple[Any, Choices]:
            safe = dataclasses.replace(self, destination=destination._replace(plain_because=cause))
            return jax.block_until_ready(safe(shared, own, offset))

        def from_now_on_plainly(cause: str) -> tuple[Any, Choices]:
            result = plainly(cause)
            _failures[key] = cause
            return result

        def quickly() -> tuple[Any, Choices]:
            result, choices = _compiled(destination.platform == "cpu")(self, *arguments)
            has_kernel = any(choice.path.name == "kernel" for choice in choices.made)
            if has_kernel and key not in _trusted:
                # A study's first call is a short one: see `Team.first_steps`.
                check_agreement(result, lambda trials: plainly("it is a check", trials)[0], own)
                _trusted.add(key)
            return result, choices

        if _failures and (known := _failures.get(key)):
            return plainly(known)
        return with_fallback(quickly, from_now_on_plainly)

    def _key(self, arguments: object) -> Hashable:
        leaves, structure = jax.tree.flatten(arguments)
        types = ((np.shape(a), getattr(a, "dtype", None)) for a in leaves)
        return self, structure, hash(structure), hardware.setting("enable_x64"), *types


@dataclasses.dataclass
class _FirstCall:
    has_returned: bool = False
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)


_finding = threading.Lock()


@functools.lru_cache(maxsize=512)
def _first_call(key: Hashable) -> _FirstCall:
    return _FirstCall()


@functools.cache
def _compiled(with_cpu_options: bool) -> Callable[..., tuple[Any, Choices]]:
    options = available().cpu_options if with_cpu_options else None
    return jax.jit(_trace, static_argnums=0, compiler_options=options)


@full_precision
def _trace(
    program: Program, shared: object, own: object, offset: Array | None
) -> tuple[Any, Choices]:
    destination = program.destination
    share = Share(destination, offset, program.count, [])

    def guard(eqn: Any) -> Callable[..., Any] | None:
        has_wide_vectors = destination.plain_because is None
        return one_matrix_at_a_time(eqn) or (general_arctangent(eqn) if has_wide_vectors else None)

    def call(shared: object, own: object) -> Any:
        function = functools.partial(program.function, share, *program.static)
        if destination.platform != "cpu":
            return function(shared, own)
        return Traced.of(function, shared, own).rewritten(guard)(shared, own)

    result = (call if destination.split is None else destination.split.divide(call))(shared, own)
    return result, Choices(tuple(share.choices))
