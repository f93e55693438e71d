"""What a traced program is made of, and so whether it can be compiled as one function."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend import core

from ekf_jax.xla.kernel import MAX_FUSED_BYTES
from ekf_jax.xla.rewrite import shapes

# Longer sums take longer to compile than lanes win back.
MAX_UNROLL = 72
# XLA hands larger products, of two vectors or with a matrix, to a library. A fused loop cannot
# call it.
_MAX_VECTORS, MAX_MATRIX = 4095, 24 * 512

ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp complex convert_element_type copy cos div
    eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic
    lt max min mul ne neg not or pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
SUMS = frozenset({"dot_general", *(f"reduce_{op}" for op in ("sum", "max", "min", "and", "or"))})
SHAPED = SUMS | {"broadcast_in_dim", "squeeze", "reshape", "transpose", "concatenate", "slice"}
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ARITHMETIC = ELEMENTWISE | SHAPED | {"iota", "stack", "unstack", "split", "rev", "pad"}
_PLAIN = (_ARITHMETIC - SUMS) | {"dynamic_slice", "xla_metadata_value"}
_LOOPS = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}


def aval(var: Any) -> Any:
    return var.aval


def terms(eqn: core.JaxprEqn) -> int:
    """How many terms the equation's sum has (1 if it is no sum)."""
    if (name := eqn.primitive.name) not in SUMS:
        return 1
    axes = eqn.params["dimension_numbers"][0][0] if name == "dot_general" else eqn.params["axes"]
    return math.prod(shapes(eqn)[0].shape[i] for i in axes)


def live(closed: Any) -> list[core.JaxprEqn]:
    """The equations that the outputs or an effect depend on, in order."""
    needed = {id(v) for v in closed.jaxpr.outvars}
    kept = []
    for eqn in reversed(closed.jaxpr.eqns):
        if eqn.effects or any(id(v) in needed for v in eqn.outvars):
            needed.update(id(v) for v in eqn.invars)
            kept.append(eqn)
    return kept[::-1]


def _equations(closed: Any) -> Iterator[core.JaxprEqn]:
    for eqn in live(closed):
        if eqn.primitive.name in CALLS:
            yield from _equations(eqn.params[CALLS[eqn.primitive.name]])
        else:
            yield eqn


def _bytes(eqn: core.JaxprEqn) -> int:
    return max((aval(v).size * aval(v).dtype.itemsize for v in eqn.outvars), default=0)


def longest_sum(closed: Any) -> int:
    return max(map(terms, _equations(closed)), default=1)


def is_arithmetic(closed: Any) -> bool:
    """Whether, in lanes, it is nothing but elementwise arithmetic and slicing."""
    return all(
        e.primitive.name in _ARITHMETIC and 0 < terms(e) <= MAX_UNROLL for e in _equations(closed)
    )


def fuses_in_lanes(closed: Any, width: int) -> bool:
    return is_arithmetic(closed) and all(
        _bytes(e) * width <= MAX_FUSED_BYTES for e in _equations(closed)
    )


def _fuses(eqn: core.JaxprEqn) -> bool:
    name, params = eqn.primitive.name, eqn.params
    if name == "cond":
        return all(map(fuses_as_it_is, params["branches"]))
    if name in _LOOPS:
        return all(fuses_as_it_is(params[part]) for part in _LOOPS[name])
    if name == "dynamic_update_slice":
        return True
    if name != "dot_general":
        return name in _PLAIN and _bytes(eqn) <= MAX_FUSED_BYTES
    sizes = [a.size for a in shapes(eqn)]
    batch = len(params["dimension_numbers"][1][0])
    by_vector = sorted(a.ndim - batch for a in shapes(eqn)) in ([1, 1], [1, 2])
    most = _MAX_VECTORS if sizes[0] == sizes[1] else MAX_MATRIX
    return by_vector and batch < 2 and 0 < min(sizes) <= max(sizes) <= most


def fuses_as_it_is(closed: Any) -> bool:
    """For one trial without lanes: with loops, branches and products by a vector; no reduction."""
    return all(map(_fuses, _equations(closed)))
