"""A task inside the caller's transformations, whose path is settled only when it is compiled.

A fast loop is built for one size and one platform, and has no derivatives. So the task stays whole,
as a JAX primitive, through whatever the caller does to it. `vmap` adds to its trials, derivatives
become further tasks or come from the plain loop, and the choice is made for each final task.
`jax.custom_jvp` would not do: inside another rule, an enclosing `scan` can strip it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ekf_jax.core.loops import Loops
from ekf_jax.core.pytree import nbytes
from ekf_jax.core.tangents import partial_jvp
from ekf_jax.core.varying import varying_axes, varying_over
from ekf_jax.executor import plain, strategies
from ekf_jax.executor.cpu.workarounds import summed_in_any_order
from ekf_jax.executor.jaxpr import admission, forward_mode
from ekf_jax.executor.jaxpr.linear import linear_scan, lowered, marked, with_symbolic_zeros
from ekf_jax.executor.jaxpr.rewrite import call_rewritten
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.parallel import capability, hardware
from ekf_jax.executor.path import ChosenPath, Path
from ekf_jax.executor.target import Target
from ekf_jax.executor.task import Carry, Output, Settings, Stored, Task
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.tracing import setting

# Under `vmap`, rows that all members of the batch share are copied for each, up to this size.
_MAX_COPIED_BYTES = 2**28

NAME = "take_steps"

_primitive = core.Primitive(NAME)
_primitive.multiple_results = True


class _Call(NamedTuple):
    """The primitive's one parameter: all of the task but its arrays.

    Attributes:
        axes: Those of the caller's `shard_map`, along which the task differs. A fast loop is
            built without these marks, and its results get them back.
        programs: The task's functions, for whatever looks through a program.
        is_forward: Whether its next derivative is known to be in forward mode.
    """

    structure: Any
    axes: frozenset[str]
    chosen: ChosenPath
    x64: bool
    programs: tuple[core.ClosedJaxpr, ...]
    is_forward: bool = False

    def task(self, leaves: Sequence[Any]) -> Task:
        return jax.tree.unflatten(self.structure, leaves)

    def plain(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(plain.take_steps(self.task(leaves)))


def _blank(task: Task) -> Traced:
    """A function with results of the task's types."""
    return Traced.of(lambda traced: (traced.carry, traced.blank_outputs()), task)


def take_steps(task: Task[Settings, Carry, Output], chosen: ChosenPath) -> tuple[Carry, Output]:
    """Bind the primitive to a task that has been admitted.

    `chosen` follows its path as that changes.
    """
    axes = varying_axes(task)
    leaves, structure = jax.tree.flatten(varying_over(axes, task))
    call = _Call(structure, axes, chosen, setting("enable_x64"), admission.programs_of(task))
    results = _primitive.bind(*leaves, call=call)
    return jax.tree.unflatten(jax.tree.structure(_blank(task).results), results)


def _fastest(
    task: Task[Settings, Carry, Output], chosen: ChosenPath | None = None
) -> tuple[Carry, Output]:
    """Take the steps of a task that another has led to, by the primitive if it is admitted."""
    chosen = chosen or ChosenPath(Path("plain", "it is not chosen yet"))
    if isinstance(admitted := admission.admit(task), str):
        chosen.path = Path("plain", admitted)
        return plain.take_steps(task)
    return take_steps(admitted, chosen)


def scan(step: Callable[..., Any], settings: object, carry: object, rows: object) -> Any:
    """Run `plain.scan` for one trial, by the fastest path.

    Under `vmap`, the trials are one task.
    """
    carry, rows = jax.tree.map(lambda a: a[None], (carry, rows))
    varying = (False,) * len(jax.tree.leaves(settings))
    task = Task(settings, carry, Stored(rows), step, 1, varying, keeps_rows=False)
    return jax.tree.map(lambda a: a[0], _fastest(task))


LOOPS = Loops(scan, functools.partial(linear_scan, scan))


