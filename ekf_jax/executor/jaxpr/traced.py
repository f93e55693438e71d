"""A step as a trace, which the fast paths read and replay."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from ekf_jax.core.pytree import is_tracer
from ekf_jax.core.varying import varying_axes
from ekf_jax.executor.jaxpr.rewrite import Rule, rewrite

Value = TypeVar("Value")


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


def live(closed: core.ClosedJaxpr) -> list[core.JaxprEqn]:
    """The equations that the outputs or an effect depend on, in order."""
    needed = {id(v) for v in closed.jaxpr.outvars}
    kept = []
    for eqn in reversed(closed.jaxpr.eqns):
        if eqn.effects or any(id(v) in needed for v in eqn.outvars):
            needed.update(id(v) for v in eqn.invars)
            kept.append(eqn)
    return kept[::-1]


def replay(
    closed: core.ClosedJaxpr,
    arguments: Sequence[Value],
    constant: Callable[[Any, Any], Value],
    apply: Callable[[core.JaxprEqn, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Interpret a jaxpr on values of any kind, and give its outputs.

    `constant(variable, array)` makes a value of a constant, and `apply` applies an equation.
    """
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {v: constant(v, c) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(variables: Sequence[Any]) -> list[Value]:
        return [constant(v, v.val) if isinstance(v, core.Literal) else known[v] for v in variables]

    for eqn in live(closed):
        known.update(zip(eqn.outvars, apply(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def without_repeated_calls(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The jaxpr with each jitted function called only once on the same arguments.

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

    def opened(self) -> tuple["Traced", list[jax.Array]]:
        """The function with its closed-over tracers as first arguments; and those tracers."""
        jaxpr, consts = self.closed.jaxpr, self.closed.consts
        if not (values := [*filter(is_tracer, consts)]):
            return self, []
        others = [None if is_tracer(a) else a for a in consts]

        def function(*leaves: Any) -> Any:
            given = iter(leaves)
            filled = [next(given) if a is None else a for a in others]
            return self.unflatten(jax.core.eval_jaxpr(jaxpr, filled, *given))

        types = [*map(jax.typeof, values), *self.closed.in_avals]
        return Traced.of(lambda *args: function(*jax.tree.leaves(args)), *types), values

    def rewritten(self, rule: Rule) -> "Traced":
        closed = rewrite(rule, self.closed)
        return self if closed is self.closed else dataclasses.replace(self, closed=closed)
