"""A `vmap` that keeps the trials on the last axis of every intermediate value.

With trials last, each operation on a small matrix is a loop over full SIMD vectors.
`jax.vmap(in_axes=-1)` loses that layout at the first product, so this module replays the
function's jaxpr with one rule for each primitive, and unrolls products and reductions into
elementwise arithmetic. Learners and streams are thus written once, for a single trial.

The replay drops custom derivative rules: differentiate the original function instead.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ekf_jax.xla.kernel import computed_once, stored

# Longer sums take longer to compile than the layout wins back.
MAX_UNROLL = 72

_ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp complex convert_element_type copy cos div
    eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic
    lt max min mul ne neg not or pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": operator.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}
_BY_VMAP = frozenset({"iota", "stack", "unstack", "split", "rev", "pad"})


class _Value(NamedTuple):
    array: Array
    in_lanes: bool
    computed: bool = False  # XLA may repeat the arithmetic behind it wherever it is used.


def _fold(combine: Callable[[Array, Array], Array], terms: list[Array]) -> Array:
    """Combine in two independent chains, which halves the latency."""
    if len(terms) < 4:
        return functools.reduce(combine, terms)
    return combine(functools.reduce(combine, terms[::2]), functools.reduce(combine, terms[1::2]))


def _gather_axes(a: Array, first: Sequence[int], second: Sequence[int] = ()) -> list[Array]:
    """Split `a` along the axes `first`; each piece has the axes `second` leading."""
    if not first:
        return [a.transpose(*second, *(i for i in range(a.ndim) if i not in second))]
    axis, *rest = first
    others, leading = ([i - (i > axis) for i in axes] for axes in (rest, second))
    slices = (lax.index_in_dim(a, i, axis, keepdims=False) for i in range(a.shape[axis]))
    return [piece for part in slices for piece in _gather_axes(part, others, leading)]


@jax.jit(static_argnums=(0, 1))
def _reduce(name: str, axes: Sequence[int], a: Array) -> Array:
    return _fold(_REDUCTIONS[name], _gather_axes(a, axes))


@jax.jit(static_argnums=(0, 1))
def _dot(dimensions: Any, dtype: Any, a: Array, b: Array) -> Array:
    (sum_a, sum_b), (batch_a, batch_b) = dimensions
    left, right = _gather_axes(a, sum_a, batch_a), _gather_axes(b, sum_b, batch_b)
    rank, shared = left[0].ndim - 1, len(batch_a)
    after = range(rank, rank + right[0].ndim - 1 - shared)
    return _fold(
        operator.add,
        [
            jnp.expand_dims(p, after).astype(dtype)
            * jnp.expand_dims(q, range(shared, rank)).astype(dtype)
            for p, q in zip(left, right, strict=True)
        ],
    )


def _aval(var: Any) -> Any:
    return var.aval


def _shaped(eqn: core.JaxprEqn, args: list[Array], lanes: int) -> Array | None:
    """The rule for a primitive that moves or sums data; None if there is none."""
    name, params, a = eqn.primitive.name, eqn.params, args[0]
    shape = (*_aval(eqn.outvars[0]).shape, lanes)
    if name == "dot_general":
        return computed_once(_dot(params["dimension_numbers"], _aval(eqn.outvars[0]).dtype, *args))
    if name in _REDUCTIONS:
        return computed_once(_reduce(name, tuple(params["axes"]), a))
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


_SHAPED = frozenset(
    {"dot_general", "broadcast_in_dim", "squeeze", "reshape", "transpose", "concatenate", "slice"}
).union(_REDUCTIONS)


def _terms(eqn: core.JaxprEqn) -> int:
    """How many terms the equation's sum has (1 if it is no sum)."""
    if eqn.primitive.name == "dot_general":
        axes = eqn.params["dimension_numbers"][0][0]
    else:
        axes = eqn.params["axes"] if eqn.primitive.name in _REDUCTIONS else ()
    return math.prod(_aval(eqn.invars[0]).shape[i] for i in axes)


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
    outputs = [_spread(v, lanes) for v in _replay(usual, values[1:], lanes)]
    if _is_arithmetic(rare):
        pairs = zip(_replay(rare, values[1:], lanes), outputs, strict=True)
        return [lax.select(jnp.broadcast_to(taken, b.shape), _spread(a, lanes), b) for a, b in pairs]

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
    if name in _CALLS:
        return _replay(eqn.params[_CALLS[name]], values, lanes)
    is_sum = name == "dot_general" or name in _REDUCTIONS
    if not is_sum and not any(v.in_lanes for v in values):
        return [_Value(a, False) for a in _bind(eqn, *(v.array for v in values))]
    out = None
    if name in _ELEMENTWISE or name in ("broadcast_in_dim", "concatenate"):
        larger = math.prod(_aval(eqn.outvars[0]).shape) * lanes
        values = [
            _Value(stored(v.array), True) if v.computed and v.array.size < larger else v
            for v in values
        ]
    if name in _ELEMENTWISE:
        shape = (*_aval(eqn.outvars[0]).shape, lanes)
        out = _bind(eqn, *(jnp.broadcast_to(_spread(v, lanes), shape) for v in values))
    elif _is_plain_cond(eqn):
        out = _cond(eqn, values, lanes)
    elif name in _SHAPED and 0 < _terms(eqn) <= MAX_UNROLL:
        shaped = _shaped(eqn, [_spread(v, 1 if is_sum else lanes) for v in values], lanes)
        shape = (*_aval(eqn.outvars[0]).shape, lanes)
        out = None if shaped is None else [jnp.broadcast_to(shaped, shape)]
    if out is None:
        axes = tuple(-1 if v.in_lanes else None for v in values)
        mapped = jax.vmap(functools.partial(_bind, eqn), axes, -1, axis_size=lanes)
        out = mapped(*(v.array for v in values))
    computed = name in _ELEMENTWISE or (not is_sum and any(v.computed for v in values))
    return [_Value(a, True, computed) for a in out]


