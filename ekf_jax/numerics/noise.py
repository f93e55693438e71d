"""Counter-based random numbers: a function of the trial's key and the step, and nothing else."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.keys import as_key
from ekf_jax.core.pytree import Numbers, node

Key = int | np.integer | Numbers

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Counters that no uniform uses, from which keys are made: `Noise.key`, and those of a sampler of
# features, of a θ* that is drawn, and of a learner.
_ROW_KEY, FEATURES_KEY, THETA_KEY, LEARNER_KEY = (2**32 - n for n in (1, 2, 3, 4))


@jax.jit  # Its hundred operations are then traced once, and not at each use.
def threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32, as in `jax.random`, with its 20 rounds unrolled into one vector loop."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for i in range(5):
        for r in _ROTATIONS[i % 2]:
            a = a + b
            b = ((b << r) | (b >> (32 - r))) ^ a
        a, b = a + keys[(i + 1) % 3], b + (keys[(i + 2) % 3] + np.uint32(i + 1))
    return a, b


def derived_seed(seed: Array, first: Array | int, second: Array | int) -> Array:
    """The words of another key. With `first` = 0 it is `fold_in`, but compiles faster."""
    return jnp.stack(threefry(seed, jnp.uint32(first), jnp.uint32(second)))


def _to_uniform(bits: Array, dtype: DTypeLike) -> Array:
    """The midpoints of 2^23 cells of (0, 1), or in float64 of 2^31 cells that refine them."""
    kept = 23 if dtype == jnp.float32 else 31
    return ((bits >> (32 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


def uniform_pairs(key: Array, step: Array, draws: int, dtype: DTypeLike) -> Array:
    """Draw `draws` uniform numbers for a step, packed two to a complex number.

    Threefry gives two words at once. As two real arrays they would be computed apart, and each
    would repeat all of its rounds.
    """
    return pairs_at(key, step, jnp.arange(pairs_for(draws), dtype=jnp.uint32), dtype)


def uniforms(key: Array, step: Array, count: int) -> Array:
    """Draw many uniform numbers in float32, a word each. That vectorises best."""
    counter = jnp.arange(count, dtype=jnp.uint32)
    words, _ = threefry(key, jnp.broadcast_to(step.astype(jnp.uint32), counter.shape), counter)
    return _to_uniform(words, jnp.float32)


def pairs_for(draws: int) -> int:
    return max(1, -(-draws // 2))


@jax.jit(static_argnums=3)  # The executor knows it by its name.
def pairs_at(key: Array, step: Array, counter: Array, dtype: DTypeLike) -> Array:
    a, b = threefry(key, jnp.broadcast_to(step.astype(jnp.uint32), counter.shape), counter)
    return lax.complex(_to_uniform(a, dtype), _to_uniform(b, dtype))


@node
class Noise:
    """What a stream may use to draw one row.

    Attributes:
        uniform: The stream's `draws` independent uniform numbers in (0, 1).
        step: The number of rows drawn before this one.
    """

    uniform: Array
    step: Array
    seed: Array

    @classmethod
    def of(cls, seed: Array, step: Array, draws: int, dtype: DTypeLike) -> "Noise":
        return cls(unpair(uniform_pairs(seed, step, draws, dtype), draws), step, seed)

    @property
    def key(self) -> Array:
        """A key for `jax.random`, independent of `uniform`. Flexible, but slower."""
        return as_key(derived_seed(self.seed, self.step, _ROW_KEY))


@contextlib.contextmanager
def default_draws() -> Iterator[None]:
    """Make `jax.random` draw as by default in this block, so that a key alone decides a trial."""
    with jax.threefry_partitionable(True):
        yield


def seed_of(key: Key) -> Numbers:
    """Two words from a JAX key, or from a whole number as `jax.random.key` would make them."""
    if isinstance(key, int | np.integer):
        return np.array(divmod(checks.count("key", key, 0) % 2**64, 2**32), np.uint32)
    try:
        words = jax.random.key_data(key)
    except (TypeError, ValueError):
        raise TypeError(f"key must be a whole number or a jax.random.key; got {key!r}") from None
    if words.ndim != 1:
        raise ValueError("key must be a single key, from which all the others are derived")
    with default_draws():
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def unpair(pairs: Array, draws: int) -> Array:
    return jnp.concatenate([lax.real(pairs), lax.imag(pairs)])[:draws]


def normal(uniform: Array) -> Array:
    """Standard normal numbers by inversion."""
    return lax.erf_inv(2 * uniform - 1) * 2**0.5
