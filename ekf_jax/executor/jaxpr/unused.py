"""Two primitives that keep a failed trial out of a gradient, if nothing used its results.

Reverse mode multiplies the results' cotangents of 0 by the trial's NaN, and the sum over trials
then spoils every shared parameter. So a trial's arguments pass through `enter`, and its results
through `leave`. Both are identities. In reverse mode, `leave` tells `enter` whether any cotangent
was other than 0, by the cotangent of a token. If none was, `enter` passes on 0 in place of NaN.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from ekf_jax.core.pytree import is_inexact, is_tracer
from ekf_jax.core.tangents import with_leaves
from ekf_jax.core.varying import varying_together

T = TypeVar("T")

# `enter(token, *leaves)` gives its arguments. `leave(token, leaf, result)` gives the leaf. Where
# `result` is not finite, a cotangent of NaN counts as 0. A token has the shape of the trials, which
# are the first axes of each leaf.
_enter, _leave = core.Primitive("enter_trial"), core.Primitive("leave_trial")
_enter.multiple_results = True


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, ad.Zero)


def _enter_derivative(primals: list[Array], tangents: list[Any]) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if i and not _is_zero(tangent)]
    dtoken, *entered = _enter.bind(jnp.zeros_like(primals[0]), *(tangents[i] for i in moving))
    changed = dict(zip(moving, entered, strict=True)) | {0: dtoken}
    return primals, [changed.get(i, tangent) for i, tangent in enumerate(tangents)]


def _leave_derivative(primals: list[Array], tangents: list[Any]) -> tuple[Array, Any]:
    is_linked = not any(map(_is_zero, tangents[:2]))
    return primals[1], _leave.bind(*tangents[:2], primals[2]) if is_linked else tangents[1]


def _enter_transposed(cotangents: list[Any], token: Any, *leaves: Any) -> list[Any]:
    def cleaned(leaf: Any, cotangent: Any) -> Array | None:
        if _is_zero(cotangent) or not ad.is_undefined_primal(leaf):
            return None
        if _is_zero(uses := cotangents[0]):
            return cotangent
        is_used = jnp.expand_dims(uses != 0, range(uses.ndim, cotangent.ndim))
        # A finite number always passes. So a sound trial is untouched, in higher derivatives too.
        return jnp.where(is_used | jnp.isfinite(cotangent), cotangent, 0)

    return [None, *map(cleaned, leaves, cotangents[1:])]


def _leave_transposed(cotangent: Any, token: Any, leaf: Any, result: Array) -> list[Any]:
    if _is_zero(cotangent) or not ad.is_undefined_primal(leaf):
        return [None, None, None]
    if not ad.is_undefined_primal(token):
        return [None, cotangent, None]
    uses = jnp.where(jnp.isnan(cotangent) & ~jnp.isfinite(result), 0, abs(cotangent))
    # On a CPU, numbers are summed many times as fast as flags.
    is_used = uses.sum(range(token.aval.ndim, cotangent.ndim)) != 0
    return [is_used.astype(token.aval.dtype), cotangent, None]


def _enter_pruned(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop the leaves that nothing reads, so that what computes them is dropped too."""
    if not any(used):
        return used, None
    kept, eqn = [True, *used[1:]], rest[-1]  # What comes before it depends on JAX's release.
    ins, outs = ([*itertools.compress(part, kept)] for part in (eqn.invars, eqn.outvars))
    return kept, eqn.replace(invars=ins, outvars=outs)


def _batch_first(batch: Any, leaf: Array, axis: int | None) -> Array:
    return batching.bdim_at_front(leaf, axis, batch.size, batch.explicit_mesh_axis)


def _enter_batched(batch: Any, leaves: list[Array], axes: list[int | None]) -> tuple[Any, Any]:
    """Give each trial a copy of what they share, unless that is larger than all of its own."""
    if all(axis is None for axis in axes):
        return _enter.bind(*leaves), axes
    shapes = [(a.shape, axis) for a, axis in zip(leaves, axes, strict=True) if axis is not None]
    own = sum(math.prod(shape[:axis] + shape[axis + 1 :]) for shape, axis in shapes)

    def is_copied(leaf: Array) -> bool:
        return not (isinstance(leaf.size, int) and isinstance(own, int)) or leaf.size <= own

    taken = [i for i, a in enumerate(leaves) if not i or axes[i] is not None or is_copied(a)]
    entered = _enter.bind(*(_batch_first(batch, leaves[i], axes[i]) for i in taken))
    results = with_leaves(list(leaves), dict(zip(taken, entered, strict=True)))
    return results, [0 if i in taken else None for i in range(len(leaves))]


def _leave_batched(batch: Any, leaves: list[Array], axes: list[int | None]) -> tuple[Any, Any]:
    if axes[1] is None:
        return _leave.bind(*leaves) if all(axis is None for axis in axes) else leaves[1], None
    return _leave.bind(*map(functools.partial(_batch_first, batch), leaves, axes)), 0


_enter.def_impl(lambda *leaves: leaves)
_enter.def_abstract_eval(lambda *types: types)
mlir.register_lowering(_enter, lambda _, *values: values)
partial_eval.dce_rules[_enter] = _enter_pruned
ad.primitive_jvps[_enter] = _enter_derivative
ad.primitive_transposes[_enter] = _enter_transposed
batching.fancy_primitive_batchers[_enter] = _enter_batched

_leave.def_impl(lambda token, leaf, result: leaf)
_leave.def_abstract_eval(lambda token, leaf, result: leaf)
mlir.register_lowering(_leave, lambda _, token, leaf, result: [leaf])
ad.primitive_jvps[_leave] = _leave_derivative
ad.primitive_transposes[_leave] = _leave_transposed
batching.fancy_primitive_batchers[_leave] = _leave_batched


def _may_have_tangent(leaf: Any) -> bool:
    return is_tracer(leaf) and is_inexact(leaf)


def call_isolated(is_last: bool, function: Callable[..., T], *arguments: Any) -> T:
    """Call one trial's function between `enter` and `leave`, as `isolation.isolated` describes."""
    moving = {i: a for i, a in enumerate(jax.tree.leaves(arguments)) if _may_have_tangent(a)}
    token, *entered = _enter.bind(*varying_together([jnp.zeros((), jnp.float32), *moving.values()]))
    results = function(*with_leaves(arguments, dict(zip(moving, entered, strict=True))))

    def left(leaf: Any) -> Any:
        if not _may_have_tangent(leaf):
            return leaf
        result = jax.lax.stop_gradient(leaf) if is_last else jnp.zeros_like(leaf)
        return _leave.bind(*varying_together([token, leaf, result]))

    return jax.tree.map(left, results)
