"""Tangents as a loop that has a loop of its own for reverse mode, so that both take fast paths.

JAX would transpose the loop itself, and the result would be on the plain path. So the two are the
sides of one primitive, which is linear in the tangents.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ekf_jax.core.loops import Scan, TangentLoop
from ekf_jax.core.tangents import partial_jvp
from ekf_jax.core.varying import varying_axes, varying_like, varying_over
from ekf_jax.executor.task import example, zeros
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.tracing import setting

T = TypeVar("T")


def with_symbolic_zeros(tangents: Sequence[Any]) -> list[Any]:
    """A primitive's tangents, with their zeros in the type that `jax.custom_jvp` uses."""
    return [SymbolicZero(a.aval) if isinstance(a, ad.Zero) else a for a in tangents]


def marked(shape: Any, axes: Iterable[str]) -> Any:
    """The type of an array that differs along these axes of the caller's `shard_map`."""
    return shape.update(manual_axis_type=shape.manual_axis_type.update(varying=frozenset(axes)))


def lowered(function: Callable[..., list[Array]], context: Any, values: Sequence[Any]) -> Any:
    """A primitive's code for the compiler. Fast loops are built without those marks."""
    ins, outs = ([marked(a, ()) for a in avals] for avals in (context.avals_in, context.avals_out))
    context = context.replace(avals_in=ins, avals_out=outs)
    return mlir.lower_fun(function, multiple_results=True)(context, *values)


@dataclasses.dataclass(frozen=True)  # JAX refers to it weakly, which a tuple does not allow.
class _LinearMap:
    """The primitive's parameter. Its first `fixed` arguments are those in which it is not linear.

    Both functions take the list of those, and a list of tangents or cotangents.
    """

    forward: Callable[[list[Array], list[Array]], list[Array]]
    transposed: Callable[[list[Array], list[Array]], list[Array]]
    fixed: int
    results: tuple[Any, ...]  # Their types.

    def __call__(self, *leaves: Array) -> list[Array]:
        return self.forward([*leaves[: self.fixed]], [*leaves[self.fixed :]])


def _derivative(
    primals: list[Array], tangents: list[Any], *, linear_map: _LinearMap
) -> tuple[Any, Any]:
    return partial_jvp(linear_map.__call__, primals, with_symbolic_zeros(tangents))


def _transposed(cotangents: list[Any], *leaves: Any, linear_map: _LinearMap) -> list[Array | None]:
    pulled = linear_map.transposed(
        [*leaves[: linear_map.fixed]], [*map(ad.instantiate_zeros, cotangents)]
    )
    pairs = zip(leaves[linear_map.fixed :], pulled, strict=True)
    return [None] * linear_map.fixed + [
        a if ad.is_undefined_primal(leaf) else None for leaf, a in pairs
    ]


def _batched(
    batch: Any, leaves: list[Array], axes: list[int | None], *, linear_map: _LinearMap
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return _primitive.bind(*leaves, linear_map=linear_map), [None] * len(linear_map.results)
    forward, transposed = (
        jax.vmap(function, (list(axes[: linear_map.fixed]), 0), axis_size=batch.size)
        for function in (linear_map.forward, linear_map.transposed)
    )
    tangents = [
        jnp.broadcast_to(a, (batch.size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(leaves[linear_map.fixed :], axes[linear_map.fixed :], strict=True)
    ]
    results = tuple(core.unmapped_aval(batch.size, 0, a) for a in linear_map.results)
    mapped = _LinearMap(forward, transposed, linear_map.fixed, results)
    return _primitive.bind(*leaves[: linear_map.fixed], *tangents, linear_map=mapped), [0] * len(
        results
    )


_primitive = core.Primitive("linear_scan")
_primitive.multiple_results = True
_primitive.def_impl(lambda *leaves, linear_map: linear_map(*leaves))
_primitive.def_abstract_eval(lambda *_, linear_map: linear_map.results)
ad.primitive_jvps[_primitive] = _derivative
ad.primitive_transposes[_primitive] = _transposed
batching.fancy_primitive_batchers[_primitive] = _batched
mlir.register_lowering(
    _primitive, lambda context, *values, linear_map: lowered(linear_map, context, values)
)


def _forward(scan: Scan, loop: TangentLoop, rows: Any, dcarry: Any, drows: Any) -> Any:
    def step(_: None, carry: tuple[Any, Any], row: tuple[Any, Any]) -> tuple[Any, Any]:
        dcarry, output = loop.tangent(carry[0], row[0], carry[1], row[1])
        return (loop.moved(carry[0], row[0], 1), dcarry), output

    (_, dcarry), outputs = scan(step, None, (loop.first, dcarry), (rows, drows))
    return dcarry, outputs


def _backward(scan: Scan, loop: TangentLoop, rows: Any, drow: Any, cotangents: Any) -> Any:
    """The transpose of `_forward`. `drow` has the shapes of one row's tangents."""

    def step(_: None, carry: tuple[Any, Any], row: tuple[Any, Any]) -> tuple[Any, Any]:
        state = loop.moved(carry[0], row[0], -1)
        tangent = functools.partial(loop.tangent, state, row[0])
        pull = jax.linear_transpose(tangent, carry[1], varying_like(carry, zeros(drow)))
        earlier, of_row = pull((carry[1], row[1]))
        return (state, earlier), of_row

    def flipped(tree: T) -> T:
        return jax.tree.map(lambda a: a[::-1], tree)

    backwards = flipped((rows, cotangents[1]))
    (_, first), of_rows = scan(step, None, (loop.last, cotangents[0]), backwards)
    return first, flipped(of_rows)


def linear_scan(
    scan: Scan, loop: TangentLoop, rows: Any, tangents: tuple[Any, Any], outputs: Any
) -> tuple[Any, Any]:
    """The last `dcarry` and the outputs, for one trial.

    Args:
        tangents: The first `dcarry`, and each row's `drow`.
        outputs: Arrays in the shapes of the outputs.
    """
    functions, ends = loop[:2], loop[2:]
    axes, x64 = varying_axes((ends, rows, tangents)), setting("enable_x64")
    fixed, given = jax.tree.flatten(varying_over(axes, (ends, rows)))
    linear, taken = jax.tree.flatten(varying_over(axes, tangents))
    like, made = jax.tree.flatten((tangents[0], outputs))
    drow = example(tangents[1])

    @full_precision
    def side(is_forward: bool, fixed: list[Array], linear: list[Array]) -> list[Array]:
        ends, rows = jax.tree.unflatten(given, fixed)
        rebuilt = TangentLoop(*functions, *ends)
        with jax.enable_x64(x64):  # It is called later, when JAX transposes or compiles.
            if is_forward:
                found = _forward(scan, rebuilt, rows, *jax.tree.unflatten(taken, linear))
            else:
                found = _backward(scan, rebuilt, rows, drow, jax.tree.unflatten(made, linear))
        return jax.tree.leaves(found)

    results = tuple(marked(jax.typeof(a).update(weak_type=False), axes) for a in like)
    linear_map = _LinearMap(
        functools.partial(side, True), functools.partial(side, False), len(fixed), results
    )
    return jax.tree.unflatten(made, _primitive.bind(*fixed, *linear, linear_map=linear_map))
