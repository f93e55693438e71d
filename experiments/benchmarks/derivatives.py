"""What derivatives cost, and the lead over the textbook at each size, forwards and backwards."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import ekf_jax as ej
from ekf_jax.checkup import textbook
from ekf_jax.checkup.cases import stored, theta_of
from ekf_jax.checkup.timing import race
from experiments.benchmarks.speed import same_mean, study_contenders
from experiments.benchmarks.timing import JAX, publish
from experiments.report import Report

Make = Callable[[Array], Any]  # A learner, from the numbers in which it is differentiated.


def _loss(make: Make, numbers: Array, X: Array, y: Array) -> Array:
    return ej.run(make(numbers), X, y).losses.sum()


def _gradient(loss: Callable[..., Array], *arguments: Any) -> Callable[[], Any]:
    """The gradient in the first two arguments: the learner's numbers, and the features."""
    return functools.partial(jax.jit(jax.grad(loss, (0, 1))), *arguments)


def dimensions(report: Report) -> None:
    """The EKF's ratio to the textbook: for a study, and for the gradient of a run."""
    dims, rounds = report.size((2, 4, 8, 11, 16, 32, 48, 64, 128, 256), (2,)), report.size(4, 1)
    forward, backward = [], []
    for dim in dims:
        trials = report.size(128 if dim <= 64 else 32, 2)
        steps = report.size(max(int(1e9 / (trials * (dim**2 + 200))), 2000), 20)
        ours, theirs = race(study_contenders(dim, trials, steps), rounds)
        same_mean(ours.value, theirs.value)
        forward.append(theirs.best / ours.best)
        # The textbook keeps a few matrices for each row.
        X, y = stored(trials, min(steps, 1000, 2**27 // (trials * dim**2)), dim)
        losses = functools.partial(_loss, ej.ekf), textbook.total_loss
        ours, theirs = race([_gradient(loss, 1.0, X, y) for loss in losses], rounds)
        for found, other in zip(ours.value, theirs.value, strict=True):
            np.testing.assert_allclose(found, other, rtol=5e-3, atol=5e-3)
        backward.append(theirs.best / ours.best)
    figure, (ax,) = ej.plots.panels(1, (6.4, 3.6))
    ax.loglog(dims, forward, "o-", label="forward: a study")
    ax.loglog(dims, backward, "s-", label="backward: the gradient of a run")
    ax.axhline(1, color="grey", linestyle=":", label="the textbook")
    ax.minorticks_off()
    ax.set_xticks(dims, [*map(str, dims)])
    ax.set_yticks(ticks := [1, 2, 4, 8, 16, 32], [*map(str, ticks)])
    ax.set(xlabel="Features, d", ylabel="Times as fast as the textbook", title=f"The EKF, {JAX}")
    ax.legend(loc="upper left", ncols=3, fontsize="small")
    report.figure("dimensions", figure)
    rows = {
        str(dim): {"study": study, "gradient": gradient}
        for dim, study, gradient in zip(dims, forward, backward, strict=True)
    }
    publish(report, "dimensions", "d", rows)


def _passes_of_a_study(make: Make, dim: int, trials: int, steps: int) -> float:
    stream = ej.streams.logistic(theta_of(dim))

    def regret(number: Array) -> Array:
        return ej.study({"it": make(number)}, stream, key=0, trials=trials, steps=steps).mean("it")[
            -1
        ]

    calls = [functools.partial(jax.jit(f), 0.5) for f in (regret, jax.value_and_grad(regret))]
    forward, gradient = race(calls)
    np.testing.assert_allclose(gradient.value[0], forward.value, rtol=5e-3)
    return gradient.best / forward.best


def _over_the_plain_ekf(cases: list[tuple[Make, Any]], steps: int, dim: int) -> list[float]:
    X, y = stored(steps, dim)
    calls = [
        _gradient(functools.partial(_loss, make), a, X, y) for make, a in [(ej.ekf, 1.0), *cases]
    ]
    plain, *others = race(calls)
    return [timing.best / plain.best for timing in others]


def _drifting(noise: Array) -> ej.Learner:
    return ej.ekf(process_noise=noise)


def gradients(report: Report) -> None:
    figures: dict[str, float] = {}
    studied: list[tuple[str, Make, int, int]] = [
        ("the EKF's prior", ej.ekf, 11, 128),
        ("the rate of optax's Adam", lambda rate: ej.from_optax(optax.adam(rate / 10)), 11, 128),
        ("the EKF's prior", ej.ekf, 128, 4),
    ]
    for number, make, dim, trials in report.size(studied, studied[:1]):
        passes = _passes_of_a_study(make, *report.size((dim, trials, 4000), (2, 2, 10)))
        figures[f"A study at d = {dim}, in {number}: forward passes"] = passes

    X, y = stored(*report.size((100_000, 64), (100, 2)))
    loss = functools.partial(_loss, ej.ekf)
    programs = [jax.jit(f).lower(1.0, X, y).compile() for f in (loss, jax.grad(loss, (0, 1)))]
    forward, gradient = race([functools.partial(program, 1.0, X, y) for program in programs])
    memory: Any = programs[1].memory_analysis()
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    figures["A run of 10⁵ rows at d = 64: forward passes"] = gradient.best / forward.best
    figures["The same run: MB of buffers"] = megabytes
    publish(report, "gradients", "gradient of", figures)

    heads: dict[str, tuple[Make, Any]] = {
        "Truncated": (ej.truncated_ekf, 1.0),
        "Moment matching": (ej.moment_matching, 1.0),
        "Process noise, in its size": (_drifting, 1e-4),
        "Forgetting, in its rate": (lambda rate: ej.ekf(forgetting=rate), 0.999),
    }
    heads = dict([*heads.items()][: report.size(None, 1)])
    sizes = report.size([(20_000, 16), (4000, 64), (2000, 128)], [(100, 2)])
    ratios = [_over_the_plain_ekf([*heads.values()], *size) for size in sizes]
    columns = [f"d = {dim}" for _, dim in sizes]
    rows = {
        name: dict(zip(columns, cells, strict=True))
        for name, *cells in zip(heads, *ratios, strict=True)
    }
    if not report.quick:
        (ratio,) = _over_the_plain_ekf([(_drifting, jnp.eye(128) * 1e-4)], *sizes[-1])
        rows["Process noise, in the matrix Q"] = {columns[-1]: ratio}
    publish(report, "other_gradients", "filter", rows)
