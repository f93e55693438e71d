"""A `cond` that keeps its savings under `vmap`, which would run both branches for every trial."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ekf_jax.executor.jaxpr.operations import is_arithmetic, is_two_way
from ekf_jax.executor.jaxpr.rewrite import bind

# A costly branch is compiled for all the trials, and for one in each of these numbers of them.
_FRACTIONS = (32, 4)


@jax.custom_batching.custom_vmap
def in_any_trial(flag: Array) -> Array:
    """The flag; or under `vmap`, whether it is true in any trial.

    All the trials then share it, so that a branch on it stays a branch.
    """
    return flag


in_any_trial.def_vmap(lambda _, __, flags: (flags.any(), False))


def only_where_taken(eqn: core.JaxprEqn) -> Callable[..., list[Array]]:
    """The equation as a function. A costly true branch runs on about the trials that take it.

    The host must wait for the device to learn how many do. For a branch of plain arithmetic, that
    would cost more than it saves.
    """
    if not is_two_way(eqn) or is_arithmetic(eqn.params["branches"][1]):
        return functools.partial(bind, eqn)
    function = jax.custom_batching.custom_vmap(lambda *arguments: bind(eqn, *arguments))
    function.def_vmap(functools.partial(_batched, eqn))
    return function


def _batched(
    eqn: core.JaxprEqn, trials: int, mapped: Sequence[bool], *arguments: Array
) -> tuple[list[Array], list[bool]]:
    axes = tuple(0 if flag else None for flag in mapped)
    usual, rare = map(core.jaxpr_as_fun, eqn.params["branches"])
    taken = jnp.broadcast_to(arguments[0] > 0, (trials,))

    def for_none() -> list[Array]:
        return jax.vmap(lambda _, *operands: usual(*operands), axes)(*arguments)

    def for_at_most(size: int) -> list[Array]:
        (chosen,) = jnp.nonzero(taken, size=size, fill_value=taken.argmax())
        gathered = [a[chosen] if flag else a for a, flag in zip(arguments, mapped, strict=True)]
        parts = jax.vmap(lambda _, *operands: rare(*operands), axes)(*gathered)
        return [whole.at[chosen].set(part) for whole, part in zip(for_none(), parts, strict=True)]

    def for_all() -> list[Array]:
        return jax.vmap(functools.partial(bind, eqn), axes)(*arguments)

    sizes = sorted({trials // fraction for fraction in _FRACTIONS} - {0})
    some = [functools.partial(for_at_most, size) for size in sizes]
    cases: list[Callable[[], list[Array]]] = [for_none, *some, for_all]
    outputs = lax.switch((taken.sum() > jnp.array([0, *sizes])).sum(), cases)
    return outputs, [True] * len(outputs)
