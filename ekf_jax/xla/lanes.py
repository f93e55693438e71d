"""A `vmap` that keeps the trials on the last axis of every intermediate value.

With trials last, each operation on a small matrix is a loop over full SIMD vectors.
`jax.vmap(in_axes=-1)` loses that layout at the first product, so this module replays the
function's jaxpr with one rule for each primitive, and unrolls products and reductions into
elementwise arithmetic. Learners and streams are thus written once, for a single trial.

The replay drops custom derivative rules: differentiate the original function instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ekf_jax.xla import unrolled
from ekf_jax.xla.kernel import computed_once, stored
from ekf_jax.xla.operations import (
    CALLS,
    ELEMENTWISE,
    MAX_UNROLL,
    SHAPED,
    SUMS,
    aval,
    is_arithmetic,
    live,
    terms,
)


class _Value(NamedTuple):
    array: Array
    in_lanes: bool
    computed: bool = False  # XLA may repeat the arithmetic behind it wherever it is used.


def _shaped(eqn: core.JaxprEqn, args: list[Array], lanes: int) -> Array | None:
    """The rule for a primitive that moves or sums data; None if there is none."""
    name, params, a = eqn.primitive.name, eqn.params, args[0]
    shape = (*aval(eqn.outvars[0]).shape, lanes)
    if name == "dot_general":
        dtype = aval(eqn.outvars[0]).dtype
        return computed_once(unrolled.dot(params["dimension_numbers"], dtype, *args))
    if name in SUMS:
        return computed_once(unrolled.reduce(name, tuple(params["axes"]), a))
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(a, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return a.reshape(shape)
    if name == "transpose":
        return a.transpose(*params["permutation"], a.ndim - 1)
    if name == "concatenate":
        return lax.concatenate(args, params["dimension"])
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return lax.slice(
            a, (*params["start_indices"], 0), (*params["limit_indices"], lanes), strides
        )
    return None


def _bind(eqn: core.JaxprEqn, *args: Array) -> list[Array]:
    out = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]


def _spread(value: _Value, lanes: int) -> Array:
    if value.in_lanes:
        return value.array
    return jnp.broadcast_to(jnp.asarray(value.array)[..., None], (*jnp.shape(value.array), lanes))


def _cond(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    """A two-way `cond`. A true branch that is more than arithmetic runs only where it is taken."""
    taken, (usual, rare) = _spread(values[0], lanes) > 0, eqn.params["branches"]

    def replay(branch: Any) -> list[Array]:
        return [_spread(v, lanes) for v in _replay(branch, values[1:], lanes)]

    outputs = replay(usual)
    if is_arithmetic(rare):
        pairs = zip(replay(rare), outputs, strict=True)
        return [lax.select(jnp.broadcast_to(taken, b.shape), a, b) for a, b in pairs]

    def next_lane(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, outputs = carry
        lane = waiting.argmax()
        own = core.jaxpr_as_fun(rare)(
            *(v.array[..., lane] if v.in_lanes else v.array for v in values[1:])
        )
        pairs = zip(outputs, own, strict=True)
        return waiting.at[lane].set(False), [whole.at[..., lane].set(a) for whole, a in pairs]

    return lax.while_loop(lambda carry: carry[0].any(), next_lane, (taken, outputs))[1]


def _is_plain_cond(eqn: core.JaxprEqn) -> bool:
    return (
        eqn.primitive.name == "cond"
        and len(eqn.params["branches"]) == 2
        and "branches_platforms" not in eqn.params
    )


def _apply(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[_Value]:
    name = eqn.primitive.name
    if name in CALLS:
        return _replay(eqn.params[CALLS[name]], values, lanes)
    is_sum = name in SUMS
    if not is_sum and not any(v.in_lanes for v in values):
        return [_Value(a, False) for a in _bind(eqn, *(v.array for v in values))]
    out = None
    if name in ELEMENTWISE or name in ("broadcast_in_dim", "concatenate"):
        larger = math.prod(aval(eqn.outvars[0]).shape) * lanes
        values = [
            _Value(stored(v.array), True) if v.computed and v.array.size < larger else v
            for v in values
        ]
    if name in ELEMENTWISE:
        shape = (*aval(eqn.outvars[0]).shape, lanes)
        out = _bind(eqn, *(jnp.broadcast_to(_spread(v, lanes), shape) for v in values))
    elif _is_plain_cond(eqn):
        out = _cond(eqn, values, lanes)
    elif name in SHAPED and 0 < terms(eqn) <= MAX_UNROLL:
        shaped = _shaped(eqn, [_spread(v, 1 if is_sum else lanes) for v in values], lanes)
        shape = (*aval(eqn.outvars[0]).shape, lanes)
        out = None if shaped is None else [jnp.broadcast_to(shaped, shape)]
    if out is None:
        axes = tuple(-1 if v.in_lanes else None for v in values)
        mapped = jax.vmap(functools.partial(_bind, eqn), axes, -1, axis_size=lanes)
        out = mapped(*(v.array for v in values))
    computed = name in ELEMENTWISE or (not is_sum and any(v.computed for v in values))
    return [_Value(a, True, computed) for a in out]


def _replay(closed: Any, args: list[_Value], lanes: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = {v: _Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
    known.update(zip(jaxpr.invars, args, strict=True))

    def read(var: Any) -> _Value:
        if isinstance(var, core.Literal):
            return _Value(jnp.asarray(var.val, aval(var).dtype), False)
        return known[var]

    for eqn in live(closed):
        known.update(
            zip(eqn.outvars, _apply(eqn, [read(v) for v in eqn.invars], lanes), strict=True)
        )
    return [read(v) for v in jaxpr.outvars]


def in_lanes(function: Callable[..., Any], examples: Any, marks: Any, lanes: int) -> Any:
    """`function`, traced on the `examples` of one trial's arguments, for `lanes` trials at once.

    `marks` is a tree prefix of the arguments that flags the leaves which have lanes.
    """
    closed, results = jax.make_jaxpr(function, return_shape=True)(*examples)

    def replay(*args: Any) -> Any:
        flags = jax.tree.leaves(jax.tree.broadcast(marks, args))
        values = [_Value(a, flag) for a, flag in zip(jax.tree.leaves(args), flags, strict=True)]
        out = _replay(closed, values, lanes)
        return jax.tree.unflatten(jax.tree.structure(results), [_spread(v, lanes) for v in out])

    return replay
