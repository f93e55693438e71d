"""One trial of a study: draw a row, predict it, learn from it, and add up the regret."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry_2x32

from ekf_jax.core.arithmetic import Sum
from ekf_jax.core.families import observe
from ekf_jax.core.gaussian import Gaussian
from ekf_jax.core.history import History
from ekf_jax.core.newton import best_fit
from ekf_jax.core.noise import Noise, as_key, uniform_pairs, unpair
from ekf_jax.core.pytree import cast, node, static
from ekf_jax.drivers.diagnostics import Diagnostics, Extremes, assumptions
from ekf_jax.learners.protocol import Learner
from ekf_jax.streams.protocol import Source

# Counters that no step uses, for the keys of a trial's other randomness.
_STREAM_KEY, _SAMPLE_KEY = 2**32 - 1, 2**32 - 2
_SAMPLES = 1024


@node
class Setup:
    """What is simulated. Without a learner, only the rows are kept, for the fit in hindsight."""

    learner: Learner | None
    source: Source
    diagnostics: Diagnostics | None
    hindsight: bool = static()

    @property
    def keeps_rows(self) -> bool:
        return self.learner is None or (self.hindsight and self.source.is_adaptive)


@node
class Trial:
    """`regret` is the learner's total loss if the comparator is found in hindsight."""

    seed: Array
    pairs: Array  # The next row's uniforms. Carried, or XLA would draw them anew for each use.
    stream: Any
    state: Any
    regret: Sum
    expected: Sum | None
    history: History | None
    extremes: Extremes | None

    @property
    def dtype(self) -> Any:
        return self.regret.value.dtype


def _split(seed: Array, first: Any, second: Any) -> Array:
    """By JAX's own Threefry, which is slower than ours but much quicker to compile."""
    return threefry_2x32(seed, jnp.stack([jnp.asarray(a, jnp.uint32) for a in (first, second)]))


def _draw(source: Source, stream: Any, seed: Array, pairs: Array, t: Array) -> Any:
    return source.draw(stream, Noise(unpair(pairs, source.draws), t, seed))


def start(setup: Setup, root: Array, index: Array, horizon: int, dtype: Any) -> Trial:
    """The trial number `index`. All of its randomness comes from `root` and that number."""
    source, zero = setup.source, jnp.zeros((), dtype)
    seed = _split(root, 0, index)
    stream = source.init(as_key(_split(seed, _STREAM_KEY, 0)), dtype)
    pairs = uniform_pairs(seed, jnp.int32(0), source.draws, dtype)
    state = None if setup.learner is None else setup.learner._start(source.dim, horizon, dtype)
    located = source.comparator(stream, dtype) is not None
    known = located and _draw(source, stream, seed, pairs, jnp.int32(0))[1].mean is not None
    watch = setup.diagnostics
    return Trial(
        seed,
        pairs,
        stream,
        state,
        Sum.of(zero),
        Sum.of(zero) if known and setup.learner is not None else None,
        History.empty(source.dim, horizon, source.family, dtype) if setup.keeps_rows else None,
        None if watch is None else watch.start(state, source.dim, horizon, located=located),
    )


def step(setup: Setup, trial: Trial, t: Array) -> tuple[Trial, None]:
    learner, source, family = setup.learner, setup.source, setup.source.family
    stream, row = _draw(source, trial.stream, trial.seed, trial.pairs, t)
    new: dict[str, Any] = {
        "stream": stream,
        "pairs": uniform_pairs(trial.seed, t + 1, source.draws, trial.dtype),
    }
    if learner is not None:
        logit = learner._logit(trial.state, row.x)
        row = source.respond(row, logit)
    target, weight = observe(family, row.y, jnp.ones_like(row.y))
    if trial.history is not None:
        # A row without a label keeps its place, so that checkpoints count the same rows.
        tiny = jnp.finfo(trial.dtype).tiny
        new["history"] = trial.history.append(row.x, target, jnp.maximum(weight, tiny))
    if learner is not None:
        truth = source.comparator(stream, trial.dtype)
        new["state"] = learner._step(trial.state, row.x, target, weight)
        lost = (
            family.loss(logit, target)
            if setup.hindsight
            else family.excess(logit, truth @ row.x, target)
        )
        new["regret"] = trial.regret.add(weight * lost)
        if trial.expected is not None:
            new["expected"] = trial.expected.add(
                weight * family.excess(logit, truth @ row.x, row.mean)
            )
        if setup.diagnostics is not None and trial.extremes is not None:
            new["extremes"] = setup.diagnostics.observe(
                trial.extremes, trial.state.theta, row.x, weight, truth
            )
    return dataclasses.replace(trial, **new), None


def _fresh_features(source: Source, trial: Trial, t: Array, count: int) -> Array:
    """Draws from the law of the next row, given the past."""

    def one(index: Array) -> Array:
        seed = _split(trial.seed, _SAMPLE_KEY, index)
        return _draw(
            source, trial.stream, seed, uniform_pairs(seed, t, source.draws, trial.dtype), t
        )[1].x

    return jax.vmap(one)(jnp.arange(count))


def snapshot(setup: Setup, trial: Trial, t: Array) -> dict[str, Array]:
    """What is kept at a checkpoint, after t rows."""
    if setup.learner is None:
        return {}
    assert trial.regret.error is not None
    ok = setup.learner._is_sound(trial.state) & jnp.isfinite(trial.regret.value)
    kept = {"regret": trial.regret.value, "rounding": trial.regret.error, "ok": ok}
    if trial.expected is not None:
        kept["expected_regret"] = trial.expected.value
    truth, theta = (
        setup.source.comparator(trial.stream, trial.dtype),
        getattr(trial.state, "theta", None),
    )
    if truth is not None and theta is not None:
        kept["squared_error"] = ((theta - truth) ** 2).sum()
    if setup.diagnostics is not None and trial.extremes is not None:
        kept |= trial.extremes.report()
        samples = _SAMPLES if setup.diagnostics.samples is None else setup.diagnostics.samples
        if samples and isinstance(trial.state, Gaussian) and setup.source.length is None:
            X = _fresh_features(setup.source, trial, t, samples)
            kept |= assumptions(trial.state, setup.source.family, X, (t + 1).astype(X.dtype))
    return kept


def best_losses(setup: Setup, history: History, checkpoints: Array) -> dict[str, Array]:
    """The least total loss of a fixed θ at each checkpoint, in JAX's default precision."""
    family, history = cast((setup.source.family, history), float)

    def solve(theta: Array, rows: Array) -> tuple[Array, dict[str, Array]]:
        fit = best_fit(family, history, rows, theta)
        return fit.theta, {"best": fit.loss, "converged": fit.converged}

    return lax.scan(solve, jnp.zeros((*family.shape, setup.source.dim)), checkpoints)[1]
