"""Monte Carlo studies of regret, at one setting or over a grid of them."""

import inspect
import itertools
import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from ekf_jax._version import __version__
from ekf_jax.core import checks
from ekf_jax.core.archive import PathLike
from ekf_jax.core.describe import describe
from ekf_jax.core.pytree import alike, cast, is_traced
from ekf_jax.drivers import engine
from ekf_jax.drivers.diagnostics import Diagnostics, resolve
from ekf_jax.drivers.engine import Extent, Job
from ekf_jax.drivers.plan import Cells
from ekf_jax.drivers.result import METRICS, Result
from ekf_jax.drivers.resume import Checkpoint
from ekf_jax.drivers.trial import Setup
from ekf_jax.learners.protocol import REMEDY, Learner, as_learner
from ekf_jax.streams.protocol import Source, as_source
from ekf_jax.xla import devices

_MAX_STEPS = 2**31 - 2
_TABLE_COLUMNS = ("learner", "metric", "step", "mean", "low", "high", "trials", "failed")


class Options(TypedDict, total=False):
    """The optional arguments of `ej.study` and `ej.sweep`.

    Attributes:
        checkpoints: The steps at which results are kept: by default ten a decade. `steps` is
            always the last.
        dtype: float32 or float64; by default JAX's.
        comparator: "hindsight" for the best fixed θ at each checkpoint, even if θ* is known.
        diagnostics: True, or `ej.diagnostics(...)`, to record what `ej.bounds` needs.
        resume: A file in which progress is saved every few seconds, and from which the same call
            goes on after an interruption.
        progress: Called now and then with a learner's name and the fraction done.
        fast: False takes the plain path, `vmap` of the loop, which gives the same numbers.
    """

    checkpoints: Sequence[int] | np.ndarray | None
    dtype: Any
    comparator: str
    diagnostics: Diagnostics | bool | None
    resume: PathLike | None
    progress: Callable[[str, float], None] | None
    fast: bool


def _checkpoints(given: Any, steps: int) -> np.ndarray:
    if steps > _MAX_STEPS:
        raise checks.TooLargeError(f"steps must be at most {_MAX_STEPS:,}; got {steps:,}")
    if given is None:
        spaced = np.round(10 ** np.arange(0, np.log10(steps) - 0.03, 0.1))
        return np.unique([*spaced.astype(int), steps])
    points = [checks.count("a checkpoint", point) for point in np.ravel(given)]
    if any(point > steps for point in points):
        raise ValueError(f"checkpoints must not exceed steps = {steps}; got {max(points)}")
    return np.unique([*points, steps])


def _root(key: Any) -> Any:
    """Two words from a JAX key, or from a whole number as `jax.random.key` would make them."""
    if isinstance(key, int | np.integer):
        return np.array(divmod(checks.count("key", key, 0) % 2**64, 2**32), np.uint32)
    try:
        words = jax.random.key_data(key)
    except (TypeError, ValueError):
        raise TypeError(f"key must be a whole number or a jax.random.key; got {key!r}") from None
    if words.ndim != 1:
        raise ValueError("key must be a single key: a study derives one for each trial")
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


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
    learner._check_cost(source.dim, steps)


def _cells(name: str, setups: list[Setup]) -> Cells:
    if not alike(setups):
        raise ValueError(
            f"the grid changes the structure of {name!r} or of the stream, such as a form or a "
            "dimension. A sweep is one program, and can vary only numbers"
        )
    return Cells.of(setups)


def _run_jobs(
    work: dict[Any, Cells], extent: Extent, settings: dict[str, Any], options: Options
) -> dict[Any, Any]:
    jobs = {name: Job(cells, extent) for name, cells in work.items()}
    checkpoint = Checkpoint(options.get("resume"), settings, list(jobs.values()))
    progress, outputs = options.get("progress"), {}
    try:
        for name, job in jobs.items():

            def tick(name: str = name or "hindsight", job: Job = job) -> None:
                checkpoint.save_if_due()
                if progress is not None:
                    progress(name, job.fraction())

            tick()
            outputs[name] = engine.run_job(job, tick)
    finally:
        checkpoint.save()
    return outputs


