"""Traced programs: what they are made of, and swapping operations however deep they lie.

The plain path uses this too. So parts are told by their attributes, and not by JAX's classes, whose
names may go.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

# For an equation, a function of its inputs that does the same; or None to keep it.
Rule = Callable[["JaxprEqn"], Callable[..., Any] | None]


def aval(var: Any) -> jax.core.ShapedArray:
    """A variable's shape and dtype."""
    return var.aval


def shapes(eqn: JaxprEqn) -> list[jax.core.ShapedArray]:
    """The shapes and dtypes of the equation's inputs."""
    return [*map(aval, eqn.invars)]


def bind(eqn: JaxprEqn, *args: jax.Array) -> list[jax.Array]:
    """The equation's operation, on other arguments."""
    out = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]


def rewrite(rule: Rule, part: Any) -> Any:
    """A jaxpr, an equation or a parameter after the rule; the same object if nothing changes."""
    if hasattr(part, "primitive"):
        if (function := rule(part)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(function))(*shapes(part)).eqns
            return part.replace(primitive=call.primitive, params=call.params)
        values = rewrite(rule, old := list(part.params.values()))
        params = dict(zip(part.params, values, strict=True))
        return part if values is old else part.replace(params=params)
    if hasattr(part, "eqns"):
        if (inner := getattr(part, "jaxpr", part)) is not part:  # It wraps one, with constants.
            jaxpr = rewrite(rule, inner)
            return part if jaxpr is inner else part.replace(jaxpr=jaxpr)
        eqns = rewrite(rule, old := part.eqns)
        return part if eqns is old else part.replace(eqns=eqns)
    if isinstance(part, list | tuple):
        items = [rewrite(rule, item) for item in part]
        if any(new is not item for new, item in zip(items, part, strict=True)):
            return getattr(part, "_make", type(part))(items)
    return part


def all_equations(trace: Any) -> Iterator[JaxprEqn]:
    """Those of a jaxpr, and of the loops, branches and calls inside it. Each comes once."""
    seen: set[int] = set()

    def inside(part: Any) -> Iterator[JaxprEqn]:
        if isinstance(part, list | tuple):
            for item in part:
                yield from inside(item)
        elif hasattr(part, "eqns") and id(part) not in seen:
            seen.add(id(part))
            for eqn in part.eqns:
                yield eqn
                yield from inside(list(eqn.params.values()))

    return inside(trace)
