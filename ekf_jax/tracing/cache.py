"""The one cache of programs."""

import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from ekf_jax.numerics.pytree import is_tracer, structure_of
from ekf_jax.numerics.settings import setting
from ekf_jax.tracing.context import is_transformed
from ekf_jax.tracing.pinned import holds_code, pin, pins_in, unpinned

P = ParamSpec("P")
R = TypeVar("R")

# A program takes several MB, and dozens of the 65,530 memory maps that Linux allows a process.
CAPACITY = 128


@dataclasses.dataclass
class Record:
    """All that is known of one program. JAX frees what it compiled when the record goes.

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


_records: dict[Hashable, Record] = {}  # The one that was used last is last.
_lock = threading.RLock()


def record_of(name: Hashable | None, function: Callable[..., Any], arguments: object) -> Record:
    """For a function on arguments of these types, in which all users' code is pinned.

    `name` tells the function from all others. Without one, the record is not kept.
    """
    rules: list[object] = []
    for pinned in pins_in(arguments) if is_transformed() else ():
        rules += pinned.digest.rules
        if any(map(is_tracer, pinned.digest.objects)):  # No later call can have the same ones.
            name = None

    def new() -> Record:
        def program(*arguments: object) -> Any:
            return function(*unpinned(arguments))

        return Record(jax.jit(program))

    if name is None:
        return new()
    types = ((np.shape(a), getattr(a, "dtype", None)) for a in jax.tree.leaves(arguments))
    key = name, structure_of(arguments), setting("enable_x64"), *types, *rules
    with _lock:
        known = _records.pop(key, None)
        record = _records[key] = known or new()
        if len(_records) > CAPACITY:
            del _records[next(iter(_records))]
    return record


def is_compiling() -> bool:
    """A call returns once its work is launched, so a long first one is a compilation."""
    with _lock:
        return any(record.lock.locked() for record in _records.values())


class Jitted(Generic[P, R]):
    """`jax.jit` under the one rule, for a short function of a learner or a stream, and of arrays.

    Its keyword-only arguments are static. With users' code, the function itself is what is traced.
    """

    def __init__(self, function: Callable[Concatenate[Any, P], R]) -> None:
        parameters = inspect.signature(function).parameters.values()
        fixed = [own.name for own in parameters if own.kind is own.KEYWORD_ONLY]
        self._function, self._without_code = function, jax.jit(function, static_argnames=fixed)

    def __call__(self, owner: object, /, *arrays: P.args, **fixed: P.kwargs) -> R:
        if not holds_code(owner):
            return self._without_code(owner, *arrays, **fixed)

        def use(arguments: Any) -> R:
            return self._function(*arguments, **fixed)

        if setting("disable_jit"):
            return use((owner, *arrays))
        pinned = pin((owner, *arrays), use)
        name = self, *fixed.items()
        return record_of(name, use, pinned).code(pinned)

    def eval_shape(self, owner: object, /, *arrays: P.args, **fixed: P.kwargs) -> R:
        if not holds_code(owner):
            return self._without_code.eval_shape(owner, *arrays, **fixed)
        return jax.eval_shape(functools.partial(self._function, **fixed), owner, *arrays)
