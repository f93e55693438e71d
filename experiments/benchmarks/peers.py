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


@numba.njit(parallel=True, fastmath=True)
def numba_sos(X: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Exact SOS in Numba, in float32: each trial's logits. X has the shape (trials, d, steps).

    The sums run along the rows, where they vectorise, and cover one triangle of the Hessian.
    """
    (trials, dim, steps), one = X.shape, np.float32(1)
    logits = np.zeros((trials, steps), np.float32)
    for trial in numba.prange(trials):  # type: ignore[attr-defined]
        rows, theta, u = X[trial], np.zeros(dim, np.float32), np.zeros(dim, np.float32)
        w, scaled = np.zeros(steps, np.float32), np.zeros(steps, np.float32)
        L = np.zeros((dim, dim), np.float32)
        for t in range(steps):
            w[: t + 1] = 0
            for i in range(dim):
                for s in range(t + 1):
                    w[s] += theta[i] * rows[i, s]
            logits[trial, t] = w[t]
            for s in range(t + 1):
                tail = np.exp(-abs(w[s]))
                w[s] = tail / (one + tail) ** 2
            r = targets[trial, t] - one / (one + np.exp(-logits[trial, t]))
            for i in range(dim):  # A row of the Hessian, of its Cholesky factor L, and of L⁻¹x r.
                for s in range(t + 1):
                    scaled[s] = w[s] * rows[i, s]
                for j in range(i + 1):
                    entry = np.float32(i == j)
                    for s in range(t + 1):
                        entry += scaled[s] * rows[j, s]
                    for k in range(j):
                        entry -= L[i, k] * L[j, k]
                    L[i, j] = np.sqrt(entry) if i == j else entry / L[j, j]
                u[i] = r * rows[i, t]
                for k in range(i):
                    u[i] -= L[i, k] * u[k]
                u[i] /= L[i, i]
            for i in range(dim - 1, -1, -1):
                for k in range(i + 1, dim):
                    u[i] -= L[k, i] * u[k]
                u[i] /= L[i, i]
                theta[i] += u[i]
    return logits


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
