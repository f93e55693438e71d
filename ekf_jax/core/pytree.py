"""Immutable records that JAX can trace, and helpers for whole trees."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

# Saved files name these classes and their fields: renaming one needs a migration.
NODES: dict[str, type] = {}


def static(**options: Any) -> Any:
    """A field that is part of the structure: another value means another compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass, a pytree, and something that can be saved."""
    assert NODES.get(cls.__name__, cls).__module__ == cls.__module__, "saved names must be unique"
    NODES[cls.__name__] = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(NODES[cls.__name__])
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    # `register_dataclass` would let two classes with the same fields pass for one structure.
    def flatten(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, n) for n in traced], (cls, *(getattr(value, n) for n in fixed))

    def with_keys(value: T) -> tuple[Any, tuple[Any, ...]]:
        children, structure = flatten(value)
        return [*zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)], structure

    def unflatten(structure: Any, children: Any) -> T:
        value = object.__new__(cls)
        vars(value).update(zip(traced + fixed, (*children, *structure[1:]), strict=True))
        return value

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


def is_traced(tree: Any) -> bool:
    """Whether any leaf stands for a value that is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.floating)


def cast(tree: T, dtype: Any) -> T:
    """Convert the floating leaves to `dtype` and the others to arrays."""
    return jax.tree.map(lambda a: jnp.asarray(a, dtype if is_float(a) else None), tree)


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def size(tree: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def nbytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def alike(trees: list[Any]) -> bool:
    """Whether the trees have one structure and the same shapes, so that they can be stacked."""
    forms = [(jax.tree.structure(t), [np.shape(a) for a in jax.tree.leaves(t)]) for t in trees]
    return all(form == forms[0] for form in forms)


class _Identity:
    """Compares an arbitrary object, and its attributes of the moment, by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._parts = (value, *getattr(value, "__dict__", {}).values())  # Keeps the ids in use.

    def __hash__(self) -> int:
        return hash(tuple(map(id, self._parts)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and [*map(id, self._parts)] == [*map(id, other._parts)]


@node
class Packed:
    """Any object as a pytree: its floats and arrays are leaves, and the rest is static."""

    numbers: tuple[Any, ...]
    structure: Any = static()
    rest: tuple[Hashable, ...] = static()

    def unpack(self) -> Any:
        numbers = iter(self.numbers)
        leaves = [
            next(numbers) if r is None else r.value if isinstance(r, _Identity) else r
            for r in self.rest
        ]
        return jax.tree.unflatten(self.structure, leaves)


def pack(value: Any) -> Packed:
    def is_number(leaf: Any) -> bool:
        return isinstance(leaf, float | np.ndarray | np.floating | Array)

    def as_static(leaf: Any) -> Hashable:
        return leaf if isinstance(leaf, int | str) else _Identity(leaf)

    leaves, structure = jax.tree.flatten(value)
    rest = tuple(None if is_number(leaf) else as_static(leaf) for leaf in leaves)
    return Packed(tuple(filter(is_number, leaves)), structure, rest)


def stack(trees: list[T]) -> T:
    """Trees that are alike, along a new first axis. NumPy's leaves keep their digits."""

    def join(*leaves: Any) -> Any:
        return (jnp if any(isinstance(leaf, Array) for leaf in leaves) else np).stack(leaves)

    return jax.tree.map(join, *trees)
