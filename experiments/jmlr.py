"""Figure 2 of de Vilmarest and Wintenberger, "Stochastic Online Optimization using Kalman
Recursion", JMLR 22 (2021): 100 trials of 10⁷ steps in float64. It takes about an hour on two
cores, and goes on where it was if it is interrupted."""

import functools
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ekf_jax as ej
from experiments.report import Report, command

NAMES = ("EKF", "truncated EKF", "ONS", "averaged ONS", "averaged SGD", "oracle SGD")
# The mean squared error at n = 10⁷, read off the published figure to about 15%.
PUBLISHED = {
    "WS1": (0.35, 18, 543, 543, 450, 16),
    "WS2": (8e-5, 8e-5, 3.5e-3, 1.1e-3, 1, 1e-2),
    "misspecified": (6.4e-5, 6.4e-5, 1e-2, 6.4e-5, 0.3, 3.5e-3),
}


@functools.cache
def streams() -> dict[str, Any]:
    return {
        "WS1": ej.streams.logistic(ej.streams.WS1),
        "WS2": ej.streams.logistic(ej.streams.WS2),
        "misspecified": ej.streams.misspecified(),
    }


def errors(stream: Any, trials: int, horizons: np.ndarray, progress: Path) -> dict[str, np.ndarray]:
    """Each learner's squared errors, of shape (trials, horizons)."""
    progress.mkdir(parents=True, exist_ok=True)

    def study(name: str, learner: ej.Learner, steps: Any) -> np.ndarray:
        return ej.study(
            {name: learner},
            stream,
            key=0,
            trials=trials,
            steps=steps[-1],
            checkpoints=steps,
            resume=progress / f"{name}, {trials} by {steps[-1]}.npz",
        ).squared_error[name]

    norm, bound = float(np.linalg.norm(stream.theta)), stream.dim**0.5
    ons = ej.ons(1.1 * norm, bound)
    learners: list[ej.Learner] = [ej.ekf(), ej.truncated_ekf(), ons, ej.averaged(ons)]
    online = zip(NAMES, learners, strict=False)
    found = {name: study(name, learner, horizons) for name, learner in online}
    # SGD's step depends on the horizon, so it is run again for each one.
    for name, rate in zip(NAMES[4:], (1 / (2 * bound**2), norm / bound), strict=True):
        runs = [study(name, ej.averaged(ej.ogd(rate / n**0.5, decay=0)), [n]) for n in horizons]
        found[name] = np.hstack(runs)
    return found


def panels(report: Report) -> None:
    trials, horizons = report.size((100, 10 ** np.arange(1, 8)), (2, np.array([30])))
    figure, axes = ej.plots.panels(3, (4.0, 3.8))
    rows, progress = [], report.out / "jmlr-progress"
    cases = list(zip(axes, streams().items(), strict=True))
    for ax, (case, stream) in report.size(cases, cases[1:2]):
        with jax.enable_x64(True):
            found = errors(stream, trials, horizons, progress / case)
        for name, theirs in zip(NAMES, PUBLISHED[case], strict=True):
            mean, error = found[name].mean(0), found[name][:, -1].std(ddof=1) / trials**0.5
            (line,) = ax.loglog(horizons, mean, ".-", label=name)
            ax.plot(1.6e7, theirs, "<", color=line.get_color(), markersize=5)
            ours = f"{mean[-1]:.3g} ± {error:.1g}"
            rows.append(
                {
                    "stream": case,
                    "learner": name,
                    "ours": ours,
                    "published": theirs,
                    "ratio": mean[-1] / theirs,
                }
            )
        ax.set(title=case, xlabel="Steps, n", ylabel="Mean squared error of θ")
    ej.plots.legend(axes[1])
    figure.suptitle(f"{trials} trials; triangles mark the published values at n = 10⁷", fontsize=10)
    report.figure("jmlr", figure)
    report.table("jmlr", rows)
    shutil.rmtree(progress)


def ons_start(report: Report) -> None:
    """Why ONS differs from the published figure."""
    (trials, steps), rows = report.size((40, 10**7), (2, 30)), []
    for case, stream in list(streams().items())[1 : report.size(3, 2)]:
        radius, bound = 1.1 * np.linalg.norm(stream.theta), stream.dim**0.5
        gamma = min(1 / (8 * radius * bound), np.exp(-radius * bound)) / 2
        ons = ej.ons(radius, gamma=gamma, regularisation=1 / (gamma * radius) ** 2)
        learners = {"ONS": ons, "averaged ONS": ej.averaged(ons)}
        result = ej.study(learners, stream, key=0, trials=trials, steps=steps, checkpoints=[steps])
        published = dict(zip(NAMES, PUBLISHED[case], strict=True))
        rows += [
            {
                "stream": case,
                "learner": name,
                "from A = I/(γB)²": result.mean(name, "squared_error")[-1],
                "published": published[name],
            }
            for name in learners
        ]
    report.table("ons_start", rows)


if __name__ == "__main__":
    command(panels, ons_start, doc=__doc__)
