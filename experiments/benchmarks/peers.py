"""The same work in other libraries. It needs the `peers` extra."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from dynamax.generalized_gaussian_ssm import (
    EKFIntegrals,
    ParamsGGSSM,
    conditional_moments_gaussian_filter,
)
from jax import Array


@numba.njit(parallel=True, fastmath=True)
def numba_study(theta: np.ndarray, trials: int, steps: int) -> np.ndarray:
    """A study in Numba: each trial's expected regret, in float32. The loop never allocates."""
    dim, one, regrets = len(theta), np.float32(1), np.zeros(trials)
    for trial in numba.prange(trials):  # type: ignore[attr-defined]
        np.random.seed(trial)
        mean, P = np.zeros(dim, np.float32), np.eye(dim, dtype=np.float32)
        x, u, total = np.ones(dim, np.float32), np.zeros(dim, np.float32), 0.0
        for _ in range(steps):
            z, truth, v = mean[0], theta[0], np.float32(0)
            for i in range(1, dim):
                x[i] = np.random.random()
                z += mean[i] * x[i]
                truth += theta[i] * x[i]
            for i in range(dim):
                entry = np.float32(0)
                for j in range(dim):
                    entry += P[i, j] * x[j]
                u[i] = entry
                v += entry * x[i]
            p, q = one / (one + np.exp(-z)), one / (one + np.exp(-truth))
            ratio = one / (one + p * (one - p) * v)
            move, shrink = (np.float32(np.random.random() < q) - p) * ratio, p * (one - p) * ratio
            for i in range(dim):
                mean[i] += u[i] * move
                scaled = u[i] * shrink
                for j in range(dim):
                    P[i, j] -= scaled * u[j]
            total += math.log((one - q) / (one - p)) - q * (z - truth)
        regrets[trial] = total
    return regrets


def _dynamax(X: Array, targets: Array, size: int, mean: Any, covariance: Any) -> Array:
    zeros, identity = jnp.zeros(size, X.dtype), jnp.eye(size, dtype=X.dtype)
    params = ParamsGGSSM(zeros, identity, lambda theta, x: theta, 0 * identity, mean, covariance)
    return conditional_moments_gaussian_filter(
        params, EKFIntegrals(), targets, inputs=X
    ).filtered_means[-1]


def dynamax_logistic(X: Array, y: Array) -> Array:
    """The last θ."""

    def mean(theta: Array, x: Array) -> Array:
        return jax.nn.sigmoid(theta @ x)[None]

    return _dynamax(
        X,
        (y[:, None] + 1) / 2,
        X.shape[1],
        mean,
        lambda t, x: jnp.diag(mean(t, x) * (1 - mean(t, x))),
    )


def dynamax_multinomial(X: Array, labels: Array, classes: int) -> Array:
    """The last θ. It observes all classes but one, whose covariance is not singular."""

    def mean(theta: Array, x: Array) -> Array:
        return jax.nn.softmax(theta.reshape(classes, -1) @ x)[:-1]

    def covariance(theta: Array, x: Array) -> Array:
        return jnp.diag(mean(theta, x)) - jnp.outer(mean(theta, x), mean(theta, x))

    targets = jax.nn.one_hot(labels, classes, dtype=X.dtype)[:, :-1]
    return _dynamax(X, targets, classes * X.shape[1], mean, covariance).reshape(classes, -1)
