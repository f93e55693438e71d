"""Learners and streams put together from JAX's operations.

An operation takes a vector v and a memory, and gives a new vector and the changes to the memory.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import ekf_jax as ej

DIM = 5


def algebra(v, memory):
    rounded = jnp.floor(v) + jnp.ceil(v) + jnp.round(v) + jnp.sign(v) + lax.rem(v, 0.7)
    powers = lax.rsqrt(1 + jnp.square(v)) + jnp.sqrt(abs(v)) + (1 + v * v) ** 0.3 + v**3 / 9
    slope = jax.grad(lambda u: (u * jnp.tanh(u) * lax.stop_gradient(u)).sum())(jnp.copy(v))
    parts = lax.complex(v, -v)
    return lax.clamp(-1.0, rounded + powers - slope, 2.0) + jnp.maximum(parts.real, parts.imag), {}


def functions(v, memory):
    u = jnp.tanh(v) / 2
    usual = jnp.sin, jnp.cos, jnp.exp, jnp.exp2, jnp.expm1, jnp.log1p, jax.nn.sigmoid, jax.nn.relu
    return sum(f(u) for f in (*usual, lax.erf, lax.erfc, lax.erf_inv)) - jnp.log(1 + u), {}


def rare_functions(v, memory):
    u = jnp.tanh(v) / 2
    rare = lax.acos, lax.asin, lax.asinh, lax.atan, lax.atanh, lax.cosh, lax.sinh, lax.tan
    two = 2 + u
    more = lax.acosh(two) + lax.atan2(u, two) + lax.cbrt(two) + lax.lgamma(two)
    return sum(f(u) for f in rare) + more + lax.nextafter(two, u) + jax.scipy.special.ndtr(u), {}


def integers(v, memory):
    count = memory["count"] + (v[0] > 0) + (v[1] >= v[2]) * 3
    bits = lax.bitcast_convert_type(count.astype("int32"), "uint32")
    bits = ((bits << 3) ^ (bits >> 1) | ~bits) & 255
    flags = (v < 0) & jnp.isfinite(v) | (v <= -1) | (bits != 7) & (bits == 3)
    return jnp.where(flags, -v, v) + jnp.minimum(count >> 1, 4) / 4, {"count": count}


def shapes(v, memory):
    first, rest = jnp.split(v[::-1], [2])
    rows = jnp.stack([jnp.concatenate([rest, first]), jnp.pad(v[1:], (1, 0)), v * jnp.arange(DIM)])
    return sum(jnp.unstack(rows.T.reshape(3, DIM))) + v[None].squeeze(0), {}


def sums(v, memory):
    M = 0.9 * memory["matrix"] + jnp.outer(v, v) / 10
    reduced = M.sum(0) - M.max(1) + M.min(0) + (M > 0).all(0) + (M > 1).any(1)
    return reduced + (M @ M.T) @ v / 5, {"matrix": M}


def indexing(v, memory):
    count = memory["count"]
    buffer = lax.dynamic_update_index_in_dim(memory["buffer"], v, count % 3, 0)
    picked = buffer[(count + 1) % 3] + v[jnp.argsort(v)] + v[jnp.searchsorted(jnp.sort(v), v[0])]
    picked += jnp.searchsorted(jnp.sort(v), v[1], "right")
    picked = picked.at[v.argmax()].add(1.0).at[v.argmin()].set(v.prod())
    return picked.cumsum(), {"buffer": buffer, "count": count + 1}


def solves(v, memory):
    M = memory["matrix"] @ memory["matrix"].T + jnp.outer(v, v) + jnp.eye(DIM)
    lower = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(M), v, lower=True)
    return lower + jnp.linalg.solve(M, v), {}


def spectra(v, memory):
    M = jnp.outer(v, v) + jnp.eye(DIM)
    values = jnp.linalg.eigvalsh(M) + jnp.linalg.svd(M, compute_uv=False)
    return values + abs(jnp.diagonal(jnp.linalg.qr(M)[1])), {}


def implicit_root(v, memory):
    return lax.custom_root(
        lambda u: jnp.sinh(u) - v, v, lambda *_: jnp.asinh(v), lambda f, b: b / f(jnp.ones(DIM))
    ), {}


def doubling(v, memory):
    """From a bound of 0 this loop would never end."""
    bound = lax.while_loop(lambda b: b <= v @ v, lambda b: 2 * b, memory["bound"])
    return v / bound, {"bound": bound}


def counted_loops(v, memory):
    total = lax.scan(lambda total, a: (total / 2 + a, total), 0.0, v)[1]
    return lax.fori_loop(0, memory["count"] % 3, lambda i, u: u + total, v), {}


@jax.jit
def _nested(v):
    def rare():
        return lax.cond(v[2] > 0, lambda: jnp.outer(v, v) @ v, lambda: jnp.ones(DIM) * v.max())

    return lax.cond(v[1] > 1, rare, lambda: v)


def plain_branches(v, memory):
    """Some trials take the first, all or none the second, and the third has no part of a trial."""
    v = _nested(v) + _nested(v) / 2 + _nested(-v)
    v = lax.cond(memory["count"] % 2 == 0, lambda: v / v.size, lambda: v - v.sum())
    grid = jnp.arange(DIM, dtype=v.dtype)
    return v * lax.cond(grid.sum() > 1, lambda: grid @ grid, grid.max), {}


def branches(v, memory):
    v = lax.cond(v[0] > 0.5, lambda: jnp.sort(v), lambda: -v)
    return lax.switch(memory["count"] % 3, [jnp.sin, jnp.cos, jnp.negative], v), {}


def passing_keys(v, memory):
    key = jax.random.wrap_key_data(jnp.full(2, memory["count"], "uint32"))
    first, second = jax.random.split(jax.random.fold_in(key, (v > 0).sum()))
    shuffled = jax.random.permutation(first, v) + jax.random.poisson(second, 1 + v @ v)
    return shuffled + jax.random.normal(second, (DIM,)) + jax.random.key_data(first)[0] % 2, {}


def kept_key(v, memory):
    key, own = jax.random.split(memory["key"])
    return v + jax.random.normal(own, (DIM,)), {"key": key}


def half_precision(v, memory):
    return v + jnp.sign(v).astype("bfloat16").astype(v.dtype), {}


def fourier(v, memory):
    return jnp.fft.fft(v).real, {}


def callback(v, memory):
    signs = jnp.sign(v).astype("float32")
    return jax.pure_callback(np.negative, signs, signs, vmap_method="expand_dims") * v, {}


ARITHMETIC = (algebra, functions, integers, shapes, sums, plain_branches)
OTHERS = (
    rare_functions,
    indexing,
    solves,
    spectra,
    implicit_root,
    doubling,
    counted_loops,
    branches,
    passing_keys,
)
# Each with a word of the reason for the plain path.
REFUSED = {kept_key: "key<fry>", half_precision: "bfloat16", fourier: "fft", callback: "callback"}


@dataclasses.dataclass(frozen=True)
class Recipe:
    operations: tuple
    ballast: int = 1  # Numbers in the memory that no operation uses.

    def first_memory(self, key):
        memory = {"count": 0, "bound": 1.0, "matrix": jnp.eye(DIM), "buffer": jnp.ones((3, DIM))}
        memory["ballast"] = jnp.ones(self.ballast)
        return memory | ({"key": key} if kept_key in self.operations else {})

    def __call__(self, v, memory):
        for operation in self.operations:
            new, changes = operation(v, memory)
            v, memory = v / 2 + jnp.sin(new), memory | changes
        return v, memory


class Learner(NamedTuple):
    recipe: Recipe
    rate: float = 0.1

    def init(self, dim):
        return jnp.zeros(dim), self.recipe.first_memory(jax.random.key(1))

    def predict(self, state, x):
        return state[0] @ x

    def update(self, state, x, y):
        direction, memory = self.recipe(y * x, state[1])
        return state[0] + self.rate * direction, memory


class Stream(NamedTuple):
    recipe: Recipe
    dim = DIM
    draws = DIM + 1

    def init(self, key):
        return self.recipe.first_memory(key)

    def draw(self, memory, noise):
        x, memory = self.recipe(2 * noise.uniform[1:] - 1, memory)
        return memory, ej.streams.Row(x, noise.uniform[0] < 0.5, 0.5)

    def comparator(self, memory):
        return jnp.zeros(DIM)
