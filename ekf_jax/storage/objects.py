"""Objects from outside the library, taken apart for a file and put together again.

Python's own protocol for copying says what an object holds. A file never names a class or a
function to call: those come from a model that the user passes, which is called `like`.
"""

import copyreg
import enum
import inspect
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ekf_jax.storage.fingerprint import closure_of, describe

# What a function has captured is followed this deep.
_DEPTH = 12


class Parts(NamedTuple):
    """What `__reduce_ex__` gives, after the class."""

    arguments: tuple[Any, ...]
    state: Any = None
    items: list[Any] | None = None
    entries: list[tuple[Any, Any]] | None = None


def is_code(value: object) -> bool:
    """Whether a value is code: a function, jitted or not, a class, a module or a treedef."""
    if not jax.tree_util.all_leaves([value]):  # It may be callable, but it has data too.
        return False
    kinds = type | types.ModuleType | np.ufunc | jax.tree_util.PyTreeDef
    is_wrapper = callable(value) and hasattr(value, "__wrapped__")
    return inspect.isroutine(value) or isinstance(value, kinds) or is_wrapper


def _reduced(value: Any) -> tuple[Any, Parts]:
    """Take an object apart into the class to call, or None for `__new__`; and its parts."""
    if isinstance(value, enum.Enum):
        return type(value), Parts((value.value,))
    try:
        make, arguments, *rest = value.__reduce_ex__(4)
    except Exception as error:
        raise TypeError(error) from error
    if make is copyreg.__newobj__:  # type: ignore[attr-defined]
        make, arguments = None, arguments[1:]
    elif not (inspect.isclass(make) and isinstance(value, make)) or len(rest) > 3:
        raise TypeError("only a function of its own can make it")
    contents = (None if iterable is None else list(iterable) for iterable in rest[1:])
    return make, Parts(arguments, *rest[:1], *contents)


def parts_of(value: object) -> Parts:
    return _reduced(value)[1]


def children_of(tree: object) -> tuple[list[Any], Any]:
    """The children of a pytree's root, and the structure that puts them together."""
    return jax.tree.flatten(tree, is_leaf=lambda part: part is not tree)


def built(like: Any, parts: Parts) -> Any:
    """An object of the model's class, with these parts and nothing of the model's."""
    make, cls = _reduced(like)[0], type(like)
    value = cls.__new__(cls, *parts.arguments) if make is None else make(*parts.arguments)
    if parts.state is not None and hasattr(value, "__setstate__"):
        value.__setstate__(parts.state)
    elif parts.state is not None:
        attributes, slots = parts.state if isinstance(parts.state, tuple) else (parts.state, {})
        if attributes:
            vars(value).update(attributes)
        for name, part in slots.items():
            object.__setattr__(value, name, part)
    for item in parts.items or ():
        value.append(item)
    for key, part in parts.entries or ():
        value[key] = part
    return value


def name_of(code: object) -> str:
    return getattr(code, "__qualname__", getattr(code, "__name__", type(code).__qualname__))


def captured(code: object) -> dict[str, Any]:
    """Describe the numbers and texts that some code closes over, by their places."""
    seen: set[int] = set()

    def inside(part: Any, place: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
        if isinstance(part, int | float | str | np.ndarray | np.generic | jax.Array):
            yield ".".join(place), describe(part)
        elif id(part) not in seen and len(place) < _DEPTH:
            seen.add(id(part))
            for name, child in _inner(part).items():
                yield from inside(child, (*place, str(name)))

    return dict(inside(code, ()))


def _inner(part: Any) -> dict[Any, Any]:
    if inspect.isclass(part) or inspect.ismodule(part):
        return {}
    if isinstance(part, jax.tree_util.PyTreeDef):
        return {"structure": (part.node_data() or (None, None))[1], "children": part.children()}
    if hasattr(part, "__wrapped__"):
        return {name_of(part): part.__wrapped__}
    if inspect.ismethod(part):
        return {"self": part.__self__}
    if inspect.isfunction(part):
        return closure_of(part) | {"defaults": part.__defaults__} | (part.__kwdefaults__ or {})
    if isinstance(part, list | tuple):
        return dict(enumerate(part))
    return part if isinstance(part, dict) else getattr(part, "__dict__", {})
