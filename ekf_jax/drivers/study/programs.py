"""What the executor compiles for a study: to begin some trials, advance them, and conclude."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import executor, tracing
from ekf_jax.core.pytree import Numbers, cast, node, repeated, static
from ekf_jax.drivers.study import blocks, trial
from ekf_jax.drivers.study.cells import Cells
from ekf_jax.drivers.study.comparators import best_losses
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.trial import Setup, Trial
from ekf_jax.drivers.study.yardstick import mixture_losses
from ekf_jax.executor import Shard, StepPlan, Varying
from ekf_jax.numerics.history import History

Columns = list[Array]  # The setup's varying leaves, with an axis of trials.
Outputs = dict[str, Array]
# With each trial's rows, its seed, and θ* at each checkpoint if the metrics of Bayes may read it.
Kept = tuple[Columns, History, Array, Array | None]


def _joined(varying: Varying, shared: Setup, columns: Columns, dtype: DTypeLike) -> Setup:
    """The setup with an axis of trials on its varying leaves."""
    remaining = iter(columns)
    return cast(executor.map_varying(lambda _: next(remaining), shared, varying), dtype)


def _task(
    setup: Setup, varying: Varying, step_plan: StepPlan, trials: Trial, stops: Array, count: Array
) -> executor.Task:
    state = trials.learner_state
    learner_keeps_rows = setup.learner is not None and bool(setup.learner.kept_rows(state))
    return executor.Task(
        setup,
        trials,
        executor.Drawn(stops, count, trial.snapshot, step_plan),
        trial.step,
        len(trials.seed),
        varying,
        keeps_rows=setup.keeps_rows or learner_keeps_rows or setup.diagnostics_keep_rows,
        shortcuts=blocks.shortcuts(setup, state),
    )


def begin(
    shard: Shard,
    varying: Varying,
    horizon: int,
    dtype: DTypeLike,
    shared: tuple[Setup, Array],
    batched: tuple[Columns, Array],
) -> Trial:
    (setup, root), (columns, indices) = shared, batched

    def start(setup: Setup, index: Array) -> Trial:
        return trial.start(setup, root, index, horizon, dtype)

    return executor.each_trial(start, _joined(varying, setup, columns, dtype), varying, indices)


def advance(
    shard: Shard,
    varying: Varying,
    step_plan: StepPlan,
    shared: tuple[Setup, Array, Array],
    batched: tuple[Columns, Trial],
) -> tuple[Trial, Outputs]:
    (setup, stops, count), (columns, trials) = shared, batched
    setup = _joined(varying, setup, columns, trials.dtype)
    return shard.take_steps(_task(setup, varying, step_plan, trials, stops, count))


def conclude(
    shard: Shard,
    varying: Varying,
    shared: tuple[Setup, Array],
    batched: Kept,
) -> Outputs:
    """Find the losses of the Bayesian mixture, or else in hindsight, from each trial's rows.

    Checkpoints of 0 are padding.
    """
    checkpoints = shared[1]

    def one(trial_parts: Kept) -> Outputs:
        columns, history, seed, truths = trial_parts
        setup = _joined(varying, shared[0], columns, float)
        if setup.bayes is not None:
            return mixture_losses(setup, history, seed, checkpoints, truths)
        assert setup.comparator is not None
        return best_losses(setup.comparator, setup.source.family, history, checkpoints)

    return shard.map(one, batched)


def _equal_at_first(
    destination: executor.Destination, setup: Setup, horizon: int, dtype: DTypeLike
) -> tuple[int, ...] | None:
    def start(setup: Setup, root: Array, index: Array) -> Trial:
        return trial.start(cast(setup, dtype), root, index, horizon, dtype)

    return destination.equal_entries(start, setup, np.zeros(2, np.uint32), np.int32(0))


def begin_advance_conclude(
    shard: Shard,
    varying: Varying,
    checkpoints: tuple[int, ...],
    dtype: DTypeLike,
    shared: tuple[Setup, Array],
    batched: tuple[Columns, Array],
) -> Outputs:
    setup, columns, horizon = shared[0], batched[0], checkpoints[-1]
    trials = begin(shard, varying, horizon, dtype, shared, batched)
    stops, count = jnp.array([0, *checkpoints], jnp.int32), jnp.int32(len(checkpoints))
    equal = _equal_at_first(shard.destination, setup, horizon, dtype)
    sizes = len(trials.seed), blocks.pair_saving(setup, trials.learner_state)
    step_plan = shard.destination.step_plan(checkpoints, setup.source.dim, equal, *sizes)
    step_plan = step_plan._replace(stops=(0, *checkpoints))
    trials, outputs = advance(shard, varying, step_plan, (setup, stops, count), (columns, trials))
    if trials.history is not None:
        kept = columns, trials.history, trials.seed, outputs.get("true_theta")
        outputs |= conclude(shard, varying, (setup, stops[1:]), kept)
    return outputs


@jax.custom_jvp
def _without_derivative(arguments: Any) -> Any:
    return arguments


@_without_derivative.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise ValueError(
        "a bandit study cannot be differentiated: a trial's choices and rewards jump, so its "
        "slope would miss all that they change. Compare settings with ej.sweep"
    )


def _whole(shard: Shard, *arguments: Any) -> Outputs:
    *fixed, shared, batched = arguments
    if shared[0].source.is_bandit:
        shared, batched = _without_derivative((shared, batched))
    return shard.differentiably(
        functools.partial(begin_advance_conclude, shard, *fixed), shared, batched
    )


def in_one_call(cells: Cells, design: Design) -> dict[str, Numbers]:
    """Run all the trials at once, for a study inside the caller's transformations."""
    outputs = executor.over_trials(
        _whole,
        (cells.varying, tuple(design.checkpoints.tolist()), design.dtype),
        (cells.pinned, design.root),
        cells.of_trials(design, np.arange(len(cells.distinct) * design.trials)),
        X=None,
        fast=design.fast,
    )
    return dict(outputs)


@node
class TrialOutline:
    """The shapes of one trial and of its snapshot, and the path that such trials would take."""

    trial: Trial
    snapshot: Outputs
    path: executor.Path = static()
    equal_at_first: tuple[int, ...] | None = static()
    pair_saving: float | None = static()


def _survey(
    horizon: int, dtype: DTypeLike, destination: executor.Destination, trials: int, setup: Setup
) -> TrialOutline:
    setup, t = cast(setup, dtype), jnp.int32(0)
    first = trial.start(setup, jnp.zeros(2, jnp.uint32), t, horizon, dtype)
    varying = (False,) * len(jax.tree.leaves(setup))
    equal = _equal_at_first(destination, setup, horizon, dtype)
    step_plan = StepPlan(equal_at_first=equal)
    task = _task(setup, varying, step_plan, repeated(first, trials), jnp.stack([t, t]), t)
    shot, path = trial.snapshot(setup, first, t), executor.choose(task, destination)
    return TrialOutline(first, shot, path, equal, blocks.pair_saving(setup, first.learner_state))


def survey(
    setup: Setup, horizon: int, dtype: DTypeLike, destination: executor.Destination, trials: int
) -> TrialOutline:
    """Outline a pinned setup's trials. It traces once for each structure, and computes nothing."""
    # Beyond this many trials any width of tile wastes little, so one survey serves them all.
    fixed = horizon, np.dtype(dtype), destination, min(trials, 1024)
    function = functools.partial(_survey, *fixed)
    record = tracing.cache_entry((_survey, *fixed), function, setup)
    return record.code.eval_shape(setup)
