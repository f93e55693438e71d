"""Swaps operations in a traced program, however deep in its loops and calls they are."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

# For an equation, a function of its inputs that does the same; or None to keep it.
Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]


def shapes(eqn: core.JaxprEqn) -> list[Any]:
    """The shapes and dtypes of the equation's inputs."""
    return [v.aval for v in eqn.invars]


def rewrite(rule: Rule, part: Any) -> Any:
    """A jaxpr, an equation or a parameter after the rule; the same object if nothing changes."""
    if isinstance(part, core.JaxprEqn):
        if (function := rule(part)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(function))(*shapes(part)).eqns
            return part.replace(primitive=call.primitive, params=call.params)
        values = rewrite(rule, old := list(part.params.values()))
        params = dict(zip(part.params, values, strict=True))
        return part if values is old else part.replace(params=params)
    if isinstance(part, core.Jaxpr):
        eqns = rewrite(rule, old := part.eqns)
        return part if eqns is old else part.replace(eqns=eqns)
    if isinstance(part, core.ClosedJaxpr):
        jaxpr = rewrite(rule, part.jaxpr)
        return part if jaxpr is part.jaxpr else part.replace(jaxpr=jaxpr)
    if isinstance(part, list | tuple):
        items = [rewrite(rule, item) for item in part]
        if any(new is not item for new, item in zip(items, part, strict=True)):
            return getattr(part, "_make", type(part))(items)
    return part


def call_rewritten(rule: Rule, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` after the rule. For use inside `jit`."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*args)
    out = core.jaxpr_as_fun(rewrite(rule, closed))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(results), out)
