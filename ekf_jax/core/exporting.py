"""Lets `jax.export` serialise functions that take or give our pytrees.

A serialised function holds their classes' names, so those must stay when a class moves.
"""

import contextlib
import json
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def _name(cls: type) -> str:
    # The classes of old file formats have the names of those that replaced them.
    return f"{cls.__module__ if 'storage' in cls.__module__ else 'ekf_jax'}.{cls.__name__}"


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def register(cls: type) -> None:
    """Register a class of `pytree.node`, whose structure is itself and then its static fields."""

    def refuse(part: object) -> None:
        raise TypeError(
            f"jax.export cannot serialise a {cls.__name__} that holds a {type(part).__name__}, "
            "which is code: let the exported function close over it"
        )

    def serialise(structure: tuple[Any, ...]) -> bytes:
        return json.dumps(structure[1:], default=refuse).encode()

    with contextlib.suppress(ValueError):  # An earlier import of the library has the name.
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=_name(cls),
            serialize_auxdata=serialise,
            deserialize_auxdata=lambda data: (cls, *_with_tuples(json.loads(data))),
        )


def exportable(cls: type[T]) -> type[T]:
    """Register a NamedTuple that users get."""
    with contextlib.suppress(ValueError):
        jax.export.register_namedtuple_serialization(cls, serialized_name=_name(cls))
    return cls
