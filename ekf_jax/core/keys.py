"""Random keys inside a tree, held as whole numbers, which the fast paths and NumPy can carry."""

from typing import Any, TypeVar

import jax
from jax import Array

from ekf_jax.core.pytree import node

T = TypeVar("T")


@node
class KeyWords:
    """The words of keys of JAX's default kind."""

    words: Array


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def with_keys_as_words(tree: T) -> T:
    """Replace each key of the default kind. Other kinds would draw other numbers under `vmap`."""

    def stored(leaf: Any) -> Any:
        is_default_key = str(getattr(leaf, "dtype", "")) == "key<fry>"
        return KeyWords(jax.random.key_data(leaf)) if is_default_key else leaf

    return jax.tree.map(stored, tree)


def with_keys_restored(tree: T) -> T:
    def are_words(part: object) -> bool:
        return isinstance(part, KeyWords)

    if not any(map(are_words, jax.tree.leaves(tree, is_leaf=are_words))):
        return tree
    return jax.tree.map(lambda a: as_key(a.words) if are_words(a) else a, tree, is_leaf=are_words)
