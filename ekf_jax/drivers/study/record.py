"""What `record=` keeps. On its way to the result, it is a flat dict of arrays by label."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ekf_jax import tracing
from ekf_jax.core.pytree import key_as_words, node, static
from ekf_jax.drivers.study import padding
from ekf_jax.drivers.users_functions import RecordFunction, check_record, for_each_learner


def labelled(tree: object) -> dict[str, Any]:
    """Label each array by its place in the tree: "recorded", "recorded.mean.value" and so on."""
    return {
        f"recorded.{jax.tree_util.keystr(path, simple=True, separator='.')}".removesuffix("."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def relabelled(tree: Any, arrays: Mapping[str, Any]) -> Any:
    """The tree with other arrays, by their labels."""
    return jax.tree.unflatten(jax.tree.structure(tree), [arrays[label] for label in labelled(tree)])


def by_place(arrays: Mapping[str, Any]) -> Any:
    """The simplest tree whose arrays have these labels."""
    if list(arrays) == ["recorded"]:
        return arrays["recorded"]
    return {label.partition(".")[2]: a for label, a in arrays.items()}


def unpadded(tree: Any, leading: int, cells: Sequence[Mapping[str, list[int]]]) -> Any:
    """Cut a record to what these cells recorded, whose shapes are given by label."""
    arrays = labelled(tree)
    kept = {
        label: padding.resized(a, (*a.shape[:leading], *padding.largest(shapes)))
        for label, a in arrays.items()
        if (shapes := [cell[label] for cell in cells if label in cell])
    }
    return relabelled(tree, kept) if len(kept) == len(arrays) else by_place(kept)


def _as_array(leaf: Any) -> Array:
    """Convert a leaf to a dtype that NumPy has: a random key to its words, bfloat16 to float32."""
    array = key_as_words(jnp.asarray(leaf))
    return array.astype(jnp.float32) if array.dtype == jnp.bfloat16 else array


def inner_state(state: Any, depth: int) -> Any:
    """The state that lies inside so many wrappers."""
    return state if state is None or not depth else inner_state(state.inner, depth - 1)


@node
class Recorder:
    """A user's function of the state that lies inside `depth` of the library's wrappers."""

    function: RecordFunction = static()
    depth: int = static(default=0)

    def arrays(self, state: object) -> Any:
        return jax.tree.map(_as_array, self.function(inner_state(state, self.depth)))

    def __call__(self, state: object) -> dict[str, Array]:
        return labelled(self.arrays(state))

    def pinned(self, name: str, state: object) -> tracing.Pinned:
        """Pin the record of the learner of this name, whose states have these shapes."""
        try:
            return tracing.pin(self, Recorder.arrays, state)
        except Exception as error:
            if self.depth:  # Up to release 0.3.0, it was given the wrappers too, and may read them.
                with contextlib.suppress(Exception):
                    return tracing.pin(Recorder(self.function), Recorder.arrays, state)
            kind = type(inner_state(state, self.depth)).__name__
            raise ValueError(
                f"record fails on the state of {name!r}, a {kind}, with {error!r}. "
                "It must give arrays, and work under jit. To record only some learners, or each "
                "in its own way, pass a dict from their names to functions"
            ) from error


def by_learner(record: Any, names: list[str]) -> Mapping[str, RecordFunction]:
    functions = {} if record is None else for_each_learner("record", record, names)
    for function in functions.values():
        check_record(function)
    return functions
