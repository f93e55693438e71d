"""A study's options, and its size and randomness once they are checked."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from jax.typing import DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import Numbers
from ekf_jax.drivers.comparator import Comparator
from ekf_jax.drivers.diagnostics import Diagnostics
from ekf_jax.drivers.study.metrics import MetricsOption
from ekf_jax.numerics.noise import Key, seed_of
from ekf_jax.storage.atomic import PathLike

# Steps and trials are counted in 32 bits.
_MAX_STEPS = 2**31 - 2
_TRIALS = 2**31


class Options(TypedDict, total=False):
    """The optional arguments of `ej.study` and `ej.sweep`.

    Attributes:
        checkpoints: The steps at which results are kept: by default ten a decade. `steps` is
            always the last.
        dtype: float32 or float64; by default JAX's.
        comparator: "hindsight" for the best fixed θ at each checkpoint, even if θ* is known; or
            `ej.comparator(...)` for the best in a ball, or under a prior. In a sweep, it may be a
            function of some axes.
        metrics: Your own, by name. Each is a function of a step that gives one number or flag,
            which is summed over the labelled rows. The step has the row's `number` from 1, its
            `features` and `label`, the `logit` and the `state` that predicted it, and θ* as
            `true_theta`. For only some learners, give a dict from their names to functions.
        checkpoint_metrics: As `metrics`, but read at each checkpoint, and not summed. The step has
            the `number` of rows so far, the `state` after them, and `true_theta`.
        diagnostics: True, or `ej.diagnostics(...)`, to record what `ej.bounds` needs.
        record: A function of a learner's state, whose arrays are kept at each checkpoint in
            `result.recorded`. Or a dict of such functions, by the names of some learners.
        first_trial: The number of the first trial; by default 0. `Result.join` puts studies of
            different trials together.
        resume: A file in which progress is saved every few seconds, and from which the same call
            goes on after an interruption.
        progress: Called now and then with a learner's name and the fraction done. If it has a
            parameter named `compiling`, it is also told whether that is what takes the time.
        fast: False takes the plain path, `vmap` of the loop, which gives the same numbers.
            `ej.paths_taken` tells which path each learner took.
        threads: The most threads to spread the trials over; by default, one for each core.
    """

    checkpoints: Sequence[int] | np.ndarray | None
    dtype: DTypeLike | None
    comparator: str | Comparator | Callable[..., Comparator]
    metrics: MetricsOption | None
    checkpoint_metrics: MetricsOption | None
    diagnostics: Diagnostics | bool | None
    record: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None
    first_trial: int
    resume: PathLike | None
    progress: Callable[..., None] | None
    fast: bool
    threads: int | None


def _checkpoints(given: Sequence[int] | np.ndarray | None, steps: int) -> np.ndarray:
    if steps > _MAX_STEPS:
        raise checks.TooLargeError(f"steps must be at most {_MAX_STEPS:,}; got {steps:,}")
    if given is None:
        spaced = np.round(10 ** np.arange(0, np.log10(steps) - 0.03, 0.1))
        return np.unique([*spaced.astype(int), steps])
    points = [checks.count("a checkpoint", point) for point in np.ravel(given)]
    if any(point > steps for point in points):
        raise ValueError(f"checkpoints must not exceed steps = {steps}; got {max(points)}")
    return np.unique([*points, steps])


def trial_number(name: str, value: object) -> int:
    if (number := checks.count(name, value, 0)) >= _TRIALS:
        raise ValueError(f"{name} must be below {_TRIALS:,}; got {number:,}")
    return number


@dataclasses.dataclass(frozen=True)
class Design:
    """Every cell of a sweep has the same `trials` trials, drawn from the two words `root`."""

    root: Numbers
    first_trial: int
    trials: int
    checkpoints: np.ndarray
    dtype: np.dtype
    fast: bool
    threads: int | None

    @classmethod
    def of(cls, key: Key, trials: int, steps: int, options: Options) -> "Design":
        checks.known_options(options, Options)
        steps, trials = checks.count("steps", steps), checks.count("trials", trials)
        first = trial_number("first_trial", options.get("first_trial", 0))
        if first:  # So many trials from 0 on are refused for their memory.
            trial_number("the last trial's number", first + trials - 1)
        dtype = checks.float_dtype(options.get("dtype"), strict=True)
        points, fast = _checkpoints(options.get("checkpoints"), steps), options.get("fast", True)
        if (threads := options.get("threads")) is not None:
            threads = checks.count("threads", threads)
        return cls(seed_of(key), first, trials, points, dtype, fast, threads)

    @property
    def steps(self) -> int:
        return int(self.checkpoints[-1])
