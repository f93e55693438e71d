"""The guard that lets a program with factorisations run on every core of a CPU at once."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from ekf_jax.executor.jaxpr.rewrite import bind, rewrite, shapes

FACTORISATIONS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal""".split()  # noqa: SIM905
)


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


def guarded(function: Callable[..., Any], *arguments: object) -> Any:
    """Call `function(*arguments)` with `one_matrix_at_a_time` applied to its whole jaxpr."""
    jitted = jax.jit(function)  # So that it is traced once, and is a single equation.
    trace, results = jax.make_jaxpr(jitted, return_shape=True)(*arguments)
    if (safe := rewrite(one_matrix_at_a_time, trace)) is trace:
        return jitted(*arguments)
    jaxpr, (call,) = safe.jaxpr, safe.eqns
    inputs = [*safe.consts, *jax.tree.leaves(arguments)]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: list[Any]) -> list[Array]:
        return [var.val if hasattr(var, "val") else known[var] for var in variables]

    known.update(zip(call.outvars, bind(call, *read(call.invars)), strict=True))
    return jax.tree.unflatten(jax.tree.structure(results), read(jaxpr.outvars))
