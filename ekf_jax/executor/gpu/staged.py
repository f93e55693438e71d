"""Takes several steps of one trial, stage by stage."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ekf_jax.executor.gpu.branches import only_where_taken
from ekf_jax.executor.gpu.graph import Operation
from ekf_jax.executor.gpu.stages import Plan, Stage
from ekf_jax.executor.jaxpr import unrolled
from ekf_jax.executor.jaxpr.operations import SUMS, terms
from ekf_jax.executor.jaxpr.rewrite import bind, rewrite

# A loop is unrolled up to this many operations. More would take too long to compile.
_UNROLLED = 600
# Nor is it unrolled around control flow, or writes to a buffer, which XLA would then copy.
_NEVER_UNROLLED = frozenset(
    {"cond", "dynamic_update_slice", "scan", "scatter", "scatter-add", "while"}
)
# The most terms of a short sum.
_SHORT = 12

# Arrays by the numbers of their values in the graph.
Values = dict[int, Any]


def take_chunk(plan: Plan, arguments: Sequence[Array], active: Array) -> list[Array]:
    """The last carry's leaves, and the outputs'. The row's leaves have a first axis of steps.

    Only the first `active` steps change the carry.
    """
    graph, steps = plan.graph, len(arguments[-1])
    known = graph.constants | dict(zip(graph.inputs, arguments, strict=True))
    last = {leaf: known[leaf] for leaf in plan.carry}
    for stage in plan.stages:
        for operation in stage.at_once:
            function = functools.partial(bind, operation.eqn)
            axes = tuple(0 if v in plan.changing else None for v in operation.inputs)
            function = jax.vmap(function, axes) if 0 in axes else function
            results = function(*(known[v] for v in operation.inputs))
            known.update(zip(operation.outputs, results, strict=True))
        if stage.carried:
            carry, kept = _loop(plan, stage, known, steps, active)
            last, known = last | carry, known | kept

    def for_each_step(value: int) -> Array:
        like = graph.types[value]
        return jnp.broadcast_to(jnp.asarray(known[value], like.dtype), (steps, *like.shape))

    return [*last.values(), *map(for_each_step, plan.outputs)]


def _loop(
    plan: Plan, stage: Stage, known: Values, steps: int, active: Array
) -> tuple[Values, Values]:
    """The stage's last carry, and what is kept of each step."""
    kept, numbers = plan.kept(stage), np.arange(steps, dtype=np.int32)
    buffers = {op.inputs[0] for op in stage.in_turn if _writes_into_carry(plan, op)}
    is_large = 2 * len(stage.in_turn) > _UNROLLED

    def step(carry: Values, row: tuple[Values, Any, Any]) -> tuple[Values, Any]:
        given, number, flag = row
        # These say the same. Each takes fewer launches in its kind of loop.
        is_active = number < active if stage.is_cheap else flag
        values = known | carry | given
        for operation in stage.in_turn:
            inputs = [values[v] for v in operation.inputs]
            if _writes_into_carry(plan, operation):
                inputs = _masked_write(is_active, *inputs)
            eqn = rewrite(_short_sum, operation.eqn) if is_large else operation.eqn
            values.update(zip(operation.outputs, only_where_taken(eqn)(*inputs), strict=True))
        new = {leaf: values[plan.next[leaf]] for leaf in carry}
        new |= {v: jnp.where(is_active, new[v], carry[v]) for v in carry if v not in buffers}
        return new, _joined({v: values[v] for v in kept})

    first, given = (
        {v: known[v] for v in numbered} for numbered in (stage.carried, plan.given(stage))
    )
    last, joined = lax.scan(step, first, (given, numbers, numbers < active), unroll=_unroll(stage))
    return last, _parted(joined, {v: plan.graph.types[v] for v in kept})


def _unroll(stage: Stage) -> int | bool:
    """How many steps share a turn of the loop, and so the launches that count and store."""
    if stage.is_cheap:
        return True
    if any(op.name in _NEVER_UNROLLED for op in stage.in_turn):
        return 1
    return next((n for n in (16, 8, 4, 2) if n * len(stage.in_turn) <= _UNROLLED), 1)


def _writes_into_carry(plan: Plan, operation: Operation) -> bool:
    is_write = operation.name == "dynamic_update_slice"
    return is_write and plan.next.get(operation.inputs[0]) == operation.outputs[0]


def _masked_write(is_active: Array, buffer: Array, part: Array, *corner: Array) -> list[Array]:
    """The inputs of a write that changes nothing in an inactive step.

    To choose between two whole buffers afterwards would copy one at each step.
    """
    there = lax.dynamic_slice(buffer, corner, jnp.shape(part), allow_negative_indices=False)
    return [buffer, jnp.where(is_active, part, there), *corner]


def _short_sum(eqn: core.JaxprEqn) -> Callable[..., Array] | None:
    """A rewriting rule that unrolls a short sum.

    XLA then fuses a large step better, and compiles it sooner.
    """
    is_short = eqn.primitive.name in SUMS and 0 < terms(eqn) <= _SHORT
    return unrolled.written_out(eqn) if is_short else None


def _joined(values: Values) -> dict[Any, Array]:
    """Join a step's values into one vector where possible, which one launch can store."""
    dtypes = {a.dtype for a in values.values()} - {np.dtype(bool)}
    if len(dtypes) != 1 or not jnp.issubdtype(dtype := dtypes.pop(), jnp.floating):
        return values
    return {"all": jnp.concatenate([a.ravel().astype(dtype) for a in values.values()])}


def _parted(joined: dict[Any, Array], types: Values) -> Values:
    """Undo `_joined`, for values with a first axis of steps."""
    if "all" not in joined:
        return joined
    parts = lax.split(joined["all"], [a.size for a in types.values()], 1)
    pairs = zip(types.items(), parts, strict=True)
    return {v: part.reshape(len(part), *a.shape).astype(a.dtype) for (v, a), part in pairs}