def only_forward(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """A rule for a program that is about to be differentiated in forward mode."""
    if eqn.primitive is not _primitive:
        return None
    return functools.partial(_primitive.bind, call=eqn.params["call"]._replace(is_forward=True))


def _shapes(*leaves: Any, call: _Call) -> list[Any]:
    with jax.enable_x64(call.x64):
        shapes = _blank(call.task([marked(a, ()) for a in leaves])).closed.out_avals
    return [marked(a, call.axes) for a in shapes]


def _likely_target(call: _Call, back_end: capability.BackEnd | None = None) -> Target:
    """The target as far as it is known before the caller's program is compiled."""
    return Target(hardware.likely_platform(), back_end, LOOPS, call.chosen.forced)


@full_precision
def _derivative(
    primals: list[Array], tangents: list[Any], *, call: _Call
) -> tuple[list[Array], list[Array]]:
    """Differentiate an equal loop that JAX can differentiate, or carry the tangents along."""
    task, tangents = call.task(primals), with_symbolic_zeros(tangents)
    target = _likely_target(call)._replace(tangents=call.task(tangents), is_forward=call.is_forward)
    with jax.enable_x64(call.x64):
        strategy, path = strategies.select(task, target)
        if path.name == "plain" and call.is_forward and not task.rows.per_trial:
            take = functools.partial(_fastest, chosen=call.chosen)
            return forward_mode.derivative(take, task, tangents)

        def differentiate(strategy: strategies.Strategy, path: Path) -> Any:
            def loop(*leaves: Array) -> list[Array]:
                return jax.tree.leaves(strategy.take_steps(call.task(leaves), path, target))

            call.chosen.path = path
            return partial_jvp(loop, primals, tangents)

        return strategies.attempt(differentiate, strategy, path)


def _batched(
    batch: Any, leaves: list[Array], axes: list[int | None], *, call: _Call
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        results = _primitive.bind(*leaves, call=call)
        return results, [None] * len(results)
    leaves = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(leaves, axes, strict=True)
    ]
    task, mapped = call.task(leaves), call.task([axis is not None for axis in axes])
    if (reason := _cannot_merge(task, mapped, batch)) is not None:
        call.chosen.path = Path("plain", reason)
        results = jax.vmap(call.plain, tuple(None if axis is None else 0 for axis in axes))(*leaves)
    else:
        merged = _merge(task, mapped, batch.size)
        call.chosen.path = strategies.select(merged, _likely_target(call, capability.back_end()))[1]
        results = [
            a.reshape(batch.size, task.trials, *a.shape[1:])
            for a in jax.tree.leaves(take_steps(merged, call.chosen))
        ]
    return results, [0] * len(results)


def _cannot_merge(task: Task, mapped: Any, batch: Any) -> str | None:
    if not batch.size:
        return "vmap has an empty batch"
    if batch.spmd_name or batch.explicit_mesh_axis:
        return "vmap's batch is divided among devices"
    if task.rows.per_trial:
        pairs = zip(jax.tree.leaves(task.rows), jax.tree.leaves(mapped.rows), strict=True)
        if batch.size * nbytes([a for a, flag in pairs if not flag]) > _MAX_COPIED_BYTES:
            return "vmap's batch shares rows that are too large to copy for each member"
    return None


def _merge(task: Task, mapped: Any, count: int) -> Task:
    """Merge a batch of tasks into one with `count` times the trials.

    `mapped` flags the leaves that have the batch's axis.
    """

    def merge(a: Array, is_mapped: bool, has_trials: bool = True) -> Array:
        a = a if is_mapped else a[None]
        a = a if has_trials else a[:, None]
        a = jnp.broadcast_to(a, (count, task.trials, *a.shape[2:]))
        return a.reshape(count * task.trials, *a.shape[2:])

    leaves, structure = jax.tree.flatten(task.settings)
    flags = list(zip(jax.tree.leaves(mapped.settings), task.varying, strict=True))
    settings = [merge(a, *pair) if any(pair) else a for a, pair in zip(leaves, flags, strict=True)]
    return task.replace(
        settings=jax.tree.unflatten(structure, settings),
        carry=jax.tree.map(merge, task.carry, mapped.carry),
        rows=jax.tree.map(merge, task.rows, mapped.rows) if task.rows.per_trial else task.rows,
        trials=count * task.trials,
        varying=tuple(map(any, flags)),
    )


def _is_partitioned(axes: Any) -> bool:
    """Whether the compiler will divide this program among devices, which a fast loop cannot be."""
    if hasattr(axes, "manual_axes"):  # Inside `shard_map`.
        return any(n > 1 for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)
    return axes.num_devices > 1


def _back_end(module: Any) -> capability.BackEnd | None:
    """An export may run on any device, unless its mesh names one. It refuses Triton's kernels."""
    if "cuda" not in module.platforms:
        return None
    if not module.lowering_parameters.for_export:
        return capability.back_end()
    is_named = len(module.platforms) == 1 and capability.back_end(local=False) == "Mosaic GPU"
    return "Mosaic GPU" if is_named else None


def _lower(platform: str, context: Any, *values: Any, call: _Call) -> Any:
    """Choose the path at last, now that the platform and the number of trials are known."""

    @full_precision
    def compute(*leaves: Array) -> list[Array]:
        task = call.task(leaves).replace(isolates=False)
        chosen, module = call.chosen, context.module_context
        if _is_partitioned(module.axis_context):
            chosen.path = Path("plain", "the compiler divides the program among devices")
            return jax.tree.leaves(plain.take_steps(task))
        target = Target(platform, _back_end(module), LOOPS, chosen.forced, is_final=True)
        chosen.path = strategies.select(task, target)[1]
        return jax.tree.leaves(strategies.take_steps(task, chosen, target))

    on_cpu = functools.partial(call_rewritten, summed_in_any_order, compute)
    with jax.enable_x64(call.x64):
        return lowered(on_cpu if platform == "cpu" else compute, context, values)


_primitive.def_impl(lambda *leaves, call: call.plain(*leaves))
_primitive.def_abstract_eval(_shapes)
ad.primitive_jvps[_primitive] = _derivative
batching.fancy_primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, functools.partial(_lower, "cpu"), "cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "gpu"))
