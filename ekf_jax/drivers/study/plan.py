"""From what a user asks of a study to its work: checked setups, in groups for each learner."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from ekf_jax.core import checks
from ekf_jax.core.pytree import alike, build_of, is_traced, nbytes
from ekf_jax.drivers.comparator import Comparator
from ekf_jax.drivers.diagnostics import resolve
from ekf_jax.drivers.study import comparators, metrics, pinning, record
from ekf_jax.drivers.study.cells import Cells, grouped
from ekf_jax.drivers.study.grid import Grid
from ekf_jax.drivers.study.options import Design, Options
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.learners.baselines.bayes import Bayes, has_one_loss
from ekf_jax.learners.sizes import check_hessian_fits
from ekf_jax.learners.wrappers.adaptor import as_learner_or_policy, depth_of_users_state
from ekf_jax.learners.wrappers.policy import Policy
from ekf_jax.streams.protocol import StreamSource, as_source

T = TypeVar("T")

# By the learners' names. The groups under `SHARED_FIT`, which come last, are for the fit in
# hindsight that all the learners share.
Work = dict[str, list[Cells]]
SHARED_FIT = ""

# A little more than the bytes that one trial's results take at one checkpoint.
_RESULT_BYTES = 64.0
# A record is copied while it is saved, and while the result is put together.
_RECORD_COPIES = 3


def plan(grid: Grid, design: Design, options: Options) -> Work:
    """Check a study and group its cells."""
    watch = resolve(options.get("diagnostics"))
    records = record.by_learner(options.get("record"), list(grid.learners))
    predicts = {
        name: not any(isinstance(entry, Bayes) for entry in entries)
        for name, entries in grid.learners.items()
    }
    asked = options.get("metrics"), options.get("checkpoint_metrics")
    measured = metrics.by_learner(*asked, predicts, grid.axes)
    bare = _without_learners(grid, design)

    @functools.cache
    def source_of(cell: int) -> StreamSource:
        return pinning.pinned_source(bare[cell].source, design.dtype)

    def pin(name: str, cell: int, setup: Setup) -> Setup:
        check(name, setup, design.steps)
        return pinning.pinned(name, setup, source_of(cell), design)

    def with_entry(name: str, setup: Setup, entry: object) -> Setup:
        learner = None
        if not isinstance(entry, Bayes):
            learner = as_learner_or_policy(entry, as_policy=setup.source.is_bandit)
        depth = depth_of_users_state(learner)
        setup = dataclasses.replace(
            setup,
            learner=learner,
            bayes=entry if isinstance(entry, Bayes) else None,
            diagnostics=None if learner is None else watch,
            recorder=record.Recorder(records[name], depth) if name in records else None,
            metrics=dataclasses.replace(measured[name], depth=depth) if name in measured else None,
        )
        _check_one_loss(name, setup)
        return setup

    work: Work = {}
    of_learners = _for_learners(bare)
    for name, entries in grid.learners.items():
        setups = _once_for_each(functools.partial(with_entry, name), of_learners, entries)
        work[name] = grouped(dict(enumerate(setups)), functools.partial(pin, name))
    shared = {
        n: setup for n, setup in enumerate(bare) if setup.hindsight and not setup.source.is_adaptive
    }
    if shared:
        work[SHARED_FIT] = grouped(shared, functools.partial(pin, SHARED_FIT))
    _check_memory([cells for name in grid.learners for cells in work[name]], design)
    return work


def _once_for_each(make: Callable[..., T], *columns: Sequence[object]) -> list[T]:
    """Map a function over the cells. Those with the very same arguments share one result."""
    keys = [tuple(map(id, cell)) for cell in zip(*columns, strict=True)]
    cells = dict(zip(keys, zip(*columns, strict=True), strict=True))
    made = {key: make(*cell) for key, cell in cells.items()}
    return [made[key] for key in keys]


def _without_learners(grid: Grid, design: Design) -> list[Setup]:
    """A setup for each cell. Streams of one build are asked only once whether they have a θ*."""
    needs_a_fit: dict[Hashable, bool] = {}

    def setup(source: StreamSource, request: object) -> Setup:
        if (comparator := comparators.checked(request)) is None:
            if (build := build_of(source)) not in needs_a_fit:
                needs_a_fit[build] = not source.is_bandit and (
                    comparators.true_theta_shape(source, design.dtype) is None
                )
            comparator = Comparator() if needs_a_fit[build] else None
        return Setup(None, source, None, comparator is not None, comparator=comparator)

    return _once_for_each(setup, _once_for_each(as_source, grid.streams), grid.comparators)


def _for_learners(bare: list[Setup]) -> list[Setup]:
    """The cells' setups without the comparator, but where each learner has a fit of its own."""
    without: dict[Hashable, Setup] = {}

    def for_learners(setup: Setup) -> Setup:
        if setup.source.is_adaptive:
            return setup
        stream = id(setup.source), setup.hindsight
        return without.setdefault(stream, dataclasses.replace(setup, comparator=None))

    return _once_for_each(for_learners, bare)


