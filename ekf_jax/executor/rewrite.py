"""Traced programs: what they are made of, and swapping operations however deep they lie."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ekf_jax.numerics.varying import varying_axes

# For an equation, a function of its inputs that does the same; or None to keep it.
Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]


def aval(var: Any) -> jax.core.ShapedArray:
    """A variable's shape and dtype."""
    return var.aval


def shapes(eqn: core.JaxprEqn) -> list[jax.core.ShapedArray]:
    """The shapes and dtypes of the equation's inputs."""
    return [*map(aval, eqn.invars)]


def bind(eqn: core.JaxprEqn, *args: jax.Array) -> list[jax.Array]:
    """The equation's operation, on other arguments."""
    out = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]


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


def for_platform(platform: str, eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """A rule: in place of `lax.platform_dependent`, its branch for a "cpu" or for any other."""
    is_index = eqn.primitive.name == "platform_index"
    if (platforms := eqn.params.get("platforms" if is_index else "branches_platforms")) is None:
        return None
    named = {name for names in platforms for name in names or ()}
    fitting = [i for i, names in enumerate(platforms) if names is None or platform in names]
    tells_accelerators_apart = bool(named - {"cpu", "mosaic"})
    if not fitting or (platform != "cpu" and tells_accelerators_apart):
        return None
    if is_index:
        return lambda: jnp.int32(fitting[0])
    branch = rewrite(functools.partial(for_platform, platform), eqn.params["branches"][fitting[0]])
    return lambda _, *operands: core.jaxpr_as_fun(branch)(*operands)


def all_equations(part: object) -> Iterator[core.JaxprEqn]:
    """The equations of a jaxpr, and of the loops, branches and calls inside it."""
    if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
        for eqn in part.eqns:
            yield eqn
            yield from all_equations(list(eqn.params.values()))
    elif isinstance(part, list | tuple):
        for item in part:
            yield from all_equations(item)


def without_repeated_calls(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """With each jitted function called only once on the same arguments.

    A learner's prediction and its update often begin alike. XLA merges the arithmetic that they
    share, but no branch, and so nothing that follows one.
    """
    results: dict[tuple[int, ...], list[core.Var]] = {}
    replaced: dict[int, core.Var] = {}
    eqns = []
    for eqn in closed.jaxpr.eqns:
        eqn = eqn.replace(invars=[replaced.get(id(v), v) for v in eqn.invars])
        if eqn.primitive.name == "jit" and not eqn.effects:
            call = tuple(map(id, (eqn.params["jaxpr"], *eqn.invars)))
            if call in results:
                replaced.update(zip(map(id, eqn.outvars), results[call], strict=True))
                continue
            results[call] = list(eqn.outvars)
        eqns.append(eqn)
    outvars = [replaced.get(id(v), v) for v in closed.jaxpr.outvars]
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns, outvars=outvars))


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function that has been traced once. Calling it runs no Python code of the original.

    The exception is arguments that differ among the devices of a `shard_map`. JAX's operations
    would refuse to mix them with the trace's constants.
    """

    closed: core.ClosedJaxpr
    results: Any  # Their shapes.
    original: Callable[..., Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: object) -> "Traced":
        # A new wrapper each time, or JAX would reuse a trace whose closure has since changed.
        closed, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
            *examples
        )
        return cls(without_repeated_calls(closed), results, function)

    def __call__(self, *args: object) -> Any:
        if varying_axes(args):
            return self.original(*args)
        outputs = core.jaxpr_as_fun(self.closed)(*jax.tree.leaves(args))
        return self.unflatten([*map(jnp.asarray, outputs)])  # A constant comes as a Python number.

    def unflatten(self, leaves: list[jax.Array]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.results), leaves)

    def rewritten(self, rule: Rule) -> "Traced":
        closed = rewrite(rule, self.closed)
        return self if closed is self.closed else dataclasses.replace(self, closed=closed)
