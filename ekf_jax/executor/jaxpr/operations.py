"""The kinds of operation in a jaxpr, as the strategies for CPUs and GPUs both tell them apart."""

import math
from collections.abc import Iterator

from jax.extend import core

from ekf_jax.core.pytree import is_key
from ekf_jax.executor.jaxpr.rewrite import all_equations, aval, shapes
from ekf_jax.executor.jaxpr.traced import live
from ekf_jax.executor.jaxpr.unrolled import REDUCTIONS


def name_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = name_set(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp complex convert_element_type copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge
    gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square
    or polynomial pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor"""
)
# These may call a library or hide a loop, so they are never put in a fused loop.
NEVER_FUSED = name_set("acos acosh asin asinh atan atan2 atanh cbrt cosh polynomial sinh tan")
SUMS = frozenset({"dot_general", *REDUCTIONS})
RESHAPING = name_set("broadcast_in_dim concatenate reshape slice squeeze transpose")
OTHER_MOVES = name_set("iota pad rev split stack unstack")
# For each call, the parameter that holds its program.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# Longer sums take longer to compile than lanes win back.
MAX_UNROLL = 72


ARITHMETIC = (ELEMENTWISE - NEVER_FUSED) | SUMS | RESHAPING | OTHER_MOVES


def name_of(eqn: core.JaxprEqn) -> str:
    """The name of an equation's operation.

    Newer JAX has one primitive for all its composite operations, which their classes name.
    """
    composite = eqn.params.get("_prim")
    return eqn.primitive.name if composite is None else type(composite).__name__


def passes_a_root_on(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is newer JAX's `custom_root` with a solver that computes nothing."""
    solver = getattr(eqn.params.get("_prim"), "solve_jaxpr", None)
    return name_of(eqn) == "CustomRoot" and solver is not None and not solver.eqns


def terms(eqn: core.JaxprEqn) -> int:
    """How many terms the equation's sum has (1 if it is no sum)."""
    if (name := eqn.primitive.name) not in SUMS:
        return 1
    axes = eqn.params["dimension_numbers"][0][0] if name == "dot_general" else eqn.params["axes"]
    return math.prod(shapes(eqn)[0].shape[i] for i in axes)


def is_two_way(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is a `cond` on a flag."""
    return (
        eqn.primitive.name == "cond"
        and len(eqn.params["branches"]) == 2
        and "branches_platforms" not in eqn.params
    )


def turns_a_ring(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is `ring.exchange`, which changes its first input in place.

    What `vmap` or a derivative makes of it keeps the name, but has other inputs or scatters.
    """
    return (
        eqn.params.get("name") == "ekf_jax.exchange"
        and [aval(v).ndim for v in (*eqn.invars, *eqn.outvars)] == [2, 0, 1, 1, 2, 1]
        and not any("scatter" in e.primitive.name for e in all_equations(eqn.params["jaxpr"]))
    )


def flat_equations(closed: core.ClosedJaxpr) -> Iterator[core.JaxprEqn]:
    """The equations of a jaxpr, with its calls and its two-way branches opened."""
    for eqn in live(closed):
        for branch in eqn.params["branches"] if is_two_way(eqn) else ():
            yield from flat_equations(branch)
        if eqn.primitive.name in CALLS and not turns_a_ring(eqn):
            yield from flat_equations(eqn.params[CALLS[eqn.primitive.name]])
        else:
            yield eqn


def is_arithmetic(closed: core.ClosedJaxpr) -> bool:
    """Whether a jaxpr, in lanes, is only elementwise arithmetic, slicing and two-way branches."""
    return all(
        (e.primitive.name in ARITHMETIC or is_two_way(e) or turns_a_ring(e))
        and 0 < terms(e) <= MAX_UNROLL
        and not any(map(is_key, shapes(e)))
        for e in flat_equations(closed)
    )
