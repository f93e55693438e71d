"""Monte Carlo studies of regret, at one setting or over a grid of them."""

import contextlib
import functools
import inspect
import platform
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jaxlib
import numpy as np

from ekf_jax import executor, tracing
from ekf_jax._version import __version__
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.drivers.diagnostics import resolve
from ekf_jax.drivers.study.ahead import compiling_ahead
from ekf_jax.drivers.study.assemble import Outputs, assemble, common_settings, warn_of_failures
from ekf_jax.drivers.study.grid import Grid
from ekf_jax.drivers.study.identity import Settings, settings_of
from ekf_jax.drivers.study.job import Job
from ekf_jax.drivers.study.joining import check_hosts
from ekf_jax.drivers.study.options import Design, Options
from ekf_jax.drivers.study.plan import SHARED_FIT, Work, plan
from ekf_jax.drivers.study.programs import in_one_call
from ekf_jax.drivers.study.result import Result
from ekf_jax.drivers.study.resume import Checkpoint
from ekf_jax.numerics.noise import Key
from ekf_jax.storage.fingerprint import describe


def _hears_of_compiling(progress: Callable[..., None] | None) -> bool:
    try:
        return progress is not None and "compiling" in inspect.signature(progress).parameters
    except ValueError:  # A built-in function, such as print, may have no signature.
        return False


def _run_jobs(
    work: Work, design: Design, settings: Settings, options: Options
) -> dict[str, list[Outputs]]:
    progress, jobs = options.get("progress"), dict[str, list[Job]]()
    hears_of_compiling = _hears_of_compiling(progress)

    def report(name: str, done: float, compiling: bool) -> None:
        if progress is not None:
            extra = {"compiling": compiling} if hears_of_compiling else {}
            progress(name or "hindsight", done, **extra)

    def tick(name: str, job: Job) -> None:
        checkpoint.save_if_due()
        done = sum(len(each.done) * each.fraction() for each in jobs[name])
        total = sum(len(each.done) for each in jobs[name])
        report(name, done / total, job.pool.is_compiling)
        look_ahead(job)

    with executor.before_barrier():
        for name, groups in work.items():
            if hears_of_compiling:  # Making a job traces its step, which can take seconds.
                report(name, 0.0, True)
            jobs[name] = [Job(cells, design) for cells in groups]
            if hears_of_compiling:
                report(name, 0.0, False)
        checkpoint = Checkpoint(options.get("resume"), settings, jobs)
        in_order = [job for group in jobs.values() for job in group]
        with compiling_ahead(in_order, design.threads) as look_ahead:
            try:
                for name, group in jobs.items():
                    tick(name, group[0])
                    for job in group:
                        job.run(functools.partial(tick, name, job))
            finally:
                checkpoint.save()
    executor.barrier()
    return {name: [job.results() for job in group] for name, group in jobs.items()}


def _simulate(grid: Grid, design: Design, options: Options) -> Result:
    """Run a study or a sweep."""
    # Inside the caller's transformations, each host computes all the trials by itself.
    is_alone = tracing.is_transformed()
    with contextlib.nullcontext() if is_alone else executor.before_barrier():
        work = plan(grid, design, options)
    named = {name: groups for name, groups in work.items() if name != SHARED_FIT}
    settings = common_settings(named, grid, design, options)
    if is_alone:
        outputs = {name: [in_one_call(c, design) for c in groups] for name, groups in work.items()}
        return assemble(work, outputs, design, grid.axes, settings)
    settings |= settings_of(named, grid, design)
    settings |= describe({"axes": grid.axes, "diagnostics": resolve(options.get("diagnostics"))})
    check_hosts(executor.barrier(settings))
    releases = {"ekf_jax": __version__, "python": platform.python_version()}
    releases |= {library.__name__: library.__version__ for library in (jax, jaxlib, np)}
    outputs = _run_jobs(work, design, settings, options)
    result = assemble(work, outputs, design, grid.axes, settings | {"versions": releases})
    warn_of_failures(result)
    return result


def _named(learners: Mapping[str, object]) -> Mapping[str, object]:
    if (
        not isinstance(learners, Mapping)
        or not learners
        or not all(isinstance(n, str) and n for n in learners)
    ):
        raise TypeError('learners must be a dict from names to learners, such as {"ekf": ej.ekf()}')
    return learners


@transfers_deliberately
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
        learners: Learners by name. `ej.bayes` may be among them.
        stream: One of `ej.streams`, or your own.
        key: A `jax.random.key`, or a whole number as its seed.
        trials: The number of independent trials.
        steps: The number of rows in each.
        **options: `checkpoints`, `dtype`, `comparator`, `metrics`, `checkpoint_metrics`,
            `diagnostics`, `record`, `first_trial`, `resume`, `progress`, `fast` and `threads`,
            which `Options` describes.

    Examples:
        >>> import ekf_jax as ej
        >>> stream = ej.streams.logistic([0.5, -1.0])
        >>> result = ej.study({"ekf": ej.ekf()}, stream, key=0, trials=8, steps=100)
        >>> result.regret["ekf"].shape, int(result.steps[-1])
        ((8, 18), 100)
    """
    cell = Grid.of_one_cell(_named(learners), stream, options.get("comparator", "auto"))
    return _simulate(cell, Design.of(key, trials, steps, options), options)


@transfers_deliberately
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
    """A study at every point of a grid.

    A learner, the stream or the comparator may be a function that makes one; it is called with
    those axes of the grid that its parameters name. A learner is run only along its own axes and
    the stream's, and its arrays repeat along the others. `Result.best` picks each one's settings.

    All cells share their random numbers, so differences between them are not blurred by noise.
    Cells that differ only in numbers share a compiled program; each other dimension, form or family
    gets its own. The other arguments are those of `ej.study`.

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
    cells = Grid.of(_named(learners), stream, options.get("comparator", "auto"), grid)
    return _simulate(cells, Design.of(key, trials, steps, options), options)
