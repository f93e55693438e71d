"""Traced programs: what they are made of, and swapping operations however deep they lie.

The plain path uses this too. So parts are told by their attributes, and not by JAX's classes, whose
names may go.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax

from ekf_jax.tracing import setting

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

# For an equation, another one or a function of its inputs that does the same; or None to keep it.
Rule = Callable[["JaxprEqn"], "JaxprEqn | Callable[..., Any] | None"]


def aval(var: Any) -> jax.core.ShapedArray:
    """A variable's shape and dtype."""
    return var.aval


def shapes(eqn: JaxprEqn) -> list[jax.core.ShapedArray]:
    """The shapes and dtypes of the equation's inputs."""
    return [*map(aval, eqn.invars)]


def bind(eqn: JaxprEqn, *args: jax.Array) -> list[jax.Array]:
    """Apply an equation's operation to other arguments."""
    out = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]


def rewrite(rule: Rule, whole: Any) -> Any:
    """Apply a rule throughout a jaxpr or an equation. If nothing changes, it is the same object."""
    done: dict[int, Any] = {}  # A jitted function may be called many times.

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        if callable(other := rule(eqn)):
            (call,) = jax.make_jaxpr(jax.jit(other))(*shapes(eqn)).eqns
            return eqn.replace(primitive=call.primitive, params=call.params)
        if other is not None:
            return other
        changed = {k: new for k, old in eqn.params.items() if (new := parameter(old)) is not old}
        return eqn.replace(params=eqn.params | changed) if changed else eqn

    def program(jaxpr: Any) -> Any:
        if (inner := getattr(jaxpr, "jaxpr", jaxpr)) is not jaxpr:  # It adds only constants.
            return jaxpr if (new := parameter(inner)) is inner else jaxpr.replace(jaxpr=new)
        eqns = [*map(equation, jaxpr.eqns)]
        return jaxpr if all(map(operator.is_, eqns, jaxpr.eqns)) else jaxpr.replace(eqns=eqns)

    def parameter(part: Any) -> Any:
        if isinstance(part, list | tuple):
            items = [*map(parameter, part)]
            is_same = all(map(operator.is_, items, part))
            return part if is_same else getattr(part, "_make", type(part))(items)
        if not hasattr(part, "eqns"):
            return part
        if id(part) not in done:
            done[id(part)] = program(part)
        return done[id(part)]

    return equation(whole) if hasattr(whole, "primitive") else parameter(whole)


def call_rewritten(rule: Rule, function: Callable[..., Any], *arguments: object) -> Any:
    """Call `function(*arguments)` with a rule applied to its whole jaxpr."""
    if setting("disable_jit"):  # Then there is no whole jaxpr, and each operation runs by itself.
        return function(*arguments)
    jitted = jax.jit(function)  # So that it is traced once, and is a single equation.
    trace, results = jax.make_jaxpr(jitted, return_shape=True)(*arguments)
    if (new := rewrite(rule, trace)) is trace:
        return jitted(*arguments)
    jaxpr, (call,) = new.jaxpr, new.eqns
    inputs = [*new.consts, *jax.tree.leaves(arguments)]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: list[Any]) -> list[jax.Array]:
        return [var.val if hasattr(var, "val") else known[var] for var in variables]

    known.update(zip(call.outvars, bind(call, *read(call.invars)), strict=True))
    return jax.tree.unflatten(jax.tree.structure(results), read(jaxpr.outvars))


def all_equations(trace: Any) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, and of the loops, branches and calls inside it. Each comes once."""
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
