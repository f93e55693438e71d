"""A fixed buffer of past rows, and sums over it that read only the part in use."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core.pytree import node, static
from ekf_jax.numerics.arithmetic import precise_jvp
from ekf_jax.numerics.families import sigmoids
from ekf_jax.numerics.family import Family

Parameters = TypeVar("Parameters")
Total = TypeVar("Total")

# Rows in a block.
_BLOCK = 512
# A CPU reads this many rows at a time, which then stay in its first cache.
_IN_CACHE = 256
# A GPU reads this many blocks at a time, since each turn of a loop makes the host wait for it.
_AT_ONCE = 16


def _layout(horizon: int) -> tuple[int, int]:
    """The number of blocks that hold this many rows, and their width."""
    width = min(horizon, _BLOCK)
    return -(-horizon // width), width


@node
class Block:
    """Some of a history's rows, along the last axis, where they fill the vector registers."""

    features: Array  # (dim, rows)
    targets: Array
    weights: Array


@node
class History:
    """A buffer of up to `horizon` weighted rows, in blocks.

    `count` goes on rising when it is full.
    """

    blocks: Block
    count: Array
    horizon: int = static()

    @classmethod
    def empty(cls, dim: int, horizon: int | None, family: Family, dtype: DTypeLike) -> "History":
        if horizon is None:
            raise ValueError("this learner keeps its rows: call init(dim, horizon=the most rows)")
        if jax.export.is_symbolic_dim(horizon):
            raise ValueError("this learner keeps its rows: with symbolic steps, pass horizon=")
        count, width = _layout(horizon)
        shapes = (dim,), family.shape, ()
        blocks = Block(*(jnp.zeros((count, *s, width), dtype) for s in shapes))
        return cls(blocks, jnp.int32(0), horizon)

    @classmethod
    def of(cls, X: Array, targets: Array, weights: Array, block: int = _BLOCK) -> "History":
        """A full buffer, from rows along the first axis."""
        count = len(X)
        width = min(count, block)

        def in_blocks(a: Array) -> Array:
            a = jnp.concatenate([a, jnp.zeros((-count % width, *a.shape[1:]), a.dtype)])
            return jnp.moveaxis(a.reshape(-1, width, *a.shape[1:]), 1, -1)

        return cls(Block(*map(in_blocks, (X, targets, weights))), jnp.int32(count), count)

    def in_blocks_of(self, block: int) -> "History":
        """The buffer in blocks of another length.

        Smaller ones waste less on a sum over few rows.
        """

        def rows(a: Array) -> Array:
            return lax.collapse(jnp.moveaxis(a, -1, 1), 0, 2)[: self.horizon]

        X, targets, weights = map(rows, jax.tree.leaves(self.blocks))
        whole = History.of(X, targets, weights, block)
        return dataclasses.replace(whole, count=self.count)

    def cut_to(self, horizon: int) -> "History":
        """The buffer as `empty` would have made it for a smaller horizon. It is cut on the host."""
        count, width = _layout(horizon)
        kept = (*[slice(None)] * self.count.ndim, slice(count), ..., slice(width))
        blocks = jax.tree.map(lambda a: jax.device_put(jax.device_get(a)[kept]), self.blocks)
        return History(blocks, self.count, horizon)

    @property
    def overflowed(self) -> Array:
        return self.count > self.horizon

    def append(self, x: Array, target: Array, weight: Array) -> "History":
        """Store a row. One of weight 0 takes no room, and one past the horizon is not stored."""
        wanted = weight != 0
        block, column = jnp.divmod(self.count, self.blocks.weights.shape[-1])

        def write(buffer: Array, value: Array) -> Array:
            start = (block, *[jnp.int32(0)] * value.ndim, column)
            old = lax.dynamic_slice(buffer, start, (1, *value.shape, 1))
            new = jnp.where(wanted & (self.count < self.horizon), value[None, ..., None], old)
            return lax.dynamic_update_slice(buffer, new, start)

        blocks = jax.tree.map(write, self.blocks, Block(x, target, weight))
        return dataclasses.replace(self, blocks=blocks, count=self.count + wanted.astype(jnp.int32))

    def total(
        self,
        term: Callable[[Parameters, Block], Total],
        parameters: Parameters,
        rows: Array | None = None,
    ) -> Total:
        """Σ term(parameters, block) over the first `rows` rows, by default all of them."""
        rows = jnp.minimum(self.count if rows is None else rows, self.horizon)
        return _total(term, parameters, self.blocks, rows)


def _block_term(
    term: Callable[[Parameters, Block], Total], parameters: Parameters, block: Block, rows: Array
) -> Total:
    used = jnp.arange(block.weights.size, dtype=jnp.int32) < rows
    return term(parameters, dataclasses.replace(block, weights=jnp.where(used, block.weights, 0)))


def _in_turn(part: Callable[[Array], Total], count: Array) -> Total:
    """Σ part(i), over i < count."""
    part = jax.jit(part)  # So that it is traced only once.

    def add(index: Array, total: Total) -> Total:
        return jax.tree.map(operator.add, total, part(index))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, count))
    return lax.fori_loop(jnp.int32(0), count, add, zeros)


