"""The sequence on which the EKF's regret is linear, and how the other learners do on it."""

import functools

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

import ekf_jax as ej
from experiments.report import Report, command


@functools.cache
def limit() -> float:
    """The EKF's regret over n, as n grows, from the equations that its recursion tends to."""

    def slopes(_: float, values: np.ndarray) -> list[float]:
        theta, precision, _loss = values
        p = expit(theta)
        return [(1 - p) / precision, p * (1 - p), -np.log(p)]

    first = [0, 1 / 32, np.log(2) / 8]
    loss = solve_ivp(slopes, (1 / 8, 1), first, rtol=1e-10, atol=1e-12).y[2, -1]
    return float(loss - np.log(16) / 16 - np.log(16 / 15) * 15 / 16)


def _regret(learner: object, n: int) -> float:
    result = ej.study({"it": learner}, ej.streams.turning(n), key=0, trials=1, steps=n)
    return float(result.mean("it")[-1])


def _theorem_1(n: int) -> float:
    """SOS's bound, with the constants that the EKF's own run has."""
    X, y = ej.rows(ej.streams.turning(n), key=0, trial=0, steps=n)
    largest = float(abs(ej.run(ej.ekf(), X, y).logits).max())
    constants = {"feature_bound": 1, "parameter_bound": largest, "logit_bound": largest}
    return float(
        ej.bounds.sos_regret(
            steps=n, dim=1, prior_variance=1, comparator_norm=np.log(15), **constants
        )
    )


def turning(report: Report) -> None:
    """Each n is a sequence of its own. SOS and FTL stop where they would take minutes."""
    lengths, longest_exact = report.size(([80 * 10**k for k in range(5)], 80_000), ([80], 80))
    learners = {"EKF": ej.ekf(), "SOS": ej.sos(), "lazy leader": ej.lazy_ftl()}
    others = {"SOS, tolerance 0.1": ej.sos(tolerance=0.1), "auto": ej.auto(), "FTL": ej.ftl()}
    learners |= report.size(others | {"moment matching": ej.moment_matching()}, {})
    with jax.enable_x64(True):
        found = {
            name: [
                _regret(learner, n)
                for n in lengths
                if n <= longest_exact or name not in ("SOS", "FTL")
            ]
            for name, learner in learners.items()
        }
        found["Theorem 1's bound"] = [*map(_theorem_1, lengths)]
    figure, (ax,) = ej.plots.panels()
    for name in "EKF", "SOS", "lazy leader":
        ax.loglog(lengths[: len(found[name])], found[name], "o-", label=name)
    ax.loglog(lengths, found["Theorem 1's bound"], "k--", label="Theorem 1's bound")
    ax.loglog(lengths, limit() * np.array(lengths), "k:", label=f"{limit():.4f} n")
    ax.set(xlabel="Length of the sequence, n", ylabel="Regret against the best fixed θ")
    ej.plots.legend(ax)
    report.figure("turning", figure)
    columns = [f"n = {n:,}" for n in lengths]
    rows = (
        {"regret of": name} | dict(zip(columns, row, strict=False)) for name, row in found.items()
    )
    report.table("turning", [*rows])


if __name__ == "__main__":
    command(turning, doc=__doc__)
