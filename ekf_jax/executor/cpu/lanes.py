"""A `vmap` that keeps the trials on the last axis of every intermediate value.

With trials last, each operation on a small matrix is a loop over full SIMD vectors.
`jax.vmap(in_axes=-1)` loses that layout at the first product, so this module replays the
function's jaxpr with one rule for each primitive, and unrolls products and reductions into
elementwise arithmetic. Learners and streams are thus written once, for a single trial.

The replay drops custom derivative rules: differentiate the original function instead.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ekf_jax.core.pytree import is_key
from ekf_jax.executor.cpu.hints import computed_once, stored
from ekf_jax.executor.jaxpr import unrolled
from ekf_jax.executor.jaxpr.operations import (
    CALLS,
    ELEMENTWISE,
    MAX_UNROLL,
    RESHAPING,
    SUMS,
    is_arithmetic,
    is_two_way,
    terms,
    turns_a_ring,
)
from ekf_jax.executor.jaxpr.rewrite import aval, bind
from ekf_jax.executor.jaxpr.traced import Traced, replay
from ekf_jax.inputs import ring

# A shorter chain costs less to repeat than to store, and each store is one more loop to compile.
_WORTH_STORING = 8


class _Value(NamedTuple):
    array: Array
    in_lanes: bool  # Whether it has a last axis of trials, or is shared by all of them.
    depth: int = 0  # The longest chain of arithmetic that XLA may repeat wherever it is used.


def _shaped(eqn: core.JaxprEqn, args: list[Array], lanes: int) -> Array | None:
    """The rule for a primitive that moves or sums data; None if there is none."""
    name, params, a = eqn.primitive.name, eqn.params, args[0]
    shape = (*aval(eqn.outvars[0]).shape, lanes)
    if name in SUMS:
        return computed_once(unrolled.written_out(eqn, in_lanes=True)(*args))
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


def _spread(value: _Value, lanes: int) -> Array:
    """The value's array with an axis of lanes, broadcast if all trials share it."""
    if value.in_lanes:
        return value.array
    return jnp.broadcast_to(jnp.asarray(value.array)[..., None], (*jnp.shape(value.array), lanes))


def _largest(values: Array) -> Array:
    """The maximum of a vector of numbers or flags.

    It goes by halves, since a fused loop can hold no reduction.
    """
    while len(values) > 1:
        half = (len(values) + 1) // 2
        values = jnp.maximum(values[:half], values[-half:])
    return values[0]


def _exchange(lines: Array, positions: Array, old: Array, new: Array) -> list[Array]:
    """Turn the rings of all the lanes, taking together those at one position.

    Most often all are.
    """

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        position, lines, following = carry
        is_there = jnp.broadcast_to(positions == position, new.shape)
        slab = lax.select(is_there, new, lax.dynamic_index_in_dim(lines, position, keepdims=False))
        lines, found = ring.exchange(lines, position, slab, slab)
        before = _largest(jnp.where(positions < position, positions, -1))
        return before, lines, lax.select(is_there, found, following)

    return [
        *lax.while_loop(lambda carry: carry[0] >= 0, turn, (_largest(positions), lines, old))[1:]
    ]


