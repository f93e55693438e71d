"""Immutable records that JAX can trace, and helpers for whole trees."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core import exporting, flax_states

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# What users pass stays in NumPy until it is traced, so that float64 keeps its digits.
Numbers = np.ndarray | Array

dtype_name = functools.cache(str)  # NumPy is slow to name a dtype.


def static(**options: Any) -> Any:
    """A field that is part of the structure: another value means another compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


def added(*, default: None, kw_only: bool = False) -> Any:
    """An optional field of arrays that earlier releases lacked.

    A value that is made without it has the tree of those releases, and so their pickles and
    checkpoints still fit.
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"added": True})


def _drop_when_absent(cls: Any, names: Sequence[str]) -> None:
    """Make new values leave these fields to the class's default, if they are None."""
    init = cls.__init__

    @functools.wraps(init)
    def init_and_drop(self: object, *arguments: Any, **named: Any) -> None:
        init(self, *arguments, **named)
        for name in names:
            if vars(self)[name] is None:
                del vars(self)[name]

    cls.__init__ = init_and_drop


@dataclass_transform(frozen_default=True, field_specifiers=(static, added))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree. To be saved, it must be in `storage.names`."""
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(frozen)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    optional = [field.name for field in fields if field.metadata.get("added")]
    traced = tuple(field.name for field in fields if field.name not in fixed + optional)
    if optional:
        _drop_when_absent(cls, optional)

    def names_in(structure: tuple[Any, ...]) -> tuple[str, ...]:
        return traced + structure[len(fixed) + 1 :]

    # The structure is the class, the static fields, and the names of the optional ones in use.
    # `register_dataclass` would let two classes with the same fields pass for one structure.
    def flatten(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        parts = vars(value)
        # A pickle may lack a field that was added since, which then has its default.
        structure = (cls, *[getattr(value, name) for name in fixed]) if fixed else (cls,)
        if optional:
            structure += tuple(name for name in optional if name in parts)
        return [parts[name] for name in names_in(structure)], structure

    def with_keys(value: T) -> tuple[Any, tuple[Any, ...]]:
        children, structure = flatten(value)
        keys = map(jax.tree_util.GetAttrKey, names_in(structure))
        return [*zip(keys, children, strict=True)], structure

    def unflatten(structure: Any, children: Any) -> T:
        value = object.__new__(cls)
        vars(value).update(zip(names_in(structure), children, strict=True))
        vars(value).update(zip(fixed, structure[1:], strict=False))
        return value

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    flax_states.register(cls, traced, optional)
    exporting.register(cls)
    return cls


class Forwarding:
    """A state that has all the attributes of the state inside it, `inner`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":  # Python asks for these while it copies one.
            raise AttributeError(name)
        return getattr(self.inner, name)


def known_by_name(function: F) -> F:
    """Give a function a name in jaxprs that no user's has, so that the executor can find it."""
    function.__name__ = f"ekf_jax.{function.__name__}"
    return function


def is_tracer(leaf: object) -> bool:
    """Whether a leaf stands for a value that is not known yet.

    JAX's class for tracers has no stable name.
    """
    return isinstance(leaf, Array) and not hasattr(leaf, "block_until_ready")


def is_traced(tree: object) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def array_module(tree: object) -> Any:
    """The module to compute with: JAX's NumPy if a leaf is traced, and else NumPy itself.

    NumPy is exact, and compiles nothing.
    """
    return jnp if is_traced(tree) else np


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.floating)


def is_inexact(array: Any) -> bool:
    """Whether an array's dtype can have a derivative."""
    return jnp.issubdtype(array.dtype, jnp.inexact)


def is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def key_as_words(array: Any) -> Any:
    """A random key as the whole numbers that it holds, and any other array as it is."""
    return jax.random.key_data(array) if is_key(array) else array


def cast(tree: T, dtype: DTypeLike) -> T:
    """Convert the floating leaves to `dtype` and the others to arrays."""
    return jax.tree.map(lambda a: jnp.asarray(a, dtype if is_float(a) else None), tree)


def with_new_views(tree: T) -> T:
    """Replace each NumPy array by a view of it, which JAX takes for another array.

    While a trace that closed over an array lives, JAX remembers the dtype that it gave that array.
    A call in the other precision would then get the wrong one, and fail.
    """
    return jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, tree)


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def size(tree: object) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def nbytes(tree: object) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def structure_of(tree: object) -> Hashable:
    """A tree's structure and its hash.

    Only the hash tells apart dataclasses with the same fields.
    """
    structure = jax.tree.structure(tree)
    return structure, hash(structure)


def build_of(tree: object) -> Hashable:
    """A tree's *build*: its structure and its leaves' shapes. Trees of one build can be stacked."""
    return structure_of(tree), *(np.shape(a) for a in jax.tree.leaves(tree))


def alike(trees: Sequence[object]) -> bool:
    """Whether all the trees have one structure and the same shapes."""
    builds = [*map(build_of, trees)]
    return all(build == builds[0] for build in builds)


def repeated(tree: T, count: int) -> T:
    """Stack `count` copies of a tree along a new first axis."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *np.shape(a))), tree)


def is_number(leaf: object) -> bool:
    """Whether a leaf of a user's object is a number to trace, and not part of its structure."""
    return isinstance(leaf, float | np.ndarray | np.floating | Array)


def stack(trees: list[T]) -> T:
    """Stack trees that are alike along a new first axis. NumPy's leaves keep their digits."""

    def join(*leaves: Any) -> Any:
        return (jnp if any(isinstance(leaf, Array) for leaf in leaves) else np).stack(leaves)

    return jax.tree.map(join, *trees)


def is_same_tree(tree: object, other: object) -> bool:
    """Whether two trees have one structure, and the very same objects as leaves."""
    (leaves, structure), (others, other_structure) = map(jax.tree.flatten, (tree, other))
    return (structure, *map(id, leaves)) == (other_structure, *map(id, others))
