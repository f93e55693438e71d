"""A filter with shared P, gates, offsets and queries as a NumPy loop, and rows to try it on."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

import ekf_jax as ej

DIM, STEPS, OUTPUTS = 4, 75, 3  # Two blocks and a part of one.
NOISE = 0.5


def _gaussian(z, v, target):
    return z, 1 / NOISE, (target - z) / NOISE


def _logistic(z, v, target):
    return z, expit(z) * expit(-z), target - expit(z)


def _softmax(z, v, target):
    p = softmax(z)
    return z, (1 - p @ p) / (len(p) - 1), target - p


def _flattened(z, v, target):
    scale = 1 / np.sqrt(1 + np.pi * v / 8)
    z, w, r = _softmax(scale * z, v, target)
    return z, scale * w, scale * r


class Kind(NamedTuple):
    factory: object
    options: dict
    shape: tuple
    terms: object  # The prediction, w and r.

    def make(self, *arguments, **options):
        return self.factory(*arguments, **self.options | options)


_CLASSES = {"family": ej.families.multinomial(OUTPUTS), "form": "shared"}
_OUTPUTS = {"family": ej.families.gaussian(NOISE, outputs=OUTPUTS)}
KINDS = {
    "outputs": Kind(ej.ekf, _OUTPUTS, (OUTPUTS,), _gaussian),
    "softmax": Kind(ej.ekf, _CLASSES, (OUTPUTS,), _softmax),
    "logistic": Kind(ej.ekf, {}, (), _logistic),
    "flattened": Kind(ej.moment_matching, _CLASSES, (OUTPUTS,), _flattened),
    "gaussian": Kind(ej.ekf, {"family": ej.families.gaussian(NOISE)}, (), _gaussian),
}


def rows(name, seed=0, steps=STEPS, dim=DIM):
    """The arguments of `ej.run`: with NaN labels, weights of 0, gates of 0 and 1, and padding."""
    rng, shape, t = np.random.default_rng(seed), KINDS[name].shape, np.arange(steps)
    X, queries = rng.normal(size=(2, steps, dim)) / dim**0.5
    y, offsets = rng.normal(size=(2, steps, *shape))
    if KINDS[name].terms is not _gaussian:
        y = softmax(3 * y, -1) if shape else expit(3 * y)
    y[t % 7 == 3] = np.nan
    gates = np.where(t % 5 == 1, 1, np.where(t % 21 == 10, 0, rng.uniform(0.8, 1, steps)))
    given = {"X": X, "y": y, "weights": np.resize([1.0, 0, 2, 1], steps)}
    given |= {"gates": gates, "offsets": offsets, "queries": queries}
    mask = (t < steps - 5) & (t != 20)
    for values in given.values():
        values[~mask] = np.nan
    return given | {"mask": mask}


def prior(name):
    root = np.random.default_rng(1).normal(size=(DIM, DIM)) / 2
    mean = np.random.default_rng(2).normal(size=(*KINDS[name].shape, DIM)) / 3
    return {"prior_variance": root @ root.T + np.eye(DIM) / 2, "prior_mean": mean}


def literal(
    name, settings, X, y, weights, mask, gates=None, offsets=None, queries=None, times=None
):
    """The logits, the answers, θ and P."""
    kind, dim = KINDS[name], X.shape[1]
    first = np.broadcast_to(settings.get("prior_mean", 0.0), (*kind.shape, dim))
    P1 = settings.get("prior_variance", 1.0)
    P1 = P1 if np.ndim(P1) == 2 else np.eye(dim) * P1
    gate, Q = settings.get("gate", 1), settings.get("process_noise", 0) * np.eye(dim)

    def pulled(theta, P, gate):
        return first + gate * (theta - first), gate**2 * P + (1 - gate**2) * P1

    def predicted(theta, P, x, offset):
        return kind.terms(theta @ x + offset, x @ P @ x, np.zeros(kind.shape))[0]

    theta, P, last, logits, answers = first, P1, None, [], []
    for t, x in enumerate(X):
        if not mask[t]:
            logits.append(np.zeros(kind.shape))
            answers.append(np.zeros(kind.shape))
            continue
        if times is not None:
            gap, last = 0 if last is None else times[t] - last, times[t]
            theta, P = pulled(theta, P, gate**gap)
            P = P + gap * Q
        theta, P = pulled(theta, P, 1 if gates is None else gates[t])
        offset = 0 if offsets is None else offsets[t]
        before = pulled(theta, P, gate) if times is None else (theta, P)
        logits.append(predicted(*before, x, offset))
        if weights[t] and not np.isnan(y[t]).any():
            theta, P = before[0], before[1] + Q * (times is None)
            _, w, r = kind.terms(theta @ x + offset, x @ P @ x, y[t])
            P = np.linalg.inv(np.linalg.inv(P) + weights[t] * w * np.outer(x, x))
            theta = theta + np.multiply.outer(weights[t] * r, P @ x)
        answers.append(None if queries is None else predicted(theta, P, queries[t], 0))
    return np.array(logits), None if queries is None else np.array(answers), theta, P


def found(fit):
    return fit.logits, fit.answers, fit.state.theta, fit.state.covariance


def without(given, *names):
    return {name: value for name, value in given.items() if name not in names}
