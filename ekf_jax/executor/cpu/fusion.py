"""Whether an admitted step can be compiled, with its loop, as one function."""

from collections.abc import Iterable
from typing import Any

from jax.extend import core

from ekf_jax.executor.cpu.hints import MAX_FUSED_BYTES
from ekf_jax.executor.jaxpr.operations import (
    ARITHMETIC,
    CALLS,
    SUMS,
    flat_equations,
    is_arithmetic,
    passes_a_root_on,
    terms,
    turns_a_ring,
)
from ekf_jax.executor.jaxpr.rewrite import all_equations, aval, shapes
from ekf_jax.executor.jaxpr.traced import live

# XLA hands larger products, of two vectors or with a matrix, to a library. A fused loop cannot
# call it.
_MAX_VECTORS, MAX_MATRIX = 4095, 24 * 512

_PLAIN = (ARITHMETIC - SUMS) | {"dynamic_slice", "xla_metadata_value"}
# These write a small part of their result, or none of it, however large it is.
_IN_PLACE = {"dynamic_update_slice", "stop_gradient"}
_LOOPS = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}


def max_nbytes(arrays: Iterable[Any]) -> int:
    return max((a.size * a.dtype.itemsize for a in arrays), default=0)


def longest_sum(closed: core.ClosedJaxpr) -> int:
    return max(map(terms, flat_equations(closed)), default=1)


def rings(closed: core.ClosedJaxpr) -> list[Any]:
    """The shape of the lines of each `Ring` that the jaxpr turns."""
    return [shapes(eqn)[0] for eqn in flat_equations(closed) if turns_a_ring(eqn)]


def sums_along_rows(closed: core.ClosedJaxpr) -> bool:
    """Whether the jaxpr has a product like P x. Unrolled, that reads P by columns.

    A matrix of few rows, such as the θ of a few classes, does not count.
    """
    return any(
        a.ndim > 1 and a.ndim - 1 in summed and 2 * a.size > a.shape[-1] ** 2
        for e in flat_equations(closed)
        if e.primitive.name == "dot_general"
        for a, summed in zip(shapes(e), e.params["dimension_numbers"][0], strict=True)
    )


def factorises_in_a_loop(closed: core.ClosedJaxpr) -> bool:
    """Whether every step has a loop of Cholesky factors, which lanes would take one by one."""

    def does(eqn: core.JaxprEqn) -> bool:
        if (name := eqn.primitive.name) in CALLS:
            return factorises_in_a_loop(eqn.params[CALLS[name]])
        inside = all_equations(eqn.params["body_jaxpr"]) if name == "while" else ()
        return any(e.primitive.name == "cholesky" for e in inside)

    return any(map(does, live(closed)))


def fuses_in_lanes(closed: core.ClosedJaxpr, width: int) -> bool:
    """Whether a step for `width` trials in lanes can be compiled with its loop as one function."""
    # An array that only passes through the step may still be copied.
    arrays = [*closed.out_avals, *(aval(v) for e in flat_equations(closed) for v in e.outvars)]
    in_place = {a.shape for a in rings(closed)}
    arrays = [a for a in arrays if a.shape not in in_place]
    return is_arithmetic(closed) and max_nbytes(arrays) * width <= MAX_FUSED_BYTES


def _fuses(eqn: core.JaxprEqn) -> bool:
    name, params = eqn.primitive.name, eqn.params
    if name == "cond":
        return all(map(fuses_as_it_is, params["branches"]))
    if name in _LOOPS:
        return all(fuses_as_it_is(params[part]) for part in _LOOPS[name])
    if name in _IN_PLACE or turns_a_ring(eqn) or passes_a_root_on(eqn):
        return True
    is_outer_product = name == "dot_general" and not params["dimension_numbers"][0][0]
    if name != "dot_general" or is_outer_product:
        is_plain = is_outer_product or name in _PLAIN
        return is_plain and max_nbytes(map(aval, eqn.outvars)) <= MAX_FUSED_BYTES
    sizes = [a.size for a in shapes(eqn)]
    batch = len(params["dimension_numbers"][1][0])
    by_vector = sorted(a.ndim - batch for a in shapes(eqn)) in ([1, 1], [1, 2])
    most = _MAX_VECTORS if sizes[0] == sizes[1] else MAX_MATRIX
    return by_vector and batch < 2 and 0 < min(sizes) <= max(sizes) <= most


def fuses_as_it_is(closed: core.ClosedJaxpr) -> bool:
    """Whether a step for one trial can be compiled with its loop as one function.

    It may have loops, branches and products by a vector, but no reduction.
    """
    return all(map(_fuses, flat_equations(closed)))
