"""The choice between the plain path over stored rows and the fast ones.

Every path scans a step over rows of shape (trials, steps, ...), from a state with a trial axis.
The fast ones cannot be differentiated, and do not batch well. So derivatives come from
`tangent` or from the plain path, and under `vmap` the new axis joins the trials.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.core.arithmetic import full_precision
from ekf_jax.core.pytree import is_float, is_traced
from ekf_jax.drivers import blocked, tangent
from ekf_jax.drivers.rows import Rows, frugal_scan, row_step
from ekf_jax.learners.protocol import Learner, histories
from ekf_jax.xla import layout
from ekf_jax.xla.kernel import fused_loop, plain_loop
from ekf_jax.xla.layout import Step, example
from ekf_jax.xla.shortcut import shortcut

Varying = tuple[bool, ...]


def shared(learner: Learner) -> Varying:
    return (False,) * len(jax.tree.leaves(learner))


def window(rows: Any, offset: Array, trials: int) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, offset, trials), rows)


def _each_trial(function: Any, learner: Any, varying: Varying, *batched: Any) -> Any:
    """`vmap`, unless there is one trial: a `cond` then stays a `cond`, and a product is faster."""
    if len(jax.tree.leaves(batched)[0]) > 1:
        return layout.vmap_trials(function, learner, varying, *batched)
    alone = (
        layout.map_varying(lambda a: a[0], learner, varying),
        *jax.tree.map(lambda a: a[0], batched),
    )
    return jax.tree.map(lambda a: a[None], function(*alone))


def _in_blocks(step: Step, learner: Learner, state: Any, rows: Rows, least: int) -> bool:
    steps, dim = rows.X.shape[1:]
    return step is row_step and blocked.applies(learner, state) and dim >= least and steps >= 8


@full_precision
def plain(step: Step, varying: Varying, learner: Learner, state: Any, rows: Rows) -> Any:
    """`vmap` of `scan`, for any platform and any derivative."""

    def one(learner: Learner, state: Any, own: Rows) -> Any:
        return frugal_scan(functools.partial(step, learner), state, own, len(rows.X))

    return _each_trial(one, learner, varying, state, rows)


@full_precision
def on_accelerator(step: Step, varying: Varying, learner: Learner, state: Any, rows: Rows) -> Any:
    if _in_blocks(step, learner, state, rows, blocked.MIN_DIM):
        return _each_trial(
            functools.partial(blocked.scan, plain_loop), learner, varying, state, rows
        )
    return plain(step, varying, learner, state, rows)


@full_precision
def on_cpu(
    step: Step, varying: Varying, learner: Learner, state: Any, rows: Rows, offset: Array
) -> Any:
    """The fastest path on one core, for the state's trials, which start at `offset` in the rows."""
    trials = len(jax.tree.leaves(state)[0])
    if _in_blocks(step, learner, state, rows, blocked.MIN_DIM):

        def one(index: Array) -> Any:
            own = layout.map_varying(lambda a: a[index], learner, varying)
            data = jax.tree.map(lambda a: a[offset + index], rows)
            return blocked.scan(fused_loop, own, jax.tree.map(lambda a: a[index], state), data)

        return lax.map(one, jnp.arange(trials, dtype=jnp.int32))
    examples = layout.map_varying(example, learner, varying), example(state), example(rows, 2)
    chosen = layout.cpu_layout(step, *examples, trials, history=bool(histories(state)))
    if chosen == layout.PLAIN:
        return plain(step, varying, learner, state, window(rows, offset, trials))
    return layout.scan(chosen, step, learner, varying, state, rows, offset)


def _batchable(step: Step, varying: Varying) -> Any:
    """The fastest path for the platform that the program is later compiled for."""

    @jax.custom_batching.custom_vmap
    def fastest(*arguments: Any) -> Any:
        return lax.platform_dependent(
            *arguments,
            cpu=lambda learner, state, rows: on_cpu(
                step, varying, learner, state, rows, jnp.int32(0)
            ),
            default=functools.partial(on_accelerator, step, varying),
        )

    @fastest.def_vmap
    def merged(count: int, mapped: Any, learner: Learner, state: Any, rows: Rows) -> Any:
        trials = rows.X.shape[-3]

        def merge(a: Array, is_mapped: bool, has_trials: bool = True) -> Array:
            a = a if is_mapped else a[None]
            a = a if has_trials else a[:, None]
            return jnp.broadcast_to(a, (count, trials, *a.shape[2:])).reshape(
                count * trials, *a.shape[2:]
            )

        leaves, tree = jax.tree.flatten(learner)
        flags = list(zip(jax.tree.leaves(mapped[0]), varying, strict=True))
        learner = jax.tree.unflatten(
            tree, [merge(a, *f) if any(f) else a for a, f in zip(leaves, flags, strict=True)]
        )
        data = jax.tree.map(merge, (state, rows), tuple(mapped[1:]))
        out = _batchable(step, tuple(map(any, flags)))(learner, *data)
        out = jax.tree.map(lambda a: a.reshape(count, trials, *a.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    return fastest


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(step: Step, learner: Learner, state: Any, rows: Rows) -> Any:
    return _batchable(step, shared(learner))(learner, state, rows)


def _zero(a: Any) -> Any:
    return jnp.zeros(a.shape, a.dtype) if is_float(a) else np.zeros(a.shape, jax.dtypes.float0)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _derivative(step: Step, primals: Any, tangents: Any) -> Any:
    leaves, tree = jax.tree.flatten(primals)
    zero = jax.custom_derivatives.SymbolicZero
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, zero)}
    learner, state, rows = primals
    if not _in_blocks(step, learner, state, rows, tangent.MIN_DIM):

        def function(changed: dict[int, Array]) -> Any:
            arguments = jax.tree.unflatten(
                tree, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return plain(step, shared(learner), *arguments)

        return jax.jvp(function, ({i: leaves[i] for i in moving},), (moving,))

    dlearner, dstate, drows = jax.tree.unflatten(
        tree, [moving[i] if i in moving else _zero(a) for i, a in enumerate(leaves)]
    )
    recording = tangent.recording_step, shared(learner)
    last, kept = shortcut(_batchable(*recording), functools.partial(plain, *recording), *primals)

    def one(_: None, first: Any, rows: Rows, last: Any, kept: Any, dfirst: Any, drows: Rows) -> Any:
        return tangent.push_forward(
            learner.family, first, rows, last, kept, (dlearner.family, dfirst, drows)
        )

    dlast, dlogits = _each_trial(one, None, (), state, rows, last, kept, dstate, drows)
    return (last, kept[:1]), (dlast, (dlogits,))


def traced(step: Step, learner: Learner, state: Any, rows: Rows) -> Any:
    """The fastest path for use under the caller's own transformations."""
    # A traced value that hides in a closure would escape the custom rules.
    if is_traced(jax.make_jaxpr(step)(learner, example(state), example(rows, 2)).consts):
        return plain(step, shared(learner), learner, state, rows)
    return _differentiable(step, learner, state, rows)
