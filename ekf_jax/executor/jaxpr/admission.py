"""The list of what the fast paths are known to handle. Anything else takes the plain path.

The tests run every operation that is named here down each fast path.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ekf_jax.core.pytree import dtype_name, is_key, is_traced
from ekf_jax.core.varying import varying_axes
from ekf_jax.executor.jaxpr.operations import (
    CALLS,
    ELEMENTWISE,
    NEVER_FUSED,
    OTHER_MOVES,
    RESHAPING,
    SUMS,
    name_of,
    name_set,
)
from ekf_jax.executor.jaxpr.rewrite import all_equations, aval
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.task import Carry, Output, Settings, Task, example
from ekf_jax.tracing import is_partitionable, setting

# The rest keep JAX's own rules: in lanes they go through `jax.vmap`.
_CONTROL = name_set("CustomRoot cond custom_linear_solve platform_index scan while")
_INDEXING = name_set(
    """SearchSorted argmax argmin cumsum dynamic_slice dynamic_update_slice gather le_to lt_to
    reduce_prod scatter scatter-add sort"""
)
# Under a mesh, JAX adds this to some constants. For one trial it moves nothing.
_MESH = name_set("reshard")
_LINEAR_ALGEBRA = name_set("cholesky eigh lu qr svd triangular_solve")
_RANDOM = name_set(
    """lgamma nextafter random_bits random_fold_in random_poisson random_split random_unwrap
    random_wrap"""
)

KNOWN = frozenset().union(
    ELEMENTWISE,
    SUMS,
    RESHAPING,
    OTHER_MOVES,
    CALLS,
    _CONTROL,
    _INDEXING,
    _MESH,
    _LINEAR_ALGEBRA,
    _RANDOM,
)
# The keys are those of `Noise.key`. Other kinds of key give other numbers under `vmap`.
_DTYPES = name_set(
    """bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128
    key<fry>"""
)

# JAX 0.10.2 compiles atan2 to wrong numbers in wide vectors, also where it is part of another
# function, such as acos or a complex logarithm. So they are taken only for these operations, and
# for complex numbers only where those are moved.
_ADDED_BY_DRIVERS = name_set(
    "iota_2x32_shape optimization_barrier shard_map take_steps xla_metadata_value"
)
_RIGHT_WHEN_WIDE = (KNOWN - NEVER_FUSED) | _ADDED_BY_DRIVERS | {"polynomial"}
_RIGHT_FOR_COMPLEX = frozenset().union(
    name_set("complex copy dynamic_slice dynamic_update_slice imag real select_n"),
    RESHAPING,
    CALLS,
    _CONTROL,
    _MESH,
    _ADDED_BY_DRIVERS,
)


def takes_wide_vectors(program: core.ClosedJaxpr) -> bool:
    """Whether a whole program is known to be right with `hints.WIDE_VECTORS`."""

    def is_right(eqn: core.JaxprEqn) -> bool:
        arrays = map(aval, (*eqn.invars, *eqn.outvars))
        is_complex = any(dtype_name(getattr(a, "dtype", "")).startswith("complex") for a in arrays)
        return name_of(eqn) in (_RIGHT_FOR_COMPLEX if is_complex else _RIGHT_WHEN_WIDE)

    return all(map(is_right, all_equations(program)))


def _unknown(eqn: core.JaxprEqn) -> str | None:
    name, arrays = name_of(eqn), [*map(aval, (*eqn.invars, *eqn.outvars))]
    if name not in KNOWN:
        return name
    if other := {dtype_name(a.dtype) for a in arrays} - _DTYPES:
        return f"the dtype {min(other)}"
    if name == "bitcast_convert_type" and arrays[0].shape != arrays[1].shape:
        return f"{name} to another width"
    # A replay would draw by the present setting, and so give other numbers.
    if name in _RANDOM and is_partitionable(eqn) != setting("threefry_partitionable"):
        return "random numbers under another jax_threefry_partitionable"
    return None


def traced(task: Task[Settings, Carry, Output]) -> Task[Settings, Carry, Output]:
    """The task with its functions traced, once, for the choice and the path to share."""
    examples = task.examples()
    if not task.rows.per_trial:
        snapshot = Traced.of(task.drawn.snapshot, *examples)
        task = task.replace(rows=dataclasses.replace(task.drawn, snapshot=snapshot))
    if task.lookups is not None:
        steps = tuple((width, Traced.of(step, *examples)) for width, step in task.lookups.narrower)
        task = task.replace(lookups=task.lookups._replace(narrower=steps))
    return task.replace(step=Traced.of(task.step, *examples))


def _functions_of(task: Task) -> list[Traced]:
    functions = [task.step] if task.rows.per_trial else [task.step, task.drawn.snapshot]
    return [function for function in functions if isinstance(function, Traced)]


def programs_of(task: Task) -> tuple[core.ClosedJaxpr, ...]:
    """The jaxprs of a traced task's functions."""
    return tuple(function.closed for function in _functions_of(task))


def _without_closures(task: Task) -> Task:
    """Make settings of the tracers that a task closes over, as `optax.sgd(rate)` does."""
    opened = [function.opened() for function in _functions_of(task)]
    values = [closed_over for _, closed_over in opened]
    if not any(values) or varying_axes((task, values)):
        return task

    def calling(index: int) -> Callable[..., Any]:
        return lambda settings, *rest: opened[index][0](settings[1][index], settings[0], *rest)

    if not task.rows.per_trial:
        task = task.replace(rows=dataclasses.replace(task.drawn, snapshot=calling(1)))
    varying = task.varying + (False,) * sum(map(len, values))
    settings = task.settings, values
    task = task.replace(shortcuts=None, lookups=task.lookups and task.lookups._replace(narrower=()))
    return traced(task.replace(settings=settings, step=calling(0), varying=varying))


def admit(task: Task[Settings, Carry, Output]) -> Task[Settings, Carry, Output] | str:
    """The traced task if the fast paths can take it, at any size; otherwise why they cannot."""
    if any(jax.export.is_symbolic_dim(n) for a in jax.tree.leaves(task) for n in a.shape):
        return "its shapes are symbolic"
    task = _without_closures(traced(task))
    return _refusal(task) or task


def _refusal(task: Task) -> str | None:
    step, carry = task.step, example(task.carry)
    assert isinstance(step, Traced)
    programs = programs_of(task)
    if any(program.effects for program in programs):
        return "the step has side effects, such as printing"
    if any(is_traced(program.consts) for program in programs):
        return "the step closes over a traced value"
    if unknown := next(filter(None, map(_unknown, all_equations(step.closed))), None):
        return f"the step uses {unknown}, which the fast paths are not known to handle"
    for array in (*step.closed.in_avals, *step.closed.out_avals):
        if is_key(array) or str(array.dtype) not in _DTYPES:
            return f"the settings, the state or the record hold the dtype {array.dtype}"
    before, after = (
        (jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)])
        for tree in (carry, step.results[0])
    )
    if before != after:
        return "the step changes the type of its state"
    if not before[1] or not all(np.prod(shape) for shape, _ in before[1]):
        return "the state, or an array in it, is empty"
    return None
