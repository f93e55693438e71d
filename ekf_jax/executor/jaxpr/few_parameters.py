"""A study's derivative in a few numbers: forward mode in each, whichever mode the caller uses."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ekf_jax.core.pytree import is_float, is_inexact
from ekf_jax.core.tangents import is_zero, partial_jvp, zero_tangent
from ekf_jax.executor.jaxpr import deferred
from ekf_jax.executor.jaxpr.rewrite import all_equations, rewrite
from ekf_jax.executor.jaxpr.traced import Traced

T = TypeVar("T")

# Each number costs about three passes over the steps, and reverse mode about thirty.
_MOST_NUMBERS = 8


def differentiable(function: Callable[[Any, Any], T], shared: object, batched: object) -> T:
    """Call `function(shared, batched)`, with a derivative that takes the fast paths if it can.

    `batched` and the result have an axis of trials, which do not mix.
    """
    traced, closed_over = Traced.of(function, shared, batched).opened()
    arguments = jax.tree.leaves((closed_over, shared, batched))
    names = {eqn.primitive.name for eqn in all_equations(traced.closed)}
    if deferred.NAME not in names or any("custom_vjp" in name for name in names):
        return traced(*arguments)  # Nothing would be gained, or there is no forward mode.
    first_batched = len(arguments) - len(jax.tree.leaves(batched))

    @jax.custom_jvp
    def whole(*arguments: Array) -> T:
        return traced(*arguments)

    def derivative(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        # Each moving argument as a matrix, with a column for each number.
        columns = {
            i: a.reshape(len(a) if i >= first_batched else 1, -1)
            for i, a in enumerate(tangents)
            if not is_zero(a)
        }
        count = sum(a.shape[1] for a in columns.values())
        if not 0 < count <= _MOST_NUMBERS or not all(map(is_float, columns.values())):
            return partial_jvp(traced, primals, tangents)
        forward = dataclasses.replace(traced, closed=rewrite(deferred.only_forward, traced.closed))

        def along(number: Array | int) -> tuple[T, T]:
            basis, start = list(tangents), 0
            for i, a in columns.items():
                unit = (start + jnp.arange(a.shape[1]) == number).astype(a.dtype)
                basis[i] = jnp.broadcast_to(unit, a.shape).reshape(primals[i].shape)
                start += a.shape[1]
            return partial_jvp(forward, primals, basis)

        results, slopes = jax.vmap(along)(jnp.arange(count))
        results = jax.tree.map(lambda a: a[0], results)
        factors = [a[:, k] for a in columns.values() for k in range(a.shape[1])]

        def combined(result: Array, slopes: Array) -> Any:
            if not is_inexact(result):
                return zero_tangent(result)
            shape = (-1, *[1] * (result.ndim - 1))
            pairs = zip(slopes, factors, strict=True)
            terms = [slope * a.astype(slope.dtype).reshape(shape) for slope, a in pairs]
            return sum(terms[1:], terms[0])

        return results, jax.tree.map(combined, results, slopes)

    whole.defjvp(derivative, symbolic_zeros=True)
    return whole(*arguments)