def _check_one_loss(name: str, setup: Setup) -> None:
    """Raise if `ej.bayes` and the stream have families with different numbers.

    That depends on the cell. Where the numbers are traced, it clears `ok`.
    """
    if setup.bayes is None or not alike(families := [setup.bayes.family, setup.source.family]):
        return
    if not is_traced(families) and not has_one_loss(*families):
        ours, theirs = (", ".join(f"{k} {v:g}" for k, v in vars(f).items()) for f in families)
        raise ValueError(
            f"{name!r} has a family of {ours}, but the stream's has {theirs}. Its regret would be "
            "a difference of two kinds of loss: give ej.bayes the stream's family"
        )


def check(name: str, setup: Setup, steps: int) -> None:
    """Raise if a setup cannot be run. The verdict holds for all setups of a structure."""
    entry, source = setup.entry, setup.source
    if source.length is not None and steps > source.length:
        raise ValueError(
            f"the stream has {source.length:,} rows, which is fewer than steps = {steps:,}"
        )
    _check_bandit(name, setup)
    if entry is not None and not alike([entry.family, source.family]):
        kinds = (type(family).__name__.lower() for family in (entry.family, source.family))
        raise ValueError(
            "{!r} is of the {} family, but the stream is {}: set family=".format(name, *kinds)
        )
    if setup.learner is not None:
        setup.learner.check_cost(source.dim, steps)
    if setup.hindsight:
        remedy = "take so many features through ej.run, with ej.auto(sparse=True)"
        check_hessian_fits("the best fit in hindsight", source.dim, remedy)
    if setup.comparator is not None:
        setup.comparator.check(source.family, source.dim)
    if setup.bayes is not None and source.is_adaptive:
        raise ValueError(
            f"{name!r} cannot face an adaptive stream, which picks each label after seeing a "
            "prediction: ej.bayes gives only a total loss. Try ej.moment_matching"
        )
    if setup.bayes is not None:
        setup.bayes.centre(source.dim)  # It checks the prior's shapes.


def _check_bandit(name: str, setup: Setup) -> None:
    is_bandit, is_policy = setup.source.is_bandit, isinstance(setup.entry, Policy)
    if is_policy and not is_bandit:
        raise ValueError(f"{name!r} is a bandit's policy: it needs ej.bandits.arms, not a stream")
    if is_bandit and not is_policy:
        raise ValueError(
            f"{name!r} cannot choose among arms: make a policy of a learner, as in "
            "ej.bandits.thompson(ej.moment_matching())"
        )
    if is_bandit and (setup.hindsight or setup.diagnostics is not None):
        option = 'comparator="hindsight", or any other,' if setup.hindsight else "diagnostics="
        raise ValueError(f"{option} is for the log loss, and does not work with a bandit's arms")


def _check_memory(groups: list[Cells], design: Design) -> None:
    def each(cells: Cells) -> float:
        kept = cells.recorded_shapes, cells.metric_shapes
        return _RESULT_BYTES + _RECORD_COPIES * nbytes(kept)

    trial = sum(len(cells.distinct) * each(cells) for cells in groups)
    needed = trial * design.trials * (len(design.checkpoints) + 1)
    checks.fits_in_memory("the results", needed, "use fewer trials or checkpoints, or record less")
