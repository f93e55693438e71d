"""Compiles a driver's function, and sends the tasks inside it down a path."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ekf_jax.executor import hardware, plain
from ekf_jax.executor.availability import available, first_line, warn_once
from ekf_jax.executor.deadlock import one_matrix_at_a_time
from ekf_jax.executor.path import Choice, Path, is_recorded
from ekf_jax.executor.rewrite import Traced
from ekf_jax.executor.sharding import Split
from ekf_jax.executor.task import Carry, Output, Settings, Task, window
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.pytree import node, static, structure_of

T = TypeVar("T")

_failures: dict[Hashable, str] = {}


class Target(NamedTuple):
    """What a program is compiled for.

    Attributes:
        platform: None inside the caller's transformations, where it is known only later.
        plain_because: Why no fast path may be taken, if none may.
        split: How the trials are divided among devices, if they are.
    """

    platform: str | None
    plain_because: str | None
    split: Split | None

    @classmethod
    def of(cls, platform: str | None, split: Split | None, *, fast: bool) -> "Target":
        if not fast or hardware.setting("disable_jit"):
            return cls(platform, "jit is disabled" if fast else "fast=False", split)
        return cls(platform, available().missing, split)


def choose(task: Task, target: Target) -> Path:
    """The path that the task would take on a known platform."""
    if target.plain_because is not None:
        return Path("plain", target.plain_because)
    from ekf_jax.executor.fast import choice

    assert target.platform is not None
    return choice.choose(choice.traced(task), target.platform)


@dataclasses.dataclass
class Share:
    """What a driver's function gets while it is traced: which trials are its own, and the loop.

    Its own are `count` trials from `offset` on, or all of them if these are None.
    """

    target: Target
    offset: Array | None
    count: int | None
    choices: list[Choice]

    def of(self, tree: T) -> T:
        """This share's trials of a tree that has all of them."""
        return tree if self.count is None else window(tree, self.offset, self.count)

    def take_steps(self, task: Task[Settings, Carry, Output]) -> tuple[Carry, Output]:
        """The last carry of each trial, and the outputs."""
        if self.target.plain_because is not None:
            self.choices.append(Choice(Path("plain", self.target.plain_because)))
            return plain.take_steps(task)
        from ekf_jax.executor.fast import choice, deferred

        task = choice.traced(task)
        platform = self.target.platform or hardware.local_devices()[0].platform
        self.choices.append(chosen := Choice(choice.choose(task, platform)))
        if self.target.platform is None:
            return deferred.take_steps(task, chosen)
        return choice.follow(chosen.path, task, platform)


@node
class Choices:
    """Static, so that a compiled program gives them back on every call, at no cost."""

    made: tuple[Choice, ...] = static()


@dataclasses.dataclass(frozen=True)
class Program:
    """`function(share, *static, shared, own)`. `own` and the result have an axis of trials."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    target: Target
    count: int | None = None

    def __call__(self, shared: object, own: object, offset: Any = None) -> tuple[Any, Choices]:
        target, arguments = self.target, (shared, own, offset)
        if target.platform is None and is_recorded():
            # JAX remembers how it transformed a program, and would not choose a path again.
            return jax.jit(functools.partial(_trace, self))(*arguments)
        if target.platform is None or target.plain_because is not None:
            return _compiled(False)(self, *arguments)
        # A failure is remembered for these shapes, or each call would compile it again.
        if (cause := _failures.get(self._key(arguments)) if _failures else None) is None:
            try:
                return _compiled(target.platform == "cpu")(self, *arguments)
            except jax.errors.JaxRuntimeError as error:
                cause = f"a fast path failed ({first_line(error)})"
        safe = dataclasses.replace(self, target=target._replace(plain_because=cause))
        result = jax.block_until_ready(safe(*arguments))  # An error here is the program's own.
        _failures[self._key(arguments)] = cause
        warn_once("failure", f"{cause}, so the plain path is taken")
        return result

    def _key(self, arguments: object) -> Hashable:
        return self, structure_of(arguments), *map(np.shape, jax.tree.leaves(arguments))


@functools.cache
def _compiled(with_cpu_options: bool) -> Callable[..., tuple[Any, Choices]]:
    options = available().cpu_options if with_cpu_options else None
    return jax.jit(_trace, static_argnums=0, compiler_options=options)


@full_precision
def _trace(
    program: Program, shared: object, own: object, offset: Array | None
) -> tuple[Any, Choices]:
    target = program.target
    share = Share(target, offset, program.count, [])

    def call(shared: object, own: object) -> Any:
        function = functools.partial(program.function, share, *program.static)
        if target.platform != "cpu":
            return function(shared, own)
        return Traced.of(function, shared, own).rewritten(one_matrix_at_a_time)(shared, own)

    result = (call if target.split is None else target.split.on_each_device(call))(shared, own)
    return result, Choices(tuple(share.choices))
