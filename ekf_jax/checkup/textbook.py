"""The baselines: the paper's algorithms as printed, under `jit`, `vmap` and `scan`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ekf_jax import executor


def shrink(P: Array, x: Array, theta: Array) -> Array:
    p, u = jax.nn.sigmoid(theta @ x), P @ x
    return P - jnp.outer(u, u) * (p * (1 - p) / (1 + p * (1 - p) * (x @ u)))


def moved(theta: Array, P: Array, x: Array, label: Array) -> Array:
    return theta + P @ x * label * jax.nn.sigmoid(-label * (theta @ x))


def _filter(
    X: Array, y: Array, covariance: Callable[..., Array], variance: Array | float = 1
) -> Array:
    def step(state: Any, row: Any) -> Any:
        (theta, P), (t, x, label) = state, row
        logit, P = theta @ x, covariance(t, P, x, theta)
        return (moved(theta, P, x, label), P), logit

    start = jnp.zeros_like(X[0]), variance * jnp.eye(X.shape[1], dtype=X.dtype)
    return lax.scan(step, start, (jnp.arange(len(X)), X, y))[1]


def ekf(X: Array, y: Array, variance: Array | float = 1) -> Array:
    """The logits of Algorithm 2."""
    return _filter(X, y, lambda t, P, x, theta: shrink(P, x, theta), variance)


def total_loss(variance: Array | float, X: Array, y: Array) -> Array:
    """The total loss of Algorithm 2 under this prior variance, over all the trials."""
    return jax.nn.softplus(-y * jax.vmap(ekf, (0, 0, None))(X, y, variance)).sum()


def sos(X: Array, y: Array) -> Array:
    """The logits of Algorithm 1, with its Sherman-Morrison loop."""

    def rebuild(t: Array, P: Array, x: Array, theta: Array) -> Array:
        return lax.fori_loop(
            0, t + 1, lambda u, P: shrink(P, X[u], theta), jnp.eye(len(P), dtype=P.dtype)
        )

    return _filter(X, y, rebuild)


def layer(keys: Array, values: Array, queries: Array, gates: Array) -> Array:
    """The answers of a Kalman filter whose outputs share P, with a gate and a query at each row."""
    identity = jnp.eye(keys.shape[1], dtype=keys.dtype)

    def step(state: Any, row: Any) -> Any:
        (theta, P), (x, value, query, gate) = state, row
        theta, P = gate * theta, gate**2 * P + (1 - gate**2) * identity
        u = P @ x
        gain = u / (1 + x @ u)
        theta += jnp.outer(value - theta @ x, gain)
        return (theta, P - jnp.outer(u, gain)), theta @ query

    start = jnp.zeros((values.shape[1], keys.shape[1]), keys.dtype), identity
    return lax.scan(step, start, (keys, values, queries, gates))[1]


def trial(theta: ArrayLike, steps: int, key: Array) -> Array:
    """The expected regret of one trial on x = (1, uniforms)."""
    theta, (features, labels) = jnp.asarray(theta), jax.random.split(key)
    X = jax.random.uniform(features, (steps, len(theta)), theta.dtype).at[:, 0].set(1)
    truth = X @ theta
    z = ekf(
        X, jnp.where(jax.random.bernoulli(labels, jax.nn.sigmoid(truth)), 1, -1).astype(X.dtype)
    )
    return (jax.nn.softplus(z) - jax.nn.softplus(truth) - jax.nn.sigmoid(truth) * (z - truth)).sum()


@functools.cache
def over_trials(function: Callable[..., Any], trials: int) -> Callable[..., Any]:
    """Make `jit(vmap(function))`, on all devices if they divide the trials."""
    mapped, devices = jax.vmap(function), jax.local_devices()
    if trials % len(devices):
        return jax.jit(mapped)
    divided = executor.Split.among(devices).divide(
        lambda _, batched: mapped(*jax.tree.leaves(batched))
    )
    return jax.jit(lambda *arguments: divided(None, arguments))