def _cond(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    """A two-way `cond`, whose true branch is skipped unless a lane takes it.

    If that branch is arithmetic it runs for all the lanes at once, and otherwise lane by lane.
    """
    taken, (usual, rare) = _spread(values[0], lanes) > 0, eqn.params["branches"]

    def for_all(branch: core.ClosedJaxpr) -> list[Array]:
        return [_spread(v, lanes) for v in _replay(branch, values[1:], lanes)]

    def both() -> list[Array]:
        pairs = zip(for_all(rare), outputs, strict=True)
        return [lax.select(jnp.broadcast_to(taken, b.shape), a, b) for a, b in pairs]

    outputs = for_all(usual)
    if is_arithmetic(rare):
        return lax.cond(_largest(taken), both, lambda: outputs)

    def next_lane(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, outputs = carry
        lane = waiting.argmax()
        results = core.jaxpr_as_fun(rare)(
            *(v.array[..., lane] if v.in_lanes else v.array for v in values[1:])
        )
        pairs = zip(outputs, results, strict=True)
        return waiting.at[lane].set(False), [whole.at[..., lane].set(a) for whole, a in pairs]

    return lax.while_loop(lambda carry: carry[0].any(), next_lane, (taken, outputs))[1]


def _vmapped(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    axes = tuple(-1 if v.in_lanes else None for v in values)
    mapped = jax.vmap(functools.partial(bind, eqn), axes, -1, axis_size=lanes)
    return mapped(*(v.array for v in values))


def _is_unrolled(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in SUMS and 0 < terms(eqn) <= MAX_UNROLL


def _is_arithmetic_cond(eqn: core.JaxprEqn) -> bool:
    return is_two_way(eqn) and all(map(is_arithmetic, eqn.params["branches"]))


def _in_lanes(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    """Apply an equation of which some input has an axis of lanes."""
    name, shape = eqn.primitive.name, (*aval(eqn.outvars[0]).shape, lanes)
    if name in ELEMENTWISE:
        return bind(eqn, *(jnp.broadcast_to(_spread(v, lanes), shape) for v in values))
    # Any other branch that all trials decide alike stays a branch, as it does under `vmap`.
    if _is_arithmetic_cond(eqn) or (is_two_way(eqn) and values[0].in_lanes):
        return _cond(eqn, values, lanes)
    if name in RESHAPING or _is_unrolled(eqn):
        shaped = _shaped(eqn, [_spread(v, 1 if name in SUMS else lanes) for v in values], lanes)
        if shaped is not None:
            return [jnp.broadcast_to(shaped, shape)]
    return _vmapped(eqn, values, lanes)


def _stored_if_reused(value: _Value, size: int) -> _Value:
    """Store a costly value if an operation with a result of this size would recompute it."""
    if value.depth >= _WORTH_STORING and value.array.size < size:
        return _Value(stored(value.array), True)
    return value


def _apply(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[_Value]:
    name = eqn.primitive.name
    if turns_a_ring(eqn):
        return [_Value(a, True) for a in _exchange(*(_spread(v, lanes) for v in values))]
    if name in CALLS:
        return _replay(eqn.params[CALLS[name]], values, lanes)
    if not any(v.in_lanes for v in values):
        # A fused loop can hold no reduction, even one of shared values.
        if _is_unrolled(eqn) or _is_arithmetic_cond(eqn):
            return [_Value(a[..., 0], False) for a in _in_lanes(eqn, values, 1)]
        return [_Value(a, False) for a in bind(eqn, *(v.array for v in values))]
    if any(is_key(aval(var)) for var in (*eqn.invars, *eqn.outvars)):
        return [_Value(a, True) for a in _vmapped(eqn, values, lanes)]
    if name == "real":
        # A loop that reads every other number leaves its last lanes to scalar code. A row's label
        # comes from such a part of its noise, and each sum of a study would repeat that read.
        return [_Value(stored(lax.real(values[0].array)), True)]
    if name in ELEMENTWISE or name in ("broadcast_in_dim", "concatenate"):
        values = [_stored_if_reused(v, aval(eqn.outvars[0]).size * lanes) for v in values]
    depth = 0 if name in SUMS else max(v.depth for v in values) + (name in ELEMENTWISE)
    return [_Value(a, True, depth) for a in _in_lanes(eqn, values, lanes)]


def _replay(closed: core.ClosedJaxpr, args: list[_Value], lanes: int) -> list[_Value]:
    def constant(var: Any, array: Any) -> _Value:
        is_literal = isinstance(var, core.Literal)
        return _Value(jnp.asarray(array, aval(var).dtype) if is_literal else array, False)

    return replay(closed, args, constant, functools.partial(_apply, lanes=lanes))


def in_lanes(function: Traced, has_lanes: object, lanes: int) -> Callable[..., Any]:
    """Vectorise a function of one trial over `lanes` trials, on a last axis.

    `has_lanes` is a tree prefix of the arguments, with a flag for each part.
    """

    def for_all(*args: object) -> Any:
        flags = jax.tree.leaves(jax.tree.broadcast(has_lanes, args))
        values = [_Value(a, flag) for a, flag in zip(jax.tree.leaves(args), flags, strict=True)]
        return function.unflatten(
            [_spread(v, lanes) for v in _replay(function.closed, values, lanes)]
        )

    return for_all
