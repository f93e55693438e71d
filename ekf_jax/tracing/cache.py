"""The one cache of programs."""

import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from ekf_jax.core.pytree import is_tracer, structure_of, with_new_views
from ekf_jax.core.settings import setting
from ekf_jax.tracing.context import is_transformed
from ekf_jax.tracing.pinned import holds_code, pin, pins_in, unpinned

P = ParamSpec("P")
R = TypeVar("R")

# A program takes several MB, and dozens of the 65,530 memory maps that Linux allows a process.
CAPACITY = 128


@dataclasses.dataclass
class CacheEntry:
    """A compiled program and what is known of it. JAX frees the program when the entry goes.

    Attributes:
        code: A `jax.jit` of its own.
        substitute: What is called in its place once it has failed, so that none tries it again.
        is_trusted: Whether a first call has returned, and has passed any check.
        lock: Held during that call, or each thread would compile the program again.
    """

    code: Any
    substitute: Callable[..., Any] | None = None
    is_trusted: bool = False
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)


_entries: dict[Hashable, CacheEntry] = {}  # The one that was used last is last.
_lock = threading.RLock()


def cache_entry(
    name: Hashable | None, function: Callable[..., Any], arguments: object
) -> CacheEntry:
    """Find or make the entry of a function, for arguments of these types.

    All users' code among the arguments must be pinned.

    `name` tells the function from all others. Without one, the record is not kept.
    """
    rules: list[object] = []
    for pinned in pins_in(arguments) if is_transformed() else ():
        rules += pinned.digest.rules
        if any(map(is_tracer, pinned.digest.objects)):  # No later call can have the same ones.
            name = None

    def new() -> CacheEntry:
        def program(*arguments: object) -> Any:
            return function(*unpinned(arguments))

        return CacheEntry(jax.jit(program))

    if name is None:
        return new()
    types = ((np.shape(a), getattr(a, "dtype", None)) for a in jax.tree.leaves(arguments))
    key = name, structure_of(arguments), setting("enable_x64"), *types, *rules
    with _lock:
        known = _entries.pop(key, None)
        record = _entries[key] = known or new()
        if len(_entries) > CAPACITY:
            del _entries[next(iter(_entries))]
    return record


def is_compiling() -> bool:
    """Whether some program's first call is under way.

    A call returns once its work is launched, so a long first one is a compilation.
    """
    with _lock:
        return any(record.lock.locked() for record in _entries.values())


class Jitted(Generic[P, R]):
    """A `jax.jit` that sees edits of users' code, for a short function of a learner or a stream.

    Its keyword-only arguments are static. With users' code, the function itself is what is traced.
    """

    def __init__(self, function: Callable[Concatenate[Any, P], R]) -> None:
        parameters = inspect.signature(function).parameters.values()
        fixed = [
            parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY
        ]
        self._function, self._without_code = function, jax.jit(function, static_argnames=fixed)

    def __call__(self, owner: object, /, *arrays: P.args, **fixed: P.kwargs) -> R:
        if not holds_code(owner):
            owner = with_new_views(owner) if is_transformed() else owner
            return self._without_code(owner, *arrays, **fixed)

        def use(arguments: Any) -> R:
            return self._function(*arguments, **fixed)

        if setting("disable_jit"):
            return use((owner, *arrays))
        pinned = pin((owner, *arrays), use)
        name = self, *fixed.items()
        return cache_entry(name, use, pinned).code(pinned)

    def eval_shape(self, owner: object, /, *arrays: P.args, **fixed: P.kwargs) -> R:
        if not holds_code(owner):
            return self._without_code.eval_shape(owner, *arrays, **fixed)
        return jax.eval_shape(functools.partial(self._function, **fixed), owner, *arrays)
