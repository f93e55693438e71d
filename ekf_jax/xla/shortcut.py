"""A function that is computed one way and differentiated another.

`jax.custom_jvp` says the same, but inside another rule an enclosing `scan` can strip it, and second
derivatives then meet the fused loop. A primitive stays whole.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_primitive = core.Primitive("shortcut")
_primitive.multiple_results = True


def shortcut(fast: Callable[..., Any], plain: Callable[..., Any], *args: Any) -> Any:
    """`fast(*args)`, with the derivatives of `plain`, which must be the same function."""
    leaves, tree = jax.tree.flatten(args)

    def flat(function: Callable[..., Any]) -> Callable[..., list[Any]]:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    results = _primitive.bind(*leaves, fast=flat(fast), plain=flat(plain))
    return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(plain, *args)), results)


def _compute(*leaves: Any, fast: Any, plain: Any) -> Any:
    return fast(*leaves)


def _shapes(*leaves: Any, fast: Any, plain: Any) -> Any:
    return jax.make_jaxpr(plain)(*leaves).out_avals


def _derivative(primals: Any, tangents: Any, *, fast: Any, plain: Any) -> Any:
    return jax.jvp(plain, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _batched(_: Any, leaves: Any, axes: Any, **both: Any) -> Any:
    if all(axis is None for axis in axes):
        results = _primitive.bind(*leaves, **both)
        return results, [None] * len(results)
    mapped = {name: jax.vmap(function, tuple(axes)) for name, function in both.items()}
    results = _primitive.bind(*leaves, **mapped)
    return results, [0] * len(results)


_primitive.def_impl(_compute)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_compute))
ad.primitive_jvps[_primitive] = _derivative
batching.fancy_primitive_batchers[_primitive] = _batched
