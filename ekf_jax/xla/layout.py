"""Loops over the steps of many trials, in the memory layout that suits the work.

Callers write a step for one trial and hold trials on the first axis. `varying` is a tuple with
a flag for each leaf of the step's parameters: whether that leaf, too, has a trial axis.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.pytree import size
from ekf_jax.xla.kernel import cached_slice, fused_loop, plain_loop
from ekf_jax.xla.lanes import in_lanes
from ekf_jax.xla.linalg import small_in_line
from ekf_jax.xla.operations import fuses_as_it_is, fuses_in_lanes, longest_sum
from ekf_jax.xla.rewrite import call_rewritten, rewrite

Step = Callable[[Any, Any, Any], tuple[Any, Any]]  # (parameters, carry, row) -> (carry, output)

# LLVM unrolls loops of up to 32 lanes instead of vectorising them.
_WIDTHS = (64, 56, 48, 40)
# The most numbers in a trial's carry for which a tile of lanes stays in cache.
_MAX_LANE_CARRY = 2200
_MIN_LANE_TRIALS = 12
# Below this length of products, one trial alone leaves the processor waiting for results.
_SHORT = 4
# For one trial, unrolled products of these lengths beat XLA's own.
_UNROLLED = range(16, 48)
# Numbers in the chunk of stored rows that is transposed into lanes at a time.
_CHUNK = 2**15


class Layout(NamedTuple):
    """How trials share the processor.

    "lanes": `width` trials at a time, on the last axis.
    "serial": one trial at a time, so that a `cond` or a short history really saves work.
    "vmap": all at once, with no hint. This is the plain path, and the one for GPUs.

    If `fused`, the loop is compiled as one function.
    """

    kind: Literal["lanes", "serial", "vmap"]
    width: int = 1
    fused: bool = False


PLAIN = Layout("vmap")


def cpu_layout(
    step: Step, parameters: Any, carry: Any, row: Any, trials: int, *, history: bool
) -> Layout:
    """The layout for `trials` trials on one core; the other arguments are those of one trial."""
    closed = jax.make_jaxpr(step)(parameters, carry, row)

    def lanes(width: int) -> Layout:
        return Layout("lanes", width, fuses_in_lanes(closed, width))

    small = size(carry) <= _MAX_LANE_CARRY and not history
    if small and trials >= _MIN_LANE_TRIALS:
        return lanes(min(_WIDTHS, key=lambda width: -(-trials // width) * (width + 4)))
    if small and trials > 1 and longest_sum(closed) < _SHORT and lanes(trials).fused:
        return lanes(trials)
    serial = Layout("serial", 1, fuses_as_it_is(rewrite(small_in_line, closed)))
    if not history and lanes(1).fused and (longest_sum(closed) in _UNROLLED or not serial.fused):
        return lanes(1)
    return PLAIN if small and trials > 1 and not serial.fused else serial


def map_varying(function: Callable[[Any], Any], parameters: Any, varying: tuple[bool, ...]) -> Any:
    """Apply a function to the leaves that have a trial axis."""
    leaves, tree = jax.tree.flatten(parameters)
    return jax.tree.unflatten(
        tree, [function(a) if flag else a for a, flag in zip(leaves, varying, strict=True)]
    )


def vmap_trials(
    function: Callable[..., Any],
    parameters: Any,
    varying: tuple[bool, ...],
    *batched: Any,
    axis: int = 0,
) -> Any:
    leaves, tree = jax.tree.flatten(parameters)
    axes = [axis if flag else None for flag in varying]
    mapped = jax.vmap(
        lambda leaves, rest: function(jax.tree.unflatten(tree, leaves), *rest), (axes, axis), axis
    )
    return mapped(leaves, batched)


def example(tree: Any, axes: int = 1) -> Any:
    """The shapes of a tree without its first axes."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[axes:], a.dtype), tree)


class _Tile(NamedTuple):
    """`width` trials from `first` on, as the loop's body sees them."""

    layout: Layout
    first: Any
    total: int

    def enter(self, a: Array) -> Array:
        return self.arrange(lax.dynamic_slice_in_dim(a, self.first, self.taken))

    @property
    def taken(self) -> int:
        return min(self.layout.width, self.total)

    def arrange(self, a: Array) -> Array:
        if self.layout.kind == "serial":
            return a[0]
        spare = [(0, self.layout.width - len(a), 0)] + [(0, 0, 0)] * (a.ndim - 1)
        return jnp.moveaxis(lax.pad(a, jnp.zeros((), a.dtype), spare), 0, -1)

    def leave(self, a: Array) -> Array:
        return a[None] if self.layout.kind == "serial" else jnp.moveaxis(a, -1, 0)[: self.taken]

    def write(self, results: Any, tree: Any, *start: Array) -> Any:
        return jax.tree.map(
            lambda whole, a: _put(whole, self.leave(a), self.first, *start), results, tree
        )


def _for_tiles(layout: Layout, trials: int, work: Callable[[_Tile, Any], Any], results: Any) -> Any:
    """The last tile overlaps the one before it, so that no input is copied to pad it."""
    if trials <= layout.width:
        return work(_Tile(layout, jnp.int32(0), trials), results)

    def body(index: Array, results: Any) -> Any:
        first = jnp.minimum(index * layout.width, trials - layout.width)
        return work(_Tile(layout, first, trials), results)

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-trials // layout.width)), body, results)