def _live(closed: Any) -> list[core.JaxprEqn]:
    """The equations that the outputs or an effect depend on, in order."""
    needed = {id(v) for v in closed.jaxpr.outvars}
    kept = []
    for eqn in reversed(closed.jaxpr.eqns):
        if eqn.effects or any(id(v) in needed for v in eqn.outvars):
            needed.update(id(v) for v in eqn.invars)
            kept.append(eqn)
    return kept[::-1]


def _replay(closed: Any, args: list[_Value], lanes: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = {v: _Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
    known.update(zip(jaxpr.invars, args, strict=True))

    def read(var: Any) -> _Value:
        if isinstance(var, core.Literal):
            return _Value(jnp.asarray(var.val, _aval(var).dtype), False)
        return known[var]

    for eqn in _live(closed):
        known.update(
            zip(eqn.outvars, _apply(eqn, [read(v) for v in eqn.invars], lanes), strict=True)
        )
    return [read(v) for v in jaxpr.outvars]


def _equations(closed: Any) -> Iterator[core.JaxprEqn]:
    for eqn in _live(closed):
        if eqn.primitive.name in _CALLS:
            yield from _equations(eqn.params[_CALLS[eqn.primitive.name]])
        else:
            yield eqn


def _is_arithmetic(closed: Any) -> bool:
    known = _ELEMENTWISE | _SHAPED | _BY_VMAP
    return all(e.primitive.name in known and 0 < _terms(e) <= MAX_UNROLL for e in _equations(closed))


class Traced:
    """A function of one trial, traced once so that it can be inspected and run in lanes."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._tree = jax.tree.structure(shapes)

    @property
    def is_arithmetic(self) -> bool:
        """Whether, in lanes, it is nothing but elementwise arithmetic and slicing."""
        return _is_arithmetic(self._closed)

    @property
    def largest(self) -> int:
        """The bytes of the largest value that it computes for one trial."""
        values = (_aval(v) for e in _equations(self._closed) for v in e.outvars)
        return max((math.prod(a.shape) * a.dtype.itemsize for a in values), default=0)

    def __call__(self, lanes: int, in_lanes: Any, *args: Any) -> Any:
        """Evaluate; `in_lanes` is a tree prefix of `args` that marks the leaves with lanes."""
        flags = jax.tree.leaves(jax.tree.broadcast(in_lanes, args))
        values = [_Value(a, flag) for a, flag in zip(jax.tree.leaves(args), flags, strict=True)]
        out = _replay(self._closed, values, lanes)
        return jax.tree.unflatten(self._tree, [_spread(v, lanes) for v in out])
