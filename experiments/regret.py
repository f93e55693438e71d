"""The EKF, SOS and their rivals: regret against ln n and d, and how loose the bounds are."""

from typing import Any

import jax
import numpy as np
import optax

import ekf_jax as ej
from experiments.report import Report, command


def rivals(report: Report, radius: float, bound: float) -> dict[str, ej.Learner]:
    """Builds the rivals. Those that need a radius and a bound on |x| get the true ones plus 10%."""
    learners = {
        "EKF": ej.ekf(),
        "SOS": ej.sos(),
        "AIOLI": ej.aioli(1.1 * radius, bound),
        "FTL": ej.ftl(),
        "ONS": ej.ons(1.1 * radius, bound),
        "FTAL": ej.ftal(1.1 * radius, bound),
        "OGD": ej.ogd(1.1 * radius / bound, radius=1.1 * radius),
        "COCOB": ej.from_optax(optax.contrib.cocob),
        "auto": ej.auto(),
    }
    return dict(list(learners.items())[: report.size(None, 3)])


def looseness(result: ej.Result, radius: float) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Theorem 1 at each checkpoint and each bound at the last, with the worst trial's constants."""

    def constants(name: str, *keys: str) -> dict[str, Any]:
        recorded = {key: result.diagnostics[name][key].max(0) for key in keys}
        return {
            "steps": result.steps,
            "dim": result.settings["dim"],
            "comparator_norm": radius,
            **recorded,
        }

    every, dim = ("feature_bound", "logit_bound", "parameter_bound"), result.settings["dim"]
    mean, worst = np.array([1, *[0.5] * (dim - 1)]), constants("EKF", *every)
    least = np.linalg.eigvalsh(np.outer(mean, mean) + np.diag(mean < 1) / 12)[0]
    assumptions = ej.bounds.iid_constants(
        dim=dim,
        smallest_eigenvalue=least,
        feature_bound=worst["feature_bound"],
        logit_bound=worst["logit_bound"],
    )._asdict()
    first = ej.bounds.sos_regret(prior_variance=1, **constants("SOS", *every))
    logs = {
        ("Theorem 1", "SOS"): np.log(first),
        ("localised, δ = 0.05", "EKF"): np.log(
            ej.bounds.localised_regret(prior_variance=1, **constants("EKF", *every[:2]))
        ),
        ("Theorem 6", "EKF"): ej.bounds.log_ekf_regret(
            prior_variance=1, **constants("EKF", *every), **assumptions
        ).log,
        ("AIOLI's", "AIOLI"): np.log(
            ej.bounds.aioli_regret(
                radius=1.1 * radius,
                feature_bound=result.settings["dim"] ** 0.5,
                **constants("AIOLI"),
            )
        ),
    }
    rows = [
        {
            "bound": bound,
            "learner": name,
            "regret": result.mean(name)[-1],
            "log10 of the bound": log[-1] / np.log(10),
        }
        for (bound, name), log in logs.items()
    ]
    return first, rows


def first_plot(report: Report) -> None:
    """The README's. OGD's default rate, 1, is its best here among 0.1, 0.2, 0.3, 0.5, 1 and 2."""
    learners: dict[str, object] = {"EKF": ej.ekf(), "SOS": ej.sos(), "exact Bayes": ej.bayes()}
    learners["gradient descent, at its best rate"] = ej.ogd()
    trials, steps = report.size((100, 10_000), (2, 10))
    stream = ej.streams.logistic(ej.streams.WS2)
    result = ej.study(learners, stream, key=0, trials=trials, steps=steps)
    report.figure("regret", ej.plots.regret(result))


def against_steps(report: Report) -> None:
    trials, steps = report.size((40, 3000), (2, 20))
    streams = {
        "well specified (WS2)": ej.streams.logistic(ej.streams.WS2),
        "misspecified": ej.streams.misspecified(),
    }
    (figure, axes), table = ej.plots.panels(3, (4.6, 4.0)), dict[str, dict[str, Any]]()
    for ax, (case, stream) in zip(axes, streams.items(), strict=False):
        radius, specified = float(np.linalg.norm(stream.theta)), ax is axes[0]
        with jax.enable_x64(True):
            result = ej.study(
                rivals(report, radius, stream.dim**0.5),
                stream,
                key=0,
                trials=trials,
                steps=steps,
                diagnostics=specified and ej.diagnostics(samples=0),
            )
        ej.plots.regret(result, metric="expected_regret", ax=ax, log=False)
        ax.set(title=case, ylim=(0, 60))
        for name in result.regret:
            mean, slope = (
                result.mean(name, "expected_regret")[-1],
                result.slope(name, "expected_regret"),
            )
            table.setdefault(name, {"learner": name}).update({case: mean, f"slope, {case}": slope})
        if specified:
            bound, rows = looseness(result, radius)
            ej.plots.regret(result, ax=axes[2], bounds={"Theorem 1": bound}, log=True)
            axes[2].set(title="well specified, with Theorem 1", ylim=(0.1, None))
            ej.plots.legend(axes[2], fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
            report.table("bounds", rows)
    report.figure("rivals", figure)
    report.table("rivals", list(table.values()))


def against_dimension(report: Report) -> None:
    """θ* is all ones and the features have norm 1, so the logit's spread is the same at every d."""
    trials, steps, dims = report.size((16, 1000, (2, 4, 8, 16, 32)), (2, 10, (2,)))
    figure, axes = ej.plots.panels(2, (4.8, 4.0))
    for ax, shift in zip(axes, (0, 1.2), strict=True):
        curves: dict[str, list[float]] = {}
        for dim in dims:
            theta, offset = np.ones(dim), shift * np.eye(dim)[0]
            stream = ej.streams.misspecified(
                np.array([theta - offset, theta + offset]), features="spherical"
            )
            learners = rivals(report, float(np.linalg.norm(stream.theta)), 2**0.5)
            result = ej.study(learners, stream, key=0, trials=trials, steps=steps)
            for name in learners:
                curves.setdefault(name, []).append(result.mean(name, "expected_regret")[-1])
        for name, curve in curves.items():
            ax.loglog(dims, curve, ".-", label=name)
        ax.loglog(dims, np.array(dims) / 2 * np.log(steps), ":", color="0.3", label="(d/2) ln n")
        ax.set(
            title="misspecified" if shift else "well specified",
            xlabel="d",
            ylabel=f"Expected regret at n = {steps}",
        )
        ax.set_xticks(dims, list(map(str, dims)))
        ax.set_xticks([], minor=True)
    ej.plots.legend(axes[1], loc="center left", bbox_to_anchor=(1, 0.5))
    report.figure("dimension", figure)


if __name__ == "__main__":
    command(first_plot, against_steps, against_dimension, doc=__doc__)
