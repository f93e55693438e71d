"""Forward mode on the fast paths: the tangents join the carry, as more of the same task."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from ekf_jax.core.pytree import is_inexact
from ekf_jax.core.tangents import instantiated, is_zero, with_leaves, zero_tangent
from ekf_jax.executor.jaxpr.traced import Traced, replay
from ekf_jax.executor.task import Task

Tangents = dict[int, Array]  # By the number of the leaf. Those that are always 0 are left out.


def _moving_carry(step: Traced, settings: list[bool], carry: list[bool]) -> list[bool]:
    """Which leaves of the carry may get a tangent, from those that have one at first."""
    while True:
        reached = replay(
            step.closed,
            [*settings, *carry, False],
            lambda *_: False,
            lambda eqn, flags: [any(flags) and is_inexact(v.aval) for v in eqn.outvars],
        )
        more = [old or new for old, new in zip(carry, reached, strict=False)]
        if more == carry:
            return carry
        carry = more


def _pushed(
    function: Callable[..., Any], settings: Any, carry: Any, t: Array
) -> tuple[Any, Tangents]:
    """A function's result and its tangents.

    The settings and the carry each come paired with their tangents.
    """

    def of_moving(*moving: Tangents) -> tuple[Tangents, Any]:
        result = function(with_leaves(settings[0], moving[0]), with_leaves(carry[0], moving[1]), t)
        # JAX would give the others tangents of a dtype that the fast paths do not admit.
        return {i: a for i, a in enumerate(jax.tree.leaves(result)) if is_inexact(a)}, result

    values = [{i: jax.tree.leaves(tree)[i] for i in dtree} for tree, dtree in (settings, carry)]
    _, tangents, result = jax.jvp(of_moving, values, [settings[1], carry[1]], has_aux=True)
    return result, tangents


def derivative(
    take: Callable[[Task], Any], task: Task, tangents: Sequence[Any]
) -> tuple[list[Array], list[Any]]:
    """The leaves of what a task with drawn rows gives, and their tangents, in forward mode."""
    step, snapshot, count = task.step, task.drawn.snapshot, len(task.varying)
    assert isinstance(step, Traced)
    first, flags = jax.tree.leaves(task.carry), [not is_zero(a) for a in tangents]
    moving = _moving_carry(step, flags[:count], flags[count : count + len(first)])
    dsettings = {i: tangents[i] for i in range(count) if flags[i]}
    dfirst = tangents[count : count + len(first)]
    dcarry = {i: a for i, a in enumerate(instantiated(first, dfirst)) if moving[i]}

    def both_steps(settings: Any, carry: Any, t: Array) -> tuple[Any, None]:
        (new, _), dnew = _pushed(step, settings, carry, t)
        return (new, {i: dnew[i] for i in carry[1]}), None

    joint = task.replace(
        settings=(task.settings, dsettings),
        carry=(task.carry, dcarry),
        rows=dataclasses.replace(
            task.drawn, snapshot=lambda *arguments: _pushed(snapshot, *arguments)
        ),
        step=both_steps,
        varying=task.varying + tuple(task.varying[i] for i in dsettings),
        shortcuts=None,
    )
    (last, dlast), (shots, dshots) = take(joint)
    results = jax.tree.leaves((last, shots))
    found = dlast | {len(first) + i: a for i, a in dshots.items()}
    return results, [found[i] if i in found else zero_tangent(a) for i, a in enumerate(results)]
