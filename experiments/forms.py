"""The forms of the covariance: where each can be trusted, and what low ranks cost and lose."""

import warnings

import jax
import numpy as np
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.checkup.timing import race
from experiments.report import Report, command


def _error(learner: ej.Learner, X: np.ndarray, y: np.ndarray, exact: float) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.BreakdownWarning)
        fit = ej.run(learner, X, y)
    return (
        f"{abs(np.sum(np.asarray(fit.losses), dtype=float) / exact - 1):.0e}"
        if fit.ok
        else "breaks down"
    )


def scales(report: Report) -> None:
    """The error of the total loss with a column of size s, whose spread is s/100."""
    rng, steps, rows = np.random.default_rng(0), report.size(10_000, 50), []
    for scale in 10.0 ** np.array([1, 2, 3, 4, 6, 8, 10]):
        X = np.column_stack(
            [np.ones(steps), scale * (1 + rng.normal(size=steps) / 100), rng.normal(size=steps)]
        )
        y, row = rng.random(steps) < expit(X[:, 2]), {"size of the column": f"{scale:.0e}"}
        with jax.enable_x64(True):
            exact = float(ej.run(ej.ekf(form="square_root", compensated=True), X, y).losses.sum())
            for dtype, form in (
                (t, f) for t in ("float32", "float64") for f in ("covariance", "square_root")
            ):
                row[f"{dtype} {form}"] = _error(ej.ekf(form=form), X.astype(dtype), y, exact)
        rows.append(row)
    report.table("scales", rows)


def lengths(report: Report) -> None:
    """The error of the total loss in float32, on the constant stream."""
    rows = []
    for steps in report.size((10**5, 10**6, 10**7), (100,)):
        X, row = np.ones((steps, 1), "float32"), {"steps": f"{steps:.0e}"}
        with jax.enable_x64(True):
            exact = float(ej.run(ej.ekf(), X.astype(float), X[:, 0]).losses.sum())
        for form, flag in ((f, c) for c in (False, True) for f in ("covariance", "square_root")):
            row[form + ", compensated" * flag] = _error(
                ej.ekf(form=form, compensated=flag), X, X[:, 0], exact
            )
        rows.append(row)
    report.table("lengths", rows)


def ranks(report: Report) -> None:
    """Features with 16 common factors of falling strength, plus noise."""
    rng, (dim, steps) = np.random.default_rng(0), report.size((100_000, 600), (50, 20))
    factors = rng.normal(size=(steps, 16))
    X = rng.standard_normal((steps, dim), "float32") / dim**0.5
    X += (
        np.float32(factors * 8 / np.arange(1, 17))
        @ rng.standard_normal((16, dim), "float32")
        / dim**0.5
    )
    truth = factors.sum(1) / 2
    y = np.where(rng.random(steps) < expit(truth), 1, -1)
    learners = {"diagonal": ej.ekf(form="diagonal")}
    learners |= {
        f"rank {r}": ej.ekf(form="low_rank", rank=r) for r in report.size((1, 4, 16, 32), (1,))
    }
    figure, (ax,) = ej.plots.panels()
    rows = []
    for name, learner in learners.items():
        (timing,) = race([lambda learner=learner: ej.run(learner, X, y)], 1)  # type: ignore[misc]
        regret = float(timing.value.losses.sum() - np.logaddexp(0, -y * truth).sum())
        megabytes = sum(a.nbytes for a in jax.tree.leaves(timing.value.state)) / 1e6
        rows.append(
            {
                "form": name,
                "regret": regret,
                "ms a step": 1e3 * timing.best / steps,
                "state, MB": megabytes,
            }
        )
        ax.plot(1e3 * timing.best / steps, regret, "o", label=name)
    ax.set(
        xscale="log",
        xlabel="Milliseconds a step",
        ylabel=f"Regret after {steps} steps",
        title=f"d = {dim:,}",
    )
    ej.plots.legend(ax)
    report.figure("ranks", figure)
    report.table("ranks", rows)


if __name__ == "__main__":
    command(scales, lengths, ranks, doc=__doc__)
