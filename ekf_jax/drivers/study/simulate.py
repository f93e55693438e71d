"""Monte Carlo studies of regret, at one setting or over a grid of them."""

import inspect
import itertools
import platform
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from ekf_jax import executor
from ekf_jax._version import __version__
from ekf_jax.drivers.diagnostics import resolve
from ekf_jax.drivers.study.comparators import has_comparator
from ekf_jax.drivers.study.job import Job
from ekf_jax.drivers.study.options import Design, Key, Options
from ekf_jax.drivers.study.programs import Cells, in_one_call
from ekf_jax.drivers.study.result import METRICS, Result
from ekf_jax.drivers.study.resume import Checkpoint
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.learners.adaptor import as_learner
from ekf_jax.learners.contract import REMEDY, Learner
from ekf_jax.numerics import checks
from ekf_jax.numerics.pytree import Numbers, alike, is_traced
from ekf_jax.storage.fingerprint import describe
from ekf_jax.streams.protocol import Source, Stream, as_source

# A little more than the bytes that one trial's results take at one checkpoint.
_RESULT_BYTES = 64.0
_TABLE_COLUMNS = ("learner", "metric", "step", "mean", "low", "high", "trials", "failed")


def _check_pair(name: str, learner: Learner, source: Source, steps: int) -> None:
    if source.length is not None and steps > source.length:
        raise ValueError(
            f"the stream has {source.length:,} rows, which is fewer than steps = {steps:,}"
        )
    if not alike([learner.family, source.family]):
        kinds = (type(family).__name__.lower() for family in (learner.family, source.family))
        raise ValueError(
            "{!r} is of the {} family, but the stream is {}: set family=".format(name, *kinds)
        )
    learner.check_cost(source.dim, steps)


def _cells(name: str, setups: list[Setup]) -> Cells:
    if not alike(setups):
        raise ValueError(
            f"the grid changes the structure of {name!r} or of the stream, such as a form or a "
            "dimension. A sweep is one program, and can vary only numbers"
        )
    return Cells.of(setups)


def _run_jobs(
    work: dict[str, Cells], design: Design, settings: dict[str, Any], options: Options
) -> dict[str, dict[str, Numbers]]:
    jobs = {name: Job(cells, design) for name, cells in work.items()}
    checkpoint = Checkpoint(options.get("resume"), settings, list(jobs.values()))
    progress = options.get("progress")
    outputs: dict[str, Any] = {}
    try:
        for name, job in jobs.items():

            def tick(name: str = name or "hindsight", job: Job = job) -> None:
                checkpoint.save_if_due()
                if progress is not None:
                    progress(name, job.fraction())

            tick()
            outputs[name] = job.run(tick)
    finally:
        checkpoint.save()
    return outputs


def _assemble(
    outputs: dict[str, dict[str, Numbers]],
    design: Design,
    axes: dict[str, list[Any]],
    settings: dict[str, Any],
) -> Result:
    """The output with no name, if any, holds the fit in hindsight that all learners share."""
    xp: Any = jnp if is_traced(outputs) else np
    shape = (*map(len, axes.values()), design.trials, len(design.checkpoints))
    fields: dict[str, Any] = {field: {} for field in (*METRICS, "ok", "converged", "diagnostics")}
    shared = outputs.pop("", {})
    for name, own in outputs.items():
        kept = {key: a.reshape(shape) for key, a in (shared | own).items()}
        ok, rounding = kept.pop("ok"), kept.pop("rounding")
        if "best" in kept:
            fields["converged"][name] = kept.pop("converged")
            ok = ok & fields["converged"][name]
            kept["regret"] = (kept["regret"] - kept.pop("best") - rounding).astype(design.dtype)
        fields["ok"][name] = ok
        for metric in (m for m in METRICS if m in kept):
            fields[metric][name] = xp.where(ok, kept.pop(metric), xp.nan)
        if kept:
            fields["diagnostics"][name] = kept
    return Result(design.checkpoints, axes=axes, settings=settings, **fields)


def _warn_of_failures(result: Result) -> None:
    for name, ok in result.ok.items():
        if not ok.all():
            unsolved = name in result.converged and not result.converged[name].all()
            step = result.steps[ok.reshape(-1, ok.shape[-1]).all(0).argmin()]
            cause = "The fit in hindsight did not converge." if unsolved else REMEDY
            warnings.warn(
                f"{result.failed[name].sum()} trials of {name!r} failed, the first by step {step}, "
                f"and are left out of the statistics. {cause}",
                checks.BreakdownWarning,
                stacklevel=4,
            )


