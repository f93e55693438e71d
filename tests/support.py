"""Data, literal transcriptions of the paper, and other helpers."""

import contextlib
import ctypes
import dataclasses
import gc
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.core import limits
from ekf_jax.drivers.study import programs
from ekf_jax.executor import Destination, WorkerPool
from ekf_jax.tracing import cache

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"


def data(steps=40, dim=3, trials=(), seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(*trials, steps, dim)) / dim**0.5
    return X, np.where(rng.random(X.shape[:-1]) < expit(X.sum(-1)), 1.0, -1.0)


# What `close` allows where a test that was written for float64 is run again in float32.
FLOAT32_TOLERANCE = 1e-4
_least_tolerance = 0.0


def at_least(tolerance):
    return mock.patch(f"{__name__}._least_tolerance", tolerance)


def close(actual, desired, tolerance=1e-10):
    """A tolerance of 0 asks for the very same numbers, in any precision."""
    tolerance = tolerance and max(tolerance, _least_tolerance)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


STREAM = ej.streams.logistic([0.5, -1.0, 1.0])
SIZE = {"key": 0, "trials": 5, "steps": 60}


def study(stream=STREAM, learner=None, **options):
    """Of one learner, named "it", at a size whose programs many tests share."""
    return ej.study({"it": ej.ekf() if learner is None else learner}, stream, **SIZE | options)


def literal(X, y, theta, P1, *, sos=False, floor=lambda t: 0, before=lambda P: P):
    """Algorithm 2, or Algorithm 1, as printed. Returns the logits, θ and P."""

    def sherman_morrison(P, x, w):
        return P - np.outer(P @ x, x @ P) / (1 + x @ P @ x * w) * w

    P, logits = P1, []
    for t, x in enumerate(X):
        logits.append(theta @ x)
        P = P1 if sos else before(P)
        for row in X[: t + 1] if sos else [x]:
            p = 1 / (1 + np.exp(-theta @ row))
            P = sherman_morrison(P, row, max(p * (1 - p), floor(t + 1)))
        theta = theta + P @ x * y[t] / (1 + np.exp(y[t] * theta @ x))
    return np.array(logits), theta, P


class Descent(NamedTuple):
    """A user's learner."""

    rate: float

    def init(self, dim):
        return {"w": jnp.zeros(dim)}

    def predict(self, state, x):
        return state["w"] @ x

    def update(self, state, x, y):
        return {"w": state["w"] + self.rate * y * x * jax.nn.sigmoid(-y * self.predict(state, x))}


class Belief(NamedTuple):
    theta: jax.Array
    P: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class OwnEKF(ej.Learner[Belief]):
    """A user's learner that implements the contract in full."""

    variance: float
    family = ej.families.logistic()

    def start(self, dim, horizon, dtype):
        return Belief(jnp.zeros(dim, dtype), self.variance * jnp.eye(dim, dtype=dtype))

    def step(self, state, x, target, weight):
        logit, u = self.logit(state, x), state.P @ x
        w = weight * self.family.curvature(logit)
        P = state.P - jnp.outer(u, u) * w / (1 + w * (x @ u))
        return Belief(state.theta + P @ x * weight * self.family.residual(logit, target), P)


@contextlib.contextmanager
def compilations():
    """A list that gets the function's name for each compilation, in any thread."""
    seen = []

    def listen(event, *_, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _resident_bytes():
    status = Path("/proc/self/statm")
    return int(status.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") if status.exists() else 0


def forget_programs_if_many():
    """So that a worker stays below 2 GB, and below Linux's limit on memory maps."""
    if _resident_bytes() > 1.45e9:
        cache._entries.clear()
        jax.clear_caches()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def with_path(function, *arguments, **options):
    """The result of a call that runs one learner, and the path that it took."""
    with ej.paths_taken() as paths:
        result = function(*arguments, **options)
    (path,) = paths
    return result, path


def set_cores(monkeypatch, count):
    monkeypatch.setattr(limits, "cores", lambda: count)


@contextlib.contextmanager
def interrupted_after(step):
    """The study in this block gets Ctrl-C once a wave has passed the step."""
    call = WorkerPool.call

    def interrupting(pool, function, static, shared, own):
        if function is programs.advance and shared[1][0] > step:
            raise KeyboardInterrupt
        return call(pool, function, static, shared, own)

    with mock.patch.object(WorkerPool, "call", interrupting), pytest.raises(KeyboardInterrupt):
        yield


@contextlib.contextmanager
def as_on_a_gpu(back_end="interpreter"):
    """The CPU takes a GPU's paths, outside `jit`. Pallas' interpreter runs the kernels."""
    of = Destination.of

    def pretend(platform, split, *, fast):
        found = of(platform, split, fast=fast)
        return found if found.plain_because else found._replace(platform="gpu", back_end=back_end)

    with mock.patch.object(Destination, "of", pretend):
        yield


def mesh_of(kind):
    """In this block, the abstract mesh names such a GPU, or none."""
    device = kind and jax.sharding.AbstractDevice(kind, None, "gpu")
    mesh = jax.sharding.AbstractMesh((1,), ("device",), abstract_device=device)
    return jax.sharding.use_abstract_mesh(mesh)


def start_python(*arguments, cwd=ROOT, **environment):
    variables = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"} | environment
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=variables, text=True, **pipes
    )


def finish(process, stdin=""):
    try:
        out, err = process.communicate(stdin, timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