def _block_by_block(
    term: Callable[[Parameters, Block], Total], parameters: Parameters, blocks: Block, rows: Array
) -> Total:
    whole = blocks.weights.shape[-1]
    width = _IN_CACHE if whole % _IN_CACHE == 0 else whole

    def part(index: Array) -> Total:
        block, column = jnp.divmod(index * width, whole)

        def cut(a: Array) -> Array:
            corner = (block, *[jnp.int32(0)] * (a.ndim - 2), column)
            return lax.dynamic_slice(a, corner, (1, *a.shape[1:-1], width))[0]

        return _block_term(term, parameters, jax.tree.map(cut, blocks), rows - index * width)

    return _in_turn(part, -(-rows // width))


def _all_at_once(
    term: Callable[[Parameters, Block], Total],
    parameters: Parameters,
    blocks: Block,
    rows: Array,
    skipped: Array | int = 0,
) -> Total:
    """Sum the term over all the blocks side by side, but for the first `skipped`."""
    count, width = blocks.weights.shape
    index = jnp.arange(count, dtype=jnp.int32)
    remaining = jnp.where(index < skipped, 0, rows - width * index)
    each = jax.vmap(functools.partial(_block_term, term, parameters))(blocks, remaining)
    return jax.tree.map(lambda a: a.sum(0), each)


def _many_at_a_time(
    term: Callable[[Parameters, Block], Total], parameters: Parameters, blocks: Block, rows: Array
) -> Total:
    count, width = blocks.weights.shape
    if count <= _AT_ONCE:
        return _all_at_once(term, parameters, blocks, rows)

    def part(index: Array) -> Total:
        first = jnp.minimum(index * _AT_ONCE, count - _AT_ONCE)  # The last turn may overlap.
        some_blocks = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, _AT_ONCE), blocks)
        return _all_at_once(
            term, parameters, some_blocks, rows - first * width, index * _AT_ONCE - first
        )

    return _in_turn(part, -(-rows // (width * _AT_ONCE)))


@functools.partial(precise_jvp, nondiff_argnums=(0,))
def _total(
    term: Callable[[Parameters, Block], Total], parameters: Parameters, blocks: Block, rows: Array
) -> Total:
    cpu, other = (functools.partial(way, term) for way in (_block_by_block, _many_at_a_time))
    return lax.platform_dependent(parameters, blocks, rows, cpu=cpu, default=other)


@_total.defjvp
def _total_jvp(term: Callable[[Any, Block], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiate the sum over the whole buffer: a loop of unknown length has no reverse mode."""
    whole = functools.partial(_all_at_once, term, rows=primals[2])
    return jax.jvp(whole, primals[:2], tangents[:2])


def _logits(theta: Array, rows: Block) -> Array:
    return (theta @ rows.features).T


def loss_term(parameters: tuple[Family, Array], rows: Block) -> Array:
    family, theta = parameters
    return rows.weights @ family.loss(_logits(theta, rows), rows.targets.T)


def excess_term(parameters: tuple[Family, Array, Array], rows: Block) -> Array:
    """The loss of one θ less that of another."""
    family, theta, other = parameters
    excess = family.excess(_logits(theta, rows), _logits(other, rows), rows.targets.T)
    # Mapped over many θ, a product with the weights is up to four times slower than this sum.
    return (rows.weights * excess).sum()


def mirrored_excess_term(parameters: tuple[Array, Array], rows: Block) -> Array:
    """The logistic loss of θ + δ, and then of θ - δ, less that of θ, for each column δ.

    A pair takes one exponential for each row, in float32, and one logarithm for the whole block.
    The result is not finite if a number leaves the range of floats, or if a weight is
    neither 1 nor negligible.
    """
    theta, moves = parameters
    is_plain = (rows.weights == 1) | (rows.weights <= jnp.finfo(theta.dtype).tiny)
    X = rows.features.T * jnp.where(is_plain, jnp.round(rows.weights), jnp.nan)[:, None]
    p, q = (a[:, None] for a in sigmoids(X @ theta))
    # With the zeros, X is stored by rows. It is slower to multiply it as a transpose.
    u = (jnp.pad(X, ((0, 0), (0, 1))) @ jnp.pad(moves, ((0, 1), (0, 0)))).astype(jnp.float32)
    growth = jnp.exp(jnp.where(u > -80, u, jnp.nan)).astype(X.dtype)
    # ln(1 + exp(z + u)) - ln(1 + exp(z)) = ln(q + p exp(u)), and for -u it is ln(p + q exp(u)) - u.
    plus = jnp.log((q + p * growth).prod(0)) - rows.targets @ X @ moves
    minus = jnp.log((p + q * growth).prod(0)) - (1 - rows.targets) @ X @ moves
    return jnp.concatenate([plus, minus])


def gradient_term(parameters: tuple[Family, Array], rows: Block) -> Array:
    family, theta = parameters
    residual = family.residual(_logits(theta, rows), rows.targets.T)
    return -jnp.inner(residual.T * jnp.broadcast_to(rows.weights, residual.T.shape), rows.features)


def hessian_term(parameters: tuple[Family, Array], rows: Block) -> Array:
    family, theta = parameters
    return family.hessian(_logits(theta, rows), rows.features, rows.weights)


def hessian_times_term(parameters: tuple[Family, Array, Array], rows: Block) -> Array:
    """The Hessian at θ times a vector, for a family with one logit."""
    family, theta, vector = parameters
    curvatures = rows.weights * family.curvature(_logits(theta, rows))
    return rows.features @ (curvatures * _logits(vector, rows))


def squares_term(_: None, rows: Block) -> tuple[Array, Array]:
    """A block's weighted sum of squares for each column, and its total weight."""
    return rows.features**2 @ rows.weights, rows.weights.sum()
