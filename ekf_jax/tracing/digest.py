"""A digest of what a function computes: its operations and constants, but not its names.

It reads a trace by its attributes, and so needs none of the names that JAX may drop.
"""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ekf_jax.core.pytree import dtype_name, is_traced, key_as_words
from ekf_jax.tracing.context import is_partitionable

# Parameters that only name things or devices, or say again what a trace beside them says.
_IGNORED = frozenset({"name", "debug_info", "ctx_mesh", "out_trees", "computation"})
# Parameters that only a derivative calls, by the name of their operation.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd"),
    "CustomRoot": ("f", "solve", "tangent_solve"),
    "remat2": ("policy",),
}
# Parameters that can be called, but whose text says all about them.
_SELF_DESCRIBING = frozenset({"mesh", "impl"})
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a is b or a.tobytes() == b.tobytes()
    return a is b or (not is_traced((a, b)) and bool(a == b))


@dataclasses.dataclass(frozen=True, eq=False)
class Digest:
    """A function's identity. Two are equal if a program that was compiled for one serves the other.

    Attributes:
        text: Equal in every process, under one release of JAX.
        is_complete: False if the function calls back into Python, where no trace can follow.
        objects: What a program refers to, and so must be the same too: callbacks, and NumPy's
            arrays, which JAX does not copy.
        rules: Python functions that only a derivative of the program would call.
    """

    text: str
    is_complete: bool
    objects: tuple[object, ...]
    rules: tuple[object, ...]

    @classmethod
    def of(cls, trace: Any) -> "Digest":
        """The digest of what `jax.make_jaxpr` gives."""
        reader = _TraceReader()
        text = reader.program(trace)
        return cls(text, reader.is_complete, tuple(reader.objects), tuple(reader.rules))

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Digest):
            return False
        is_alike = self.text == other.text and len(self.objects) == len(other.objects)
        return is_alike and all(map(_is_same, self.objects, other.objects))


class _TraceReader:
    """Turns the parts of a trace into text, and collects what text cannot stand for."""

    def __init__(self) -> None:
        self.objects: list[object] = []
        self.rules: list[object] = []
        self.is_complete = True
        self._programs: dict[int, str] = {}  # A jitted function may be called many times.

    def program(self, trace: Any) -> str:
        if id(trace) in self._programs:
            return self._programs[id(trace)]
        jaxpr, numbers = getattr(trace, "jaxpr", trace), dict[int, int]()

        def variable(var: Any) -> str:
            if hasattr(var, "val"):
                return f"{_type(var.aval)}={self._part(var.val)}"
            if id(var) in numbers:
                return str(numbers[id(var)])
            numbers[id(var)] = len(numbers)
            return _type(var.aval)

        words = [self._part(list(getattr(trace, "consts", ())))]
        words += map(variable, [*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            words.append(self._operation(eqn.primitive.name, eqn.params))
            if eqn.primitive.name.startswith("random_"):
                words.append(str(is_partitionable(eqn)))
            words += map(variable, [*eqn.invars, *eqn.outvars])
        words += map(variable, jaxpr.outvars)
        self._programs[id(trace)] = _hashed(";".join(words).encode())
        return self._programs[id(trace)]

    def _operation(self, name: str, params: Mapping[str, Any]) -> str:
        words = [name]
        for key, value in sorted(params.items()):
            if key in _RULES.get(name, ()):
                self.rules.append(value)
            elif key in _SELF_DESCRIBING:
                words.append(f"{key}={_ADDRESS.sub('', repr(value))}")
            elif key not in _IGNORED:
                words.append(f"{key}={self._part(value)}")
        return " ".join(words)

    def _part(self, part: Any) -> str:
        if part is None or type(part) in (bool, int, float, str):
            return repr(part)
        if isinstance(part, list | tuple):
            return f"({','.join(map(self._part, part))})"
        if isinstance(part, set | frozenset):
            return repr(sorted(map(repr, part)))
        if isinstance(part, np.dtype):
            return dtype_name(part)
        if isinstance(part, np.ndarray | np.generic | float | int | jax.Array):
            return self._array(part)
        if hasattr(part, "eqns"):
            return self.program(part)
        if isinstance(getattr(part, "params", None), dict):  # An operation that is an object.
            return self._operation(type(part).__name__, part.params)
        self.objects.append(part)
        self.is_complete &= not callable(part)
        return type(part).__name__ if callable(part) else _ADDRESS.sub("", repr(part))

    def _array(self, array: Any) -> str:
        if is_traced(array) or (isinstance(array, np.ndarray) and array.ndim):
            self.objects.append(array)
        if is_traced(array):
            return "traced"
        if isinstance(array, jax.Array):
            with jax.ensure_compile_time_eval():  # A program may be being traced meanwhile.
                array = jax.device_get(key_as_words(array))
        values = np.asarray(array)
        return f"{_type(values)}{_hashed(values.tobytes())}"


def _type(array: Any) -> str:
    if not hasattr(array, "dtype"):
        return str(array)
    weak = "~" if getattr(array, "weak_type", False) else ""
    return f"{weak}{dtype_name(array.dtype)}{array.shape}"


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
