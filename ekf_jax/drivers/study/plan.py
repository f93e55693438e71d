"""From what a user asks of a study to its work: checked setups, in groups for each learner."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence

import jax

from ekf_jax.drivers.diagnostics import Diagnostics, resolve
from ekf_jax.drivers.study import record, yardstick
from ekf_jax.drivers.study.cells import Cells, grouped
from ekf_jax.drivers.study.comparators import has_comparator
from ekf_jax.drivers.study.identity import trace_of_entry, trace_of_stream
from ekf_jax.drivers.study.options import Design, Options
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.learners.adaptor import as_learner
from ekf_jax.learners.bayes import Bayes
from ekf_jax.numerics import checks
from ekf_jax.numerics.pytree import alike, build_of, cast, nbytes
from ekf_jax.streams.protocol import Source, Stream, as_source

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
    """`streams`, and each learner's list, have an entry for each cell."""
    watch = resolve(options.get("diagnostics"))
    records = record.by_learner(options.get("record"), list(learners))
    asked = checks.choice("comparator", options.get("comparator", "auto"), ("auto", "hindsight"))
    bare = _without_learners(streams, design, in_hindsight=asked == "hindsight")

    work: Work = {}
    for name, entries in learners.items():
        setups = map(functools.partial(_with_entry, watch), bare, entries)
        work[name] = [
            cells._replace(shared=prepared(name, cells.shared, design, records.get(name)))
            for cells in grouped(dict(enumerate(setups)))
        ]
    shared = {n: own for n, own in enumerate(bare) if own.hindsight and not own.source.is_adaptive}
    if shared:
        work[SHARED_FIT] = grouped(shared)
    _check_memory([cells for name in learners for cells in work[name]], design)
    return work


def _without_learners(
    streams: Sequence[Stream], design: Design, *, in_hindsight: bool
) -> list[Setup]:
    """A setup for each cell. Streams of one build are traced only once."""
    found: dict[Hashable, Setup] = {}

    def setup(source: Source) -> Setup:
        if (build := build_of(source)) not in found:
            hindsight = in_hindsight or not has_comparator(source, design.dtype)
            trace = trace_of_stream(source, design.dtype)
            found[build] = Setup(None, source, None, hindsight, stream_trace=trace)
        return dataclasses.replace(found[build], source=source)

    return [setup(as_source(stream)) for stream in streams]


def _with_entry(watch: Diagnostics | None, setup: Setup, entry: object) -> Setup:
    if isinstance(entry, Bayes):
        return dataclasses.replace(setup, bayes=entry)
    return dataclasses.replace(setup, learner=as_learner(entry), diagnostics=watch)


def prepared(name: str, setup: Setup, design: Design, keep: record.Record | None = None) -> Setup:
    """Checked, and with its entry's trace and its recorder."""
    _check(name, setup, design.steps)
    if setup.entry is not None:
        trace = trace_of_entry(setup.entry, setup.source.dim, design)
        setup = dataclasses.replace(setup, entry_trace=trace)
    if keep is None:
        return setup

    def first_state(setup: Setup) -> object:
        setup, dim = cast(setup, design.dtype), setup.source.dim
        if setup.learner is not None:
            return setup.learner.start(dim, design.steps, design.dtype)
        assert setup.bayes is not None
        return yardstick.first_belief(setup.bayes, dim)

    recorder = record.Recorder.of(name, keep, jax.eval_shape(first_state, setup))
    return dataclasses.replace(setup, recorder=recorder)


def _check(name: str, setup: Setup, steps: int) -> None:
    entry, source = setup.entry, setup.source
    if source.length is not None and steps > source.length:
        raise ValueError(
            f"the stream has {source.length:,} rows, which is fewer than steps = {steps:,}"
        )
    if entry is not None and not alike([entry.family, source.family]):
        kinds = (type(family).__name__.lower() for family in (entry.family, source.family))
        raise ValueError(
            "{!r} is of the {} family, but the stream is {}: set family=".format(name, *kinds)
        )
    if setup.learner is not None:
        setup.learner.check_cost(source.dim, steps)
    if setup.bayes is not None and source.is_adaptive:
        raise ValueError(
            f"{name!r} cannot face an adaptive stream, which picks each label after seeing a "
            "prediction: ej.bayes gives only a total loss. Try ej.moment_matching"
        )
    if setup.bayes is not None:
        setup.bayes.centre(source.dim)  # It checks the prior's shapes.


def _check_memory(groups: list[Cells], design: Design) -> None:
    def each(setup: Setup) -> float:
        return _RESULT_BYTES + _RECORD_COPIES * nbytes(setup.recorded_shapes)

    trial = sum(len(cells.numbers) * each(cells.shared) for cells in groups)
    needed = trial * design.trials * (len(design.checkpoints) + 1)
    checks.fits_in_memory("the results", needed, "use fewer trials or checkpoints, or record less")
