"""`ej.auto` under odd values and heavy tails, and how often the 95% intervals cover."""

import itertools

import jax
import numpy as np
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


def _covered(learner: ej.Learner, X: np.ndarray, y: np.ndarray, theta: np.ndarray) -> str:
    state = ej.run(learner, X, y).state
    low, high = ej.uncertainty.theta_interval(state)
    inside = np.asarray((low < theta) & (theta < high))
    # Each trial's last row stands for a new one.
    low, high = jax.vmap(ej.uncertainty.logit_interval)(state, X[:, -1])
    logits = np.asarray((low < X[:, -1] @ theta) & (X[:, -1] @ theta < high))
    return " / ".join(f"{100 * a.mean():.0f}" for a in (inside[:, 0], inside[:, 1:], logits))


def coverage(report: Report) -> None:
    rng, trials, rows = np.random.default_rng(0), report.size(500, 2), []
    cases = itertools.product((0, -2, -5), (1000, 3000, 30_000))
    for intercept, steps in report.size(list(cases), [(-5, 100)]):
        X = rng.standard_normal((trials, steps, 5), np.float32)
        X[..., 0], theta = 1, np.array([intercept, 1, -1, 0.5, 0])
        y = rng.random((trials, steps)) < expit(X @ theta)
        learners = {"ej.auto": ej.auto(), "ej.ekf": ej.ekf()}
        rates = {name: _covered(learner, X, y, theta) for name, learner in learners.items()}
        rows.append(
            {"intercept": intercept, "positives": f"{y.mean():.1%}", "rows": steps, **rates}
        )
    report.table("coverage", rows)


if __name__ == "__main__":
    command(odd_values, tails, coverage, doc=__doc__)
