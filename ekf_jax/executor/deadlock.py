"""The guard that lets a program with factorisations run on every core of a CPU at once."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.extend import core

from ekf_jax.executor.rewrite import shapes

FACTORISATIONS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal""".split()  # noqa: SIM905
)


def one_matrix_at_a_time(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """A loop in place of a batch of factorisations, which can deadlock.

    jaxlib splits such a batch over XLA's thread pool, and waits for the parts on a thread of that
    same pool. With one such program on each core, no thread is left to do them.
    """

    def mapped(*args: Array) -> Any:
        if args[0].ndim == 2:
            return eqn.primitive.bind(*args, **eqn.params)
        return lax.map(lambda own: mapped(*own), args)

    return mapped if eqn.primitive.name in FACTORISATIONS and shapes(eqn)[0].ndim > 2 else None
