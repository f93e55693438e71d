"""From what a user asks of a study to its work: checked setups, in groups for each learner."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence

from ekf_jax.core import checks
from ekf_jax.core.pytree import alike, build_of, is_traced, nbytes
from ekf_jax.drivers.diagnostics import Diagnostics, resolve
from ekf_jax.drivers.study import pinning, record
from ekf_jax.drivers.study.cells import Cells, grouped
from ekf_jax.drivers.study.comparators import has_comparator
from ekf_jax.drivers.study.options import Design, Options
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.learners.baselines.bayes import Bayes, has_one_loss
from ekf_jax.learners.sizes import check_hessian_fits
from ekf_jax.learners.wrappers.adaptor import as_learner_or_policy
from ekf_jax.learners.wrappers.policy import Policy
from ekf_jax.streams.protocol import Stream, StreamSource, as_source

# By the learners' names. The groups under `SHARED_FIT`, which come last, are for the fit in
# hindsight that all the learners share.
Work = dict[str, list[Cells]]
SHARED_FIT = ""

# A little more than the bytes that one trial's results take at one checkpoint.
_RESULT_BYTES = 64.0
# A record is copied while it is saved, and while the result is put together.
_RECORD_COPIES = 3


def plan(
    learners: Mapping[str, Sequence[object]],
    streams: Sequence[Stream],
    design: Design,
    options: Options,
) -> Work:
    """Check a study and group its cells.

    `streams`, and each learner's list, have an entry for each cell.
    """
    watch = resolve(options.get("diagnostics"))
    records = record.by_learner(options.get("record"), list(learners))
    asked = checks.choice("comparator", options.get("comparator", "auto"), ("auto", "hindsight"))
    bare = _without_learners(streams, design, in_hindsight=asked == "hindsight")

    @functools.cache
    def source_of(cell: int) -> StreamSource:
        return pinning.pinned_source(bare[cell].source, design.dtype)

    def pin(name: str, cell: int, setup: Setup) -> Setup:
        check(name, setup, design.steps)
        return pinning.pinned(name, setup, source_of(cell), design)

    work: Work = {}
    for name, entries in learners.items():
        recorder = record.Recorder(records[name]) if name in records else None
        setups = [*map(functools.partial(_with_entry, watch, recorder), bare, entries)]
        for setup in setups:
            _check_one_loss(name, setup)
        work[name] = grouped(dict(enumerate(setups)), functools.partial(pin, name))
    shared = {
        n: setup for n, setup in enumerate(bare) if setup.hindsight and not setup.source.is_adaptive
    }
    if shared:
        work[SHARED_FIT] = grouped(shared, functools.partial(pin, SHARED_FIT))
    _check_memory([cells for name in learners for cells in work[name]], design)
    return work


def _without_learners(
    streams: Sequence[Stream], design: Design, *, in_hindsight: bool
) -> list[Setup]:
    """A setup for each cell. Streams of one build are asked only once for a comparator."""
    found: dict[Hashable, bool] = {}

    def setup(source: StreamSource) -> Setup:
        if (build := build_of(source)) not in found:
            found[build] = in_hindsight or not (
                source.is_bandit or has_comparator(source, design.dtype)
            )
        return Setup(None, source, None, found[build])

    return [setup(as_source(stream)) for stream in streams]


def _with_entry(
    watch: Diagnostics | None, recorder: record.Recorder | None, setup: Setup, entry: object
) -> Setup:
    if isinstance(entry, Bayes):
        return dataclasses.replace(setup, bayes=entry, recorder=recorder)
    learner = as_learner_or_policy(entry, as_policy=setup.source.is_bandit)
    return dataclasses.replace(setup, learner=learner, diagnostics=watch, recorder=recorder)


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
        option = 'comparator="hindsight"' if setup.hindsight else "diagnostics="
        raise ValueError(f"{option} is for the log loss, and does not work with a bandit's arms")


def _check_memory(groups: list[Cells], design: Design) -> None:
    def each(cells: Cells) -> float:
        return _RESULT_BYTES + _RECORD_COPIES * nbytes(cells.recorded_shapes)

    trial = sum(len(cells.numbers) * each(cells) for cells in groups)
    needed = trial * design.trials * (len(design.checkpoints) + 1)
    checks.fits_in_memory("the results", needed, "use fewer trials or checkpoints, or record less")