def _tile_step(
    layout: Layout,
    step: Step,
    parameters: Any,
    varying: tuple[bool, ...],
    carry: Any,
    row: Any,
    *,
    shared_row: bool,
) -> Step:
    if layout.kind == "serial":
        return functools.partial(call_rewritten, small_in_line, step)
    examples = map_varying(example, parameters, varying), example(carry), row
    flags = (jax.tree.unflatten(jax.tree.structure(parameters), varying), True, not shared_row)
    return in_lanes(step, examples, flags, layout.width)


def _zeros(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda a: jnp.zeros((*leading, *a.shape), a.dtype), shapes)


def _put(whole: Array, part: Array, *start: Array) -> Array:
    return lax.dynamic_update_slice(
        whole, part, (*start, *[jnp.int32(0)] * (part.ndim - len(start)))
    )


def loop(
    layout: Layout,
    step: Step,
    snapshot: Callable[[Any, Any, Array], Any],
    parameters: Any,
    varying: tuple[bool, ...],
    carry: Any,
    stops: Array,
    count: Array,
) -> tuple[Any, Any]:
    """Take the steps from stops[0] to stops[count], and a `snapshot` at each stop on the way.

    A step's row is its number. The snapshots have shape (trials, len(stops) - 1, ...).
    """
    repeat = fused_loop if layout.fused else plain_loop
    shapes = jax.eval_shape(
        snapshot, map_varying(example, parameters, varying), example(carry), stops[0]
    )
    trials = len(jax.tree.leaves(carry)[0])
    blank = _zeros(shapes, trials, len(stops) - 1)

    def legs(step: Step, snapshot: Any, parameters: Any, carry: Any, shots: Any) -> tuple[Any, Any]:
        def leg(i: Array, inner: tuple[Any, Any]) -> tuple[Any, Any]:
            carry = repeat(
                stops[i], stops[i + 1], lambda p, t, c: step(p, c, t)[0], parameters, inner[0]
            )
            shot = snapshot(parameters, carry, stops[i + 1])
            return carry, jax.tree.map(lambda whole, a: _put(whole, a[None], i), inner[1], shot)

        return lax.fori_loop(jnp.int32(0), count, leg, (carry, shots))

    if layout.kind == "vmap":
        return vmap_trials(
            functools.partial(legs, step, snapshot), parameters, varying, carry, blank
        )
    tile_step = _tile_step(layout, step, parameters, varying, carry, stops[0], shared_row=True)

    def tile_snapshot(parameters: Any, carry: Any, stop: Array) -> Any:
        if layout.kind == "serial":
            return snapshot(parameters, carry, stop)
        return vmap_trials(lambda p, c: snapshot(p, c, stop), parameters, varying, carry, axis=-1)

    def work(tile: _Tile, results: Any) -> Any:
        fixed = map_varying(tile.enter, parameters, varying)
        return tile.write(
            results,
            legs(tile_step, tile_snapshot, fixed, *jax.tree.map(tile.enter, (carry, blank))),
        )

    return _for_tiles(layout, trials, work, (carry, blank))


def scan(
    layout: Layout,
    step: Step,
    parameters: Any,
    varying: tuple[bool, ...],
    carry: Any,
    rows: Any,
    offset: Array,
) -> tuple[Any, Any]:
    """`lax.scan` over rows of shape (all trials, steps, ...), for the carry's trials.

    Those start at `offset` in the rows. The layout must not be "vmap".
    """
    trials, steps = len(jax.tree.leaves(carry)[0]), jax.tree.leaves(rows)[0].shape[1]
    row = example(rows, 2)
    tile_step = _tile_step(layout, step, parameters, varying, carry, row, shared_row=False)
    output = jax.eval_shape(step, map_varying(example, parameters, varying), example(carry), row)[1]
    repeat = fused_loop if layout.fused else plain_loop
    chunk = min(steps, max(_CHUNK // (layout.width * size((row, output))), 1))
    chunks = -(-steps // chunk)

    def body(fixed: Any, index: Array, inner: Any) -> Any:
        (parameters, rows), (state, outputs) = fixed, inner
        row = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), rows)
        state, output = tile_step(parameters, state, row)
        return state, jax.tree.map(lambda whole, a: _put(whole, a[None], index), outputs, output)

    def work(tile: _Tile, results: Any) -> Any:
        fixed = map_varying(tile.enter, parameters, varying)

        def one_chunk(index: Array, outer: Any) -> Any:
            # The short chunk goes first: the next one overwrites its unused outputs.
            state, outputs = outer
            stop = steps - (chunks - 1 - index) * chunk
            start = jnp.maximum(stop - chunk, 0)

            def cut(a: Array) -> Array:
                corner = (offset + tile.first, start, *[jnp.int32(0)] * (a.ndim - 2))
                return tile.arrange(cached_slice(a, corner, (tile.taken, chunk, *a.shape[2:])))

            blank = jax.tree.map(tile.arrange, _zeros(output, tile.taken, chunk))
            state, filled = repeat(
                0, stop - start, body, (fixed, jax.tree.map(cut, rows)), (state, blank)
            )
            return state, tile.write(outputs, filled, start)

        begin = jax.tree.map(tile.enter, carry), results[1]
        state, outputs = lax.fori_loop(jnp.int32(0), jnp.int32(chunks), one_chunk, begin)
        return tile.write(results[0], state), outputs

    return _for_tiles(layout, trials, work, (carry, _zeros(output, trials, steps)))
