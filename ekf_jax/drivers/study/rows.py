"""The rows that a study gives a trial."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax import executor
from ekf_jax.core import checks
from ekf_jax.core.pytree import cast, is_traced
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.drivers.study import pinning
from ekf_jax.drivers.study import trial as trials
from ekf_jax.drivers.study.options import Design, trial_number
from ekf_jax.drivers.study.plan import check
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.learners.wrappers.adaptor import as_learner_or_policy
from ekf_jax.numerics.noise import Key
from ekf_jax.streams.protocol import as_source


def _rows(
    _: executor.Shard, steps: int, dtype: DTypeLike, shared: tuple[Setup, Array], numbers: Array
) -> tuple[Array, Array]:
    setup, root = cast(shared, dtype)

    def of_trial(number: Array) -> tuple[Array, Array]:
        first = dataclasses.replace(trials.start(setup, root, number, steps, dtype), history=None)
        play = functools.partial(trials.play, setup)
        drawn = lax.scan(play, first, jnp.arange(steps, dtype=jnp.int32))[1]
        return drawn.x, drawn.y

    return lax.map(of_trial, numbers) if numbers.ndim else of_trial(numbers)


@transfers_deliberately
def rows(
    stream: Any,
    *,
    key: Key,
    trial: int | Sequence[int] | np.ndarray | Array,
    steps: int,
    dtype: DTypeLike | None = None,
    learner: object = None,
) -> tuple[Array, Array]:
    """The features X and the labels y that a study gave a trial. `ej.run` on them repeats it.

    Args:
        stream: The study's stream; for a sweep, that of the cell.
        key: The study's key.
        trial: The trial's number, from `result.trial_numbers`. With a list of numbers, X and y
            get a first axis of trials.
        steps: The number of rows. Fewer than the study's are its first ones.
        dtype: The study's, if it was given one.
        learner: The learner, which only an adaptive stream needs: its labels answer that learner's
            predictions. For a bandit's arms it is the policy, whose arms and rewards are given.

    Examples:
        >>> import ekf_jax as ej
        >>> X, y = ej.rows(ej.streams.logistic([0.5, -1.0]), key=0, trial=17, steps=100)
        >>> X.shape, ej.run(ej.ekf(), X, y).losses.shape
        ((100, 2), (100,))
    """
    source, design = as_source(stream), Design.of(key, 1, steps, {"dtype": dtype})
    if source.is_adaptive and learner is None:
        raise ValueError(
            "this stream is adaptive: it answers a prediction or the choice of an arm, so each "
            "learner gets other rows. Pass learner=, with the one whose rows you want"
        )
    numbers: Any = trial
    if not is_traced(trial):
        numbers = np.array([trial_number("trial", n) for n in np.ravel(numbers)], np.int32)
        numbers = numbers if np.ndim(trial) else numbers[0]
    needed = np.size(numbers) * design.steps * (source.dim + 1) * design.dtype.itemsize
    checks.fits_in_memory("the rows", needed, "ask for fewer steps or trials")
    facing = (
        as_learner_or_policy(learner, as_policy=source.is_bandit) if source.is_adaptive else None
    )
    setup = Setup(facing, source, None, False)
    check("learner", setup, design.steps)
    setup = pinning.pinned("learner", setup, pinning.pinned_source(source, design.dtype), design)
    static = design.steps, design.dtype
    return executor.over_trials(_rows, static, (setup, design.root), numbers, X=None)
