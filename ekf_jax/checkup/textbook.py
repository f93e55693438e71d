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


# `step(theta, P, x, label)` gives the next θ and P, and the row's logit.
Step = Callable[..., tuple[Array, Array, Array]]


def rank_one(terms: Callable[..., tuple[Any, Array, Array]]) -> Step:
    """Make a filter's step from a function of z, v and the label that gives w, r and the logit."""

    def step(theta: Array, P: Array, x: Array, label: Array) -> tuple[Array, Array, Array]:
        u = P @ x
        w, r, logit = terms(theta @ x, x @ u, label)
        ratio = 1 / (1 + w * (x @ u))
        return theta + jnp.tensordot(r * ratio, u, 0), P - jnp.outer(u, u * (w * ratio)), logit

    return step


@rank_one
def gaussian_step(z: Array, v: Array, label: Array) -> tuple[Any, Array, Array]:
    return 1, label - z, z


def layer(step: Step, size: int, rows: dict[str, Array]) -> Array:
    """One trial's logits, or its answers if it has queries. P has `size` rows."""

    def one_row(state: tuple[Array, Array], row: dict[str, Array]) -> tuple[Any, Array]:
        theta, P = state
        if (gate := row.get("gates")) is not None:
            theta, P = gate * theta, gate**2 * P + (1 - gate**2) * jnp.eye(size)
        theta, P, logit = step(theta, P, row["X"], row["y"])
        return (theta, P), theta @ row["queries"] if "queries" in row else logit

    first = jnp.zeros((*rows["y"].shape[1:], rows["X"].shape[1])), jnp.eye(size)
    return lax.scan(one_row, first, rows)[1]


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
