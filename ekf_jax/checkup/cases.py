"""Work that takes each of the paths, on a CPU and on a GPU, and how it is judged."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ekf_jax as ej
from ekf_jax.checkup import textbook
from ekf_jax.checkup.timing import Timing, race

# The share of the trials that must agree. Rounding can flip a label that is drawn at the very edge.
_MOST_TRIALS = 0.99
TOLERANCES = {"float32": 1e-3, "float64": 1e-9}


class Contenders(NamedTuple):
    """A job's two implementations. `ours(fast)` gives an array with a first axis of trials."""

    ours: Callable[[bool], Any]
    textbook: Callable[[], Any]


def stored(*shape: int, dtype: str = "float32") -> tuple[Array, Array]:
    """Draw features of this shape, and labels from a logistic model."""
    rng = np.random.default_rng(0)
    X = jnp.asarray(rng.standard_normal(shape, "float32") / shape[-1] ** 0.5, dtype)
    return X, jnp.where(rng.random(shape[:-1]) < jax.nn.sigmoid(X.sum(-1)), 1, -1).astype(dtype)


def theta_of(dim: int) -> np.ndarray:
    """The entries of the paper's second θ*, at its length, in any dimension."""
    return np.resize(ej.streams.WS2, dim) * (11 / dim) ** 0.5


def study(trials: int, steps: int, dim: int) -> Contenders:
    """A study that gives each trial's last expected regret.

    The textbook draws other rows from the same stream.
    """
    theta, keys = theta_of(dim), jax.random.split(jax.random.key(0), trials)
    stream, one = ej.streams.logistic(theta), functools.partial(textbook.trial, theta, steps)

    def ours(fast: bool) -> Any:
        size: dict[str, Any] = {"trials": trials, "steps": steps}
        result = ej.study({"ekf": ej.ekf()}, stream, key=0, fast=fast, **size)
        return result.expected_regret["ekf"][:, -1]

    return Contenders(ours, functools.partial(textbook.over_trials(one, trials), keys))


def _study_in_jit(trials: int, steps: int, dim: int) -> Contenders:
    ours, printed = study(trials, steps, dim)
    return Contenders(jax.jit(ours, static_argnums=0), printed)


def _run(make: Callable[[], ej.Learner], printed: Callable[..., Array], *shape: int) -> Contenders:
    X, y = stored(*shape)
    return Contenders(
        lambda fast: ej.run(make(), X, y, fast=fast).logits,
        functools.partial(textbook.over_trials(printed, len(X)), X, y),
    )


def _gradient(*shape: int) -> Contenders:
    """The gradient of the EKF's total loss in the features."""
    X, y = stored(*shape)

    def loss(X: Array, y: Array, fast: bool) -> Array:
        return ej.run(ej.ekf(), X, y, fast=fast).losses.sum()

    return Contenders(
        functools.partial(jax.jit(jax.grad(loss), static_argnums=2), X, y),
        functools.partial(jax.jit(jax.grad(textbook.total_loss, 1)), 1.0, X, y),
    )


def _layer_gradient(*shape: int) -> Contenders:
    """The gradient of a gated Gaussian layer's squared answers, in its keys, values and queries."""
    inputs = stored(shape[0], 3, *shape[1:])[0]
    gates = jnp.full(shape[:2], 0.98, inputs.dtype)
    learner = ej.ekf(family=ej.families.gaussian(outputs=shape[-1]))

    by_hand = jax.vmap(functools.partial(textbook.layer, textbook.gaussian_step, shape[-1]))

    def rows(inputs: Array) -> dict[str, Any]:
        return {"X": inputs[:, 0], "y": inputs[:, 1], "queries": inputs[:, 2], "gates": gates}

    def ours(inputs: Array, fast: bool) -> Array:
        return (jnp.asarray(ej.run(learner, **rows(inputs), fast=fast).answers) ** 2).sum()

    def printed(inputs: Array) -> Array:
        return (by_hand(rows(inputs)) ** 2).sum()

    return Contenders(
        functools.partial(jax.jit(jax.grad(ours), static_argnums=1), inputs),
        functools.partial(jax.jit(jax.grad(printed)), inputs),
    )


class Case(NamedTuple):
    """A job to check and time. Its `trials` are for a CPU. A GPU needs more to be busy."""

    name: str
    contenders: Callable[[int, int, int], Contenders]
    trials: int
    steps: int
    dim: int = 11
    dtype: str = "float32"

    def sized(self, *, on_a_cpu: bool, quick: bool) -> "Case":
        if quick:
            return self._replace(trials=min(self.trials, 64), steps=40)
        return self if on_a_cpu or self.trials == 1 else self._replace(trials=16 * self.trials)


_ekf = functools.partial(_run, ej.ekf, textbook.ekf)
CASES = [
    Case("study", study, 1024, 1024),
    Case("study in jit", _study_in_jit, 1024, 1024),
    Case("study in float64", study, 512, 1024, dtype="float64"),
    Case("wider study", study, 128, 1024, 32),
    Case("run", _ekf, 256, 1024),
    Case("run of one trial", _ekf, 1, 32_768),
    Case("wide run", _ekf, 4, 1024, 128),
    Case("gradient of a run", _gradient, 128, 256),
    Case("gradient of a layer", _layer_gradient, 4, 512, 32),
    Case("run of SOS", functools.partial(_run, ej.sos, textbook.sos), 4, 256),
]


class Finding(NamedTuple):
    """The outcome of one case.

    `error` is the difference from the plain path, as a share of 1 + a trial's largest value.
    """

    path: ej.executor.Path
    error: float
    ours: Timing
    plain: Timing
    textbook: Timing


def examine(case: Case, rounds: int) -> Finding:
    with jax.enable_x64(case.dtype == "float64"), ej.paths_taken() as paths:
        ours, printed = case.contenders(case.trials, case.steps, case.dim)
        timings = race([lambda: ours(True), lambda: ours(False), printed], rounds)
    fast, plain = (np.asarray(timing.value).reshape(case.trials, -1) for timing in timings[:2])
    errors = abs(fast - plain).max(1) / (1 + abs(plain).max(1))
    return Finding(paths[0], float(np.quantile(errors, _MOST_TRIALS, method="higher")), *timings)
