"""`ej.auto` under odd values and heavy tails, and how often the 95% intervals cover."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import expit

import ekf_jax as ej
from experiments.report import Report, command

THETA = np.array([2, -1, 0.5, 0, 1])


def _regret(
    X: np.ndarray, luck: np.ndarray, seen: np.ndarray | None = None, contradict: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's regret against θ*, and its costliest row. Labels follow X; it sees `seen`."""
    logits = X @ THETA
    y = luck < expit(logits)
    best = np.logaddexp(0, np.where(y, -logits, logits)).sum(1)
    if contradict is not None:
        y[:, contradict] = logits[:, contradict] < 0
    losses = np.asarray(ej.run(ej.auto(), X if seen is None else seen, y).losses, float)
    return losses.sum(1) - best, losses.max(1)


def odd_values(report: Report) -> None:
    rng, shape = np.random.default_rng(0), report.size((40, 3000), (2, 100))
    X, luck, rows = rng.normal(size=(*shape, 5)), rng.random(shape), []
    clean = _regret(X, luck)[0]
    cells = list(itertools.product((10, -100, 1e4, -1e9), ([0], [3], [0, 1, 2, 3, 4])))
    for row in report.size((0, 1, 2, 5, 16, 100, 1000), (1,)):
        follows, contradicts, costs = [], [], []
        for value, columns in cells[: report.size(None, 1)]:
            odd = X.copy()
            odd[:, row, columns] = value
            follows.append(_regret(odd, luck)[0] - clean)
            regret, cost = _regret(odd, luck, contradict=row)
            contradicts.append(regret - clean)
            costs.append(cost)
        entry: dict[str, object] = {"row": row + 1}
        for label, added in (("follows", follows), ("contradicts", contradicts)):
            entry[f"label {label}: mean"] = f"{np.mean(added, 1).max():.1f}"
            entry[f"label {label}: worst trial"] = f"{np.max(added):.1f}"
        rows.append(entry | {"costliest row": f"{np.max(costs):.1f}"})
    report.table("odd_values", rows)


def tails(report: Report) -> None:
    rng, shape = np.random.default_rng(0), report.size((40, 3000), (2, 100))
    normal, uniform = rng.normal(size=(*shape, 5)), rng.random((*shape, 5))
    luck, late = rng.random(shape), np.arange(shape[1])[:, None] >= shape[1] // 2
    missing = (uniform < 0.2) & (np.arange(5) == 0)
    cases = {
        "Gaussian": (normal, None),
        "log-normal, σ = 3": (np.exp(3 * normal), None),
        "Pareto, index 1": (1 / uniform, None),
        "Pareto, index 1/2": (1 / uniform**2, None),
        "80% zeros, the rest log-normal with σ = 2": (np.exp(2 * normal) * (uniform < 0.2), None),
        "indicators, 1% ones": ((uniform < 0.01) * 1.0, None),
        "Gaussian, but 0 in the first half": (normal * late, None),
        "Gaussian, with -9999 for 20% of one column": (
            np.where(missing, 0, normal),
            np.where(missing, -9999, normal),
        ),
    }
    rows = []
    for name, (X, seen) in cases.items():
        regret = _regret(X, luck, seen)[0]
        figures = {"mean regret": f"{regret.mean():.0f}", "worst trial": f"{regret.max():.0f}"}
        rows.append({"columns": name, **figures})
    report.table("tails", rows)


def _theta_is_covered(step: Any) -> Array:
    low, high = ej.uncertainty.theta_interval(step.state)
    return (low < step.true_theta) & (step.true_theta < high)


def _share_of_logits_covered(step: Any) -> Array:
    rows = jax.random.normal(jax.random.key(1), (64, 5)).at[:, 0].set(1)
    (low, high), logits = ej.uncertainty.logit_interval(step.state, rows), rows @ step.true_theta
    return ((low < logits) & (logits < high)).mean()


def coverage(report: Report) -> None:
    trials, intercepts, steps = report.size(
        (500, [0, -2, -5], [1000, 3000, 30_000]), (2, [-5], [100])
    )
    learners = {"ej.auto": ej.auto(), "ej.ekf": ej.ekf()}
    covered = {
        "intercept": lambda step: _theta_is_covered(step)[0],
        "slopes": lambda step: _theta_is_covered(step)[1:].mean(),
        "logits": _share_of_logits_covered,
    }
    result = ej.sweep(
        learners,
        lambda offset: ej.streams.logistic(np.array([offset, 1, -1, 0.5, 0]), "gaussian"),
        {"offset": intercepts},
        key=0,
        trials=trials,
        steps=steps[-1],
        checkpoints=steps,
        metrics={"positives": lambda step: step.label > 0},
        checkpoint_metrics=covered,
    )

    def row(cell: tuple[int, int]) -> dict[str, object]:
        positives = result.mean("ej.ekf", "positives")[cell] / steps[cell[1]]
        case = {
            "intercept": intercepts[cell[0]],
            "positives": f"{positives:.1%}",
            "rows": steps[cell[1]],
        }
        return case | {
            f"{name}: {metric}": f"{100 * result.mean(name, metric)[cell]:.0f}"
            for name in learners
            for metric in covered
        }

    report.table(
        "coverage", [*map(row, itertools.product(range(len(intercepts)), range(len(steps))))]
    )


if __name__ == "__main__":
    command(odd_values, tails, coverage, doc=__doc__)
