"""Operations that a kernel takes as the simpler ones of which JAX itself makes them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.random import threefry_prng_impl

from ekf_jax.core.keys import as_key
from ekf_jax.executor.jaxpr.rewrite import shapes
from ekf_jax.numerics.noise import threefry


def written_out(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """A function that does the same as the equation; None if there is none here."""
    params, words = eqn.params, jax.random.key_data
    match eqn.primitive.name:
        case "random_bits":
            size = params["bit_width"], params["shape"]
            return _mapped(eqn, lambda key: threefry_prng_impl.random_bits(words(key), *size))
        case "random_split":
            shape = params["shape"]
            return _mapped(eqn, lambda key: as_key(threefry_prng_impl.split(words(key), shape)))
        case "random_fold_in":
            return _mapped(eqn, lambda key, n: as_key(threefry_prng_impl.fold_in(words(key), n)))
        case "threefry2x32":
            return _threefry
        case "iota_2x32_shape":
            counts = np.arange(np.prod(params["shape"]), dtype=np.uint32).reshape(params["shape"])
            return lambda: (0 * counts, counts)
        case "erf_inv":
            # Its last digits differ between releases, and decide the Gaussian rows of a key.
            from jax._src.pallas.utils import erf_inv_lowering_helper

            return erf_inv_lowering_helper
        case "polynomial":
            return lambda x, *terms: functools.reduce(lambda p, c: p * x + c, terms[::-1])
        case "fmuladd":
            return lambda a, b, c: a * b + c
    return None


def _threefry(*words: Array) -> tuple[Array, Array]:
    high, low, *counters = jnp.broadcast_arrays(*words)
    return threefry(jnp.stack([high, low]), *counters)


def _mapped(eqn: core.JaxprEqn, function: Callable[..., Array]) -> Callable[..., Array]:
    """Map a function of one key over the equation's array of keys."""
    shape = np.broadcast_shapes(*(a.shape for a in shapes(eqn)))
    mapped = functools.reduce(lambda inner, _: jax.vmap(inner), shape, function)
    return lambda *arrays: mapped(*(jnp.broadcast_to(a, shape) for a in arrays))