def _assemble(
    outputs: dict[Any, dict[str, Any]],
    extent: Extent,
    axes: dict[str, list[Any]],
    settings: dict[str, Any],
) -> Result:
    """The output with no name, if any, holds the fit in hindsight that all learners share."""
    xp: Any = jnp if is_traced(outputs) else np
    shape = (*map(len, axes.values()), extent.trials, len(extent.checkpoints))
    fields: dict[str, Any] = {field: {} for field in (*METRICS, "ok", "converged", "diagnostics")}
    shared = outputs.pop("", {})
    for name, own in outputs.items():
        kept = {key: a.reshape(shape) for key, a in (shared | own).items()}
        ok, rounding = kept.pop("ok"), kept.pop("rounding")
        if "best" in kept:
            fields["converged"][name] = kept.pop("converged")
            ok = ok & fields["converged"][name]
            kept["regret"] = (kept["regret"] - kept.pop("best") - rounding).astype(extent.dtype)
        fields["ok"][name] = ok
        for metric in (m for m in METRICS if m in kept):
            fields[metric][name] = xp.where(ok, kept.pop(metric), xp.nan)
        if kept:
            fields["diagnostics"][name] = kept
    return Result(extent.checkpoints, axes=axes, settings=settings, **fields)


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
    learners: dict[str, list[Any]],
    streams: list[Any],
    axes: dict[str, list[Any]],
    key: Any,
    trials: int,
    steps: int,
    options: Options,
) -> Result:
    """`streams`, and each learner's list, have an entry for each cell of the axes."""
    checks.known_options(options, Options)
    steps, dtype = (
        checks.count("steps", steps),
        checks.float_dtype(options.get("dtype"), strict=True),
    )
    points = _checkpoints(options.get("checkpoints"), steps)
    extent = Extent(
        _root(key),
        len(streams),
        checks.count("trials", trials),
        points,
        dtype,
        options.get("fast", True),
    )
    engine.refuse_if_too_large(extent, len(learners))
    sources, watch = [as_source(stream) for stream in streams], resolve(options.get("diagnostics"))
    asked = checks.choice("comparator", options.get("comparator", "auto"), ("auto", "hindsight"))
    hindsight = asked == "hindsight" or _comparator.eval_shape(sources[0], dtype) is None

    work: dict[Any, Cells] = {}
    for name, versions in learners.items():
        setups = [
            Setup(as_learner(v), s, watch, hindsight)
            for v, s in zip(versions, sources, strict=True)
        ]
        _check_pair(name, as_learner(versions[0]), sources[0], steps)
        work[name] = _cells(name, setups)
    if hindsight and not sources[0].is_adaptive:
        work[""] = _cells("stream", [Setup(None, source, None, True) for source in sources])

    settings: dict[str, Any] = {"trials": extent.trials, "dim": sources[0].dim, "dtype": dtype.name}
    settings["comparator"] = "the best θ in hindsight" if hindsight else "θ*"
    if devices.is_transformed():
        return _assemble(
            {n: engine.run_traced(cells, extent) for n, cells in work.items()},
            extent,
            axes,
            settings,
        )
    settings |= {
        "key": describe(extent.root),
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
        _run_jobs(work, extent, settings, options), extent, axes, settings | {"versions": releases}
    )
    _warn_of_failures(result)
    return result


@jax.jit(static_argnums=1)
def _comparator(source: Source, dtype: Any) -> Any:
    source = cast(source, dtype)
    return source.comparator(source.init(jax.random.key(0), dtype), dtype)


def _named(learners: Mapping[str, Any]) -> Mapping[str, Any]:
    if (
        not isinstance(learners, Mapping)
        or not learners
        or not all(isinstance(n, str) and n for n in learners)
    ):
        raise TypeError('learners must be a dict from names to learners, such as {"ekf": ej.ekf()}')
    return learners


def study(
    learners: Mapping[str, Any],
    stream: Any,
    *,
    key: Any,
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
    learners: Mapping[str, Any],
    stream: Any,
    grid: Mapping[str, Any],
    *,
    key: Any,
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
