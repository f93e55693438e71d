"""Keeps CPU programs that run side by side from deadlocking.

jaxlib splits a batch of matrix factorisations over XLA's thread pool, and waits for the parts on
a thread of that same pool. With one such program on each core, no thread is left to do them. A
single matrix is factorised in place, so batches are turned into loops.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

_PRIMITIVES = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)


def _as_loop(eqn: core.JaxprEqn) -> core.JaxprEqn:
    shapes: list[Any] = [v.aval for v in eqn.invars]
    matrices = shapes[-1] if eqn.primitive.name == "tridiagonal_solve" else shapes[0]

    def mapped(axes: int, args: tuple[Array, ...]) -> Any:
        if axes:
            return lax.map(functools.partial(mapped, axes - 1), args)
        return eqn.primitive.bind(*args, **eqn.params)

    if matrices.ndim == 2:
        return eqn
    (call,) = jax.make_jaxpr(jax.jit(lambda *args: mapped(matrices.ndim - 2, args)))(*shapes).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _rewrite(part: Any) -> Any:
    """A jaxpr, an equation or a parameter, without batches; the same object if it has none."""
    if isinstance(part, core.JaxprEqn):
        if part.primitive.name in _PRIMITIVES:
            return _as_loop(part)
        values = _rewrite(old := list(part.params.values()))
        params = dict(zip(part.params, values, strict=True))
        return part if values is old else part.replace(params=params)
    if isinstance(part, core.Jaxpr):
        eqns = _rewrite(old := part.eqns)
        return part if eqns is old else part.replace(eqns=eqns)
    if isinstance(part, core.ClosedJaxpr):
        jaxpr = _rewrite(part.jaxpr)
        return part if jaxpr is part.jaxpr else part.replace(jaxpr=jaxpr)
    if isinstance(part, list | tuple):
        items = [_rewrite(item) for item in part]
        if any(new is not item for new, item in zip(items, part, strict=True)):
            return getattr(part, "_make", type(part))(items)
    return part


def one_matrix_at_a_time(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, inside `jit`, with a loop in place of each batch of factorisations."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    out = core.jaxpr_as_fun(_rewrite(closed))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), out)
