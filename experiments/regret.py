"""The EKF, SOS and their rivals: regret against ln n and d, and how loose the bounds are."""

import functools
from typing import Any

import jax
import numpy as np
import optax

import ekf_jax as ej
from experiments.report import Report, at_the_end, command

METRIC = "expected_regret"
GRID = {
    "prior_variance": [1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4],
    "regularisation": [1 / 4, 1 / 2, 1, 2, 4, 8, 16],
    "gamma": [1 / 4, 1 / 2, 1, 2, 4],
    "curvature": [1 / 4, 1 / 2, 1, 2],
    "learning_rate": [1 / 8, 1 / 4, 1 / 2, 1, 2, 4],
}


def tunable(report: Report, radius: float) -> dict[str, Any]:
    """The rivals whose constants are swept. The ball is the one that their theory is given."""
    learners: dict[str, Any] = {
        "EKF": ej.ekf,
        "AIOLI": ej.aioli,
        "ONS": functools.partial(ej.ons, 1.1 * radius),
        "FTAL": functools.partial(ej.ftal, 1.1 * radius),
        "OGD": functools.partial(ej.ogd, radius=1.1 * radius),
    }
    return dict(list(learners.items())[: report.size(None, 1)])


def tuned(report: Report, stream: Any, **size: Any) -> ej.Result:
    """Each rival at the constants that are best on as many trials of another key."""
    learners = tunable(report, float(np.linalg.norm(stream.theta)))
    grid = report.size(GRID, {"prior_variance": [0.5, 2]})
    reported, pilot = (ej.sweep(learners, stream, grid, key=key, **size) for key in (0, 1))
    print(best := reported.best(METRIC, on=pilot))
    return best


def rivals(report: Report, radius: float, bound: float) -> dict[str, ej.Learner]:
    """Builds the rivals. Those that need a radius and a bound on |x| get the true ones plus 10%.

    The `tunable` ones come first, so that each has one style in the plots of both.
    """
    learners = {
        "EKF": ej.ekf(),
        "AIOLI": ej.aioli(1.1 * radius, bound),
        "ONS": ej.ons(1.1 * radius, bound),
        "FTAL": ej.ftal(1.1 * radius, bound),
        "OGD": ej.ogd(1.1 * radius / bound, radius=1.1 * radius),
        "SOS": ej.sos(),
        "FTL": ej.ftl(),
        "COCOB": ej.from_optax(optax.contrib.cocob),
        "auto": ej.auto(),
    }
    return report.size(learners, {name: learners[name] for name in ("EKF", "AIOLI", "SOS")})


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
    """For the page on studies. Gradient descent gets its best rate, on the trials shown."""
    learners: dict[str, object] = {"EKF": ej.ekf(), "SOS": ej.sos(), "exact Bayes": ej.bayes()}
    learners["gradient descent"] = ej.ogd
    trials, steps = report.size((100, 10_000), (2, 10))
    stream, grid = (
        ej.streams.logistic(ej.streams.WS2),
        {"learning_rate": [0.1, 0.2, 0.3, 0.5, 1, 2]},
    )
    result = ej.sweep(learners, stream, grid, key=0, trials=trials, steps=steps).best()
    title = f"Means of {trials} trials, with gradient descent at its best rate"
    report.figure("regret", ej.plots.regret(result, title=title))


def against_steps(report: Report) -> None:
    trials, steps = report.size((40, 3000), (2, 20))
    streams = {
        "rivals": ej.streams.logistic(ej.streams.WS2),
        "rivals_misspecified": ej.streams.misspecified(),
    }
    figure, axes = ej.plots.panels(3, (3.6, 3.9))
    for table, stream in list(streams.items())[: report.size(None, 1)]:
        radius, is_ws2 = float(np.linalg.norm(stream.theta)), table == "rivals"
        learners, watch = (
            rivals(report, radius, stream.dim**0.5),
            is_ws2 and ej.diagnostics(samples=0),
        )
        with jax.enable_x64(True):
            result = ej.study(
                learners, stream, key=0, trials=trials, steps=steps, diagnostics=watch
            )
            best = tuned(report, stream, trials=trials, steps=steps)
        rows = {
            name: {
                "learner": name,
                "as it comes": at_the_end(result.estimate(name, METRIC)),
                "its slope": result.slope(name, METRIC),
            }
            for name in learners
        }
        for row in best.summary():
            rows[row["learner"]] |= {
                "tuned": row["expected regret"],
                "tuned settings": row["settings"],
            }
        report.table(table, list(rows.values()))
        if is_ws2:
            bound, looser = looseness(result, radius)
            report.table("bounds", looser)
            look: Any = {"metric": METRIC, "log": False, "legend": "below"}
            ej.plots.regret(result, ax=axes[0], title="As they come", **look)
            ej.plots.regret(best, ax=axes[1], title="Tuned", **look)
            look = {
                "learners": "SOS",
                "log": True,
                "legend": "below",
                "bounds": {"Theorem 1": bound},
            }
            ej.plots.regret(result, ax=axes[2], title="Beside the bound", **look)
    for ax, limits in zip(axes, [(0, 60), (0, 60), (0.1, None)], strict=True):
        ax.set_ylim(*limits)
    report.figure("rivals", figure)


def against_dimension(report: Report) -> None:
    """θ* is all ones and the features have norm 1, so the logit's spread is the same at every d."""
    trials, steps, dims = report.size((16, 1000, [2, 4, 8, 16, 32]), (2, 10, [2]))
    figure, axes = ej.plots.panels(2, (4.8, 4.2))
    for ax, shift in zip(axes, (0, 1.2), strict=True):

        @functools.cache
        def stream(dim: int, shift: float = shift) -> Any:
            thetas = np.ones(dim) + np.outer([-shift, shift], np.eye(dim)[0])
            return ej.streams.misspecified(thetas, features="spherical")

        def rival(name: str, dim: int) -> ej.Learner:
            return rivals(report, float(np.linalg.norm(stream(dim).theta)), 2**0.5)[name]

        learners = {name: functools.partial(rival, name) for name in rivals(report, 1, 1)}
        result = ej.sweep(learners, stream, {"dim": dims}, key=0, trials=trials, steps=steps)
        ax.plot(dims, np.array(dims) / 2 * np.log(steps), ":", color="0.3", label="(d/2) ln n")
        title = f"{'Misspecified' if shift else 'Well specified'}, at n = {steps}"
        ej.plots.final_regret(
            result, metric=METRIC, log=True, xscale="log", title=title, legend="below", ax=ax
        )
        ax.set_xticks(dims, list(map(str, dims)))
        ax.set_xticks([], minor=True)
    report.figure("dimension", figure)


if __name__ == "__main__":
    command(first_plot, against_steps, against_dimension, doc=__doc__)
