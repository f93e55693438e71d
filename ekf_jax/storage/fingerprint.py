"""Settings as plain JSON data.

For the library's own classes, equal descriptions mean equal computations. Of users' code they show
only the surface, which is all that checkpoints of format 1 hold: so what is described must stay.
"""

import contextlib
import dataclasses
import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np

from ekf_jax.core.packed import Packed
from ekf_jax.core.pytree import key_as_words
from ekf_jax.storage import names

# Arrays of up to this many entries are written out.
_LISTED = 64
# Objects that lie deeper are only named, and so is one that lies inside itself.
_DEPTH = 24


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _code(code: types.CodeType) -> str:
    constants = [
        _code(c)
        if isinstance(c, types.CodeType)
        else repr(sorted(map(repr, c)) if isinstance(c, frozenset) else c)
        for c in code.co_consts
    ]
    return digest(code.co_code + repr((constants, code.co_names)).encode())


def closure_of(function: types.FunctionType) -> dict[str, Any]:
    """A function's free variables by name, without those that have no value yet."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def _uses(function: types.FunctionType) -> dict[str, Any]:
    """A function's defaults, its closure, and the global numbers that it reads."""
    code, numbers = function.__code__, (int, float, np.ndarray, jax.Array)
    named = {n: v for n in code.co_names if isinstance(v := function.__globals__.get(n), numbers)}
    return {
        "defaults": function.__defaults__,
        **named,
        **{n: v for n, v in closure_of(function).items() if v is not function},
    }


def describe(value: Any, outer: tuple[object, ...] = ()) -> Any:
    """Describe any value as JSON data.

    Small arrays become lists, and large ones and code become digests.
    """
    inner = functools.partial(describe, outer=(*outer, value))
    if value is None or isinstance(value, bool | int | float | str):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Packed):
        return inner(value.unpack())
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(key_as_words(value))
        return (
            array.tolist()
            if array.size <= _LISTED
            else f"array{array.shape} {digest(array.tobytes())}"
        )
    is_inside_itself = any(value is part for part in outer)
    if isinstance(value, dict) and not is_inside_itself:
        return {str(key): inner(v) for key, v in value.items()}
    if is_inside_itself or len(outer) > _DEPTH or isinstance(value, type | types.ModuleType):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, types.FunctionType):
        return {
            "function": value.__qualname__,
            "code": _code(value.__code__),
            **inner(_uses(value)),
        }
    if (layout := names.layout_of(type(value))) is not None:
        return {"type": layout.name, **inner(layout.parts(value))}
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return [inner(v) for v in value]
    else:
        parts = value._asdict() if hasattr(value, "_asdict") else getattr(value, "__dict__", {})
    if not type(value).__module__.startswith("ekf_jax."):
        of_class = {name: v for name, v in vars(type(value)).items() if not name.startswith("_")}
        parts = {
            n: v for n, v in of_class.items() if isinstance(v, types.FunctionType | int | float)
        } | parts
    return {"type": type(value).__name__, **inner(parts)}
