"""The choice between the plain path over stored rows and the fast ones.

The fast paths have no derivatives of their own, and do not batch well: under `jvp` and `grad`
the plain path takes over, and under `vmap` the new axis joins the trials.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.arithmetic import full_precision
from ekf_jax.core.pytree import is_traced
from ekf_jax.drivers import blocked
from ekf_jax.drivers.rows import Rows, frugal_scan, row_step
from ekf_jax.learners.protocol import Learner, histories
from ekf_jax.xla import layout
from ekf_jax.xla.kernel import fused_loop, plain_loop

Varying = tuple[bool, ...]


def _trials(state: Any) -> int:
    return len(jax.tree.leaves(state)[0])


def window(rows: Any, offset: Array, trials: int) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, offset, trials), rows)


@full_precision
def plain(
    varying: Varying, learner: Learner, state: Any, rows: Rows, *, blocks: bool
) -> tuple[Any, Array]:
    """`vmap` of `scan`, for any platform and any derivative. `blocks` allows blocks of rows."""
    trials, steps, dim = rows.X.shape

    def one(learner: Learner, state: Any, rows: Rows) -> tuple[Any, Array]:
        if blocks and blocked.applies(learner, state, dim, steps):
            return blocked.scan(learner, state, rows, plain_loop, trials)
        return frugal_scan(functools.partial(row_step, learner), state, rows, trials)

    if trials > 1:
        return layout.vmap_trials(one, learner, varying, state, rows)
    alone = jax.tree.map(lambda a: a[0], (state, rows))
    return jax.tree.map(
        lambda a: a[None], one(layout.map_varying(lambda a: a[0], learner, varying), *alone)
    )


@full_precision
def on_cpu(
    varying: Varying, learner: Learner, state: Any, rows: Rows, offset: Array
) -> tuple[Any, Array]:
    """The fastest path on one core, for the state's trials, which start at `offset` in the rows."""
    trials, (steps, dim) = _trials(state), rows.X.shape[1:]
    if blocked.applies(learner, state, dim, steps):

        def one(index: Array) -> Any:
            own = layout.map_varying(lambda a: a[index], learner, varying)
            data = jax.tree.map(lambda a: a[offset + index], rows)
            return blocked.scan(own, jax.tree.map(lambda a: a[index], state), data, fused_loop, 1)

        return lax.map(one, jnp.arange(trials, dtype=jnp.int32))
    examples = (
        layout.map_varying(layout.example, learner, varying),
        layout.example(state),
        layout.example(rows, 2),
    )
    chosen = layout.cpu_layout(row_step, *examples, trials, history=bool(histories(state)))
    if chosen == layout.PLAIN:
        return plain(varying, learner, state, window(rows, offset, trials), blocks=False)
    return layout.scan(chosen, row_step, learner, varying, state, rows, offset)


def _batchable(varying: Varying) -> Any:
    """The fastest path for the platform that the program is later compiled for."""

    @jax.custom_batching.custom_vmap
    def fastest(learner: Learner, state: Any, rows: Rows) -> tuple[Any, Array]:
        return lax.platform_dependent(
            learner,
            state,
            rows,
            cpu=lambda *arguments: on_cpu(varying, *arguments, jnp.int32(0)),
            default=functools.partial(plain, varying, blocks=True),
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
        learner = tree.unflatten(
            merge(a, *f) if any(f) else a for a, f in zip(leaves, flags, strict=True)
        )
        out = _batchable(tuple(map(any, flags)))(
            learner, *jax.tree.map(merge, (state, rows), tuple(mapped[1:]))
        )
        out = jax.tree.map(lambda a: a.reshape(count, trials, *a.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    return fastest


def _shared(learner: Learner) -> Varying:
    return (False,) * len(jax.tree.leaves(learner))


@jax.custom_jvp
def _differentiable(learner: Learner, state: Any, rows: Rows) -> tuple[Any, Array]:
    return _batchable(_shared(learner))(learner, state, rows)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _derivative(primals: Any, tangents: Any) -> Any:
    leaves, tree = jax.tree.flatten(primals)
    zero = jax.custom_derivatives.SymbolicZero
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, zero)}

    def function(changed: dict[int, Array]) -> Any:
        arguments = tree.unflatten(changed.get(i, leaf) for i, leaf in enumerate(leaves))
        return plain(_shared(primals[0]), *arguments, blocks=True)

    return jax.jvp(function, ({i: leaves[i] for i in moving},), (moving,))


def traced(learner: Learner, state: Any, rows: Rows, *, fast: bool) -> tuple[Any, Array]:
    """The path for use under the caller's own transformations."""
    one_row = jax.make_jaxpr(row_step)(learner, layout.example(state), layout.example(rows, 2))
    # A traced value that hides in a closure would escape the custom rules.
    if fast and not is_traced(one_row.consts):
        return _differentiable(learner, state, rows)
    return plain(_shared(learner), learner, state, rows, blocks=False)