def _simulate(
    learners: dict[str, list[object]],
    streams: list[Stream],
    axes: dict[str, list[Any]],
    key: Key,
    trials: int,
    steps: int,
    options: Options,
) -> Result:
    """`streams`, and each learner's list, have an entry for each cell of the axes."""
    design = Design.of(key, len(streams), trials, steps, options)
    steps, dtype, points = design.steps, design.dtype, design.checkpoints
    needed = _RESULT_BYTES * len(learners) * design.total * (len(points) + 1)
    checks.fits_in_memory("the results", needed, "use fewer trials or checkpoints")
    sources, watch = [as_source(stream) for stream in streams], resolve(options.get("diagnostics"))
    asked = checks.choice("comparator", options.get("comparator", "auto"), ("auto", "hindsight"))
    hindsight = asked == "hindsight" or not has_comparator(sources[0], dtype)

    work: dict[str, Cells] = {}
    for name, versions in learners.items():
        setups = [
            Setup(as_learner(v), s, watch, hindsight)
            for v, s in zip(versions, sources, strict=True)
        ]
        _check_pair(name, as_learner(versions[0]), sources[0], steps)
        work[name] = _cells(name, setups)
    if hindsight and not sources[0].is_adaptive:
        work[""] = _cells("stream", [Setup(None, source, None, True) for source in sources])

    settings: dict[str, Any] = {"trials": design.trials, "dim": sources[0].dim, "dtype": dtype.name}
    settings["comparator"] = "the best θ in hindsight" if hindsight else "θ*"
    if executor.is_transformed():
        return _assemble(
            {n: in_one_call(cells, design) for n, cells in work.items()},
            design,
            axes,
            settings,
        )
    settings |= {
        "key": describe(design.root),
        "checkpoints": points.tolist(),
        "axes": axes,
        "learners": {
            name: describe([work[name].shared.learner, work[name].columns]) for name in learners
        },
        "stream": describe(streams[0]),
        "diagnostics": describe(watch),
    }
    releases = {"ekf_jax": __version__, "python": platform.python_version()}
    releases |= {library.__name__: library.__version__ for library in (jax, jaxlib, np)}
    result = _assemble(
        _run_jobs(work, design, settings, options), design, axes, settings | {"versions": releases}
    )
    _warn_of_failures(result)
    return result


def _named(learners: Mapping[str, object]) -> Mapping[str, object]:
    if (
        not isinstance(learners, Mapping)
        or not learners
        or not all(isinstance(n, str) and n for n in learners)
    ):
        raise TypeError('learners must be a dict from names to learners, such as {"ekf": ej.ekf()}')
    return learners


def study(
    learners: Mapping[str, object],
    stream: Any,
    *,
    key: Key,
    trials: int,
    steps: int,
    **options: Unpack[Options],
) -> Result:
    """Run every learner on the same trials of a stream, and keep their regret at checkpoints.

    Rows are drawn inside the compiled loop, and the trials are spread over all cores, devices
    and hosts. A trial's data depend only on the key and on the trial's number.

    Args:
        learners: Learners by name.
        stream: One of `ej.streams`, or your own.
        key: A `jax.random.key`, or a whole number as its seed.
        trials: The number of independent trials.
        steps: The number of rows in each.
        **options: `checkpoints`, `dtype`, `comparator`, `diagnostics`, `resume`, `progress` and
            `fast`, which `Options` describes.

    Examples:
        >>> import ekf_jax as ej
        >>> stream = ej.streams.logistic([0.5, -1.0])
        >>> result = ej.study({"ekf": ej.ekf()}, stream, key=0, trials=8, steps=100)
        >>> result.regret["ekf"].shape, int(result.steps[-1])
        ((8, 18), 100)
    """
    return _simulate(
        {n: [v] for n, v in _named(learners).items()}, [stream], {}, key, trials, steps, options
    )


def _axes_of(factory: Any, grid: Mapping[str, Any]) -> list[str] | None:
    """The axes that a function takes; None for a learner or a stream that is already made."""
    made = not isinstance(factory, type) and (
        hasattr(factory, "update") or hasattr(factory, "draw")
    )
    if made or not callable(factory):
        return None
    return [axis for axis in grid if axis in inspect.signature(factory).parameters]


def sweep(
    learners: Mapping[str, object],
    stream: Any,
    grid: Mapping[str, Any],
    *,
    key: Key,
    trials: int,
    steps: int,
    **options: Unpack[Options],
) -> Result:
    """A study at every point of a grid, as one compiled program for each learner.

    A learner or the stream may be a function that makes one; it is called with those axes of the
    grid that its parameters name. All cells share their random numbers, so differences between
    them are not blurred by noise. The other arguments are those of `ej.study`.

    Examples:
        >>> import ekf_jax as ej
        >>> result = ej.sweep(
        ...     {"ekf": ej.ekf},
        ...     lambda norm: ej.streams.logistic([0.0, norm]),
        ...     {"prior_variance": [0.1, 1, 10], "norm": [1, 4]},
        ...     key=0, trials=8, steps=100,
        ... )
        >>> result.regret["ekf"].shape, result.sel(norm=4).mean("ekf").shape
        ((3, 2, 8, 18), (3, 18))
    """
    axes: dict[str, Any] = {axis: np.asarray(values).tolist() for axis, values in grid.items()}
    factories = [*_named(learners).values(), stream]
    for axis, values in axes.items():
        if not isinstance(values, list) or not values or axis in _TABLE_COLUMNS:
            raise ValueError(
                f"the axis {axis!r} needs a list of values, and a name not in {_TABLE_COLUMNS}"
            )
        if not any(axis in (_axes_of(factory, axes) or ()) for factory in factories):
            raise ValueError(f"no learner or stream is a function with a parameter named {axis!r}")
    cells = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]

    def versions(factory: Any) -> list[Any]:
        if (names := _axes_of(factory, axes)) is None:
            return [factory] * len(cells)
        points = {repr(own := {name: cell[name] for name in names}): own for cell in cells}
        made = {label: factory(**own) for label, own in points.items()}
        return [made[repr({name: cell[name] for name in names})] for cell in cells]

    return _simulate(
        {n: versions(v) for n, v in learners.items()},
        versions(stream),
        axes,
        key,
        trials,
        steps,
        options,
    )
