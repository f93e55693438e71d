"""Rewriting rules that keep a program on a CPU from deadlock and from slow sums, on any path."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array, lax

from ekf_jax.executor.jaxpr.rewrite import shapes

FACTORISATIONS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal""".split()  # noqa: SIM905
)
_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def one_matrix_at_a_time(eqn: Any) -> Callable[..., Any] | None:
    """A rewriting rule: a loop in place of a batch of factorisations, which can deadlock.

    jaxlib splits such a batch over XLA's thread pool, and waits for the parts on a thread of that
    same pool. With one such program on each core, no thread is left to do them.
    """

    def mapped(*args: Array) -> Any:
        if args[0].ndim == 2:
            return eqn.primitive.bind(*args, **eqn.params)
        return lax.map(lambda matrices: mapped(*matrices), args)

    return mapped if eqn.primitive.name in FACTORISATIONS and shapes(eqn)[0].ndim > 2 else None


def summed_in_any_order(eqn: Any) -> Any:
    """A rewriting rule: a product with a vector drops the "highest" precision that a GPU needs.

    On a CPU that adds no digits. But it makes JAX 0.12.2 add the terms one by one, in their order,
    which is over ten times as slow as to add them in vector registers.
    """
    if eqn.primitive.name != "dot_general" or eqn.params["precision"] != _HIGHEST:
        return None
    for side, summed, batch in zip(shapes(eqn), *eqn.params["dimension_numbers"], strict=True):
        if side.size == math.prod(side.shape[axis] for axis in (*summed, *batch)):
            return eqn.replace(params=eqn.params | {"precision": None})
    return None


def all_workarounds(eqn: Any) -> Any:
    """Both rules as one."""
    return one_matrix_at_a_time(eqn) or summed_in_any_order(eqn)
