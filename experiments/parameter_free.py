"""`ej.auto` with one configuration: on streams, on public data beside peers, and under drift."""

from collections.abc import Callable

import jax
import numpy as np

import ekf_jax as ej
from experiments.datasets import DATA_SETS
from experiments.report import Report, command
from experiments.table_rivals import ridge, river, vowpal_wabbit


def _with_intercept(X: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X])


def _ours(learner: ej.Learner) -> Callable[[np.ndarray, np.ndarray], float]:
    return lambda X, y: float(ej.run(learner, _with_intercept(X), y).losses.mean())


def _change_of_units(X: np.ndarray, y: np.ndarray) -> float:
    """The largest change of the loss when one of the first ten columns is scaled by 10^±6."""
    loss, scaled = _ours(ej.auto()), np.eye(X.shape[1], dtype=bool)[:10]
    base = loss(X, y)
    return max(
        abs(loss(np.where(one, X * by, X), y) - base) for one in scaled for by in (1e6, 1e-6)
    )


def public_data(report: Report) -> None:
    methods = {"ej.auto": _ours(ej.auto()), "ej.ekf": _ours(ej.ekf(form="square_root"))}
    methods |= report.size({"VW --coin": vowpal_wabbit, "River": river}, {})
    penalties, rows = np.logspace(-3, 4, report.size(15, 2)), []
    with jax.enable_x64(True):
        for name in list(DATA_SETS)[report.size(slice(None), slice(4, 5))]:
            X, y = DATA_SETS[name]()
            orders = [np.random.default_rng(seed).permutation(len(y)) for seed in range(3)]
            losses = {
                label: np.mean([f(X[o], y[o]) for o in orders]) for label, f in methods.items()
            }
            losses["best ridge"] = min(
                np.mean([ridge(X[o], y[o], penalty) for o in orders]) for penalty in penalties
            )
            losses["batch fit"] = np.float64(ej.hindsight(_with_intercept(X), y).loss) / len(y)
            row = {"data set": name, "rows": len(X), "columns": X.shape[1]}
            row |= {label: f"{loss:.4f}" for label, loss in losses.items()}
            row["auto minus ridge"] = f"{losses['ej.auto'] - losses['best ridge']:+.4f}"
            rows.append(
                row | {"change of units": f"{_change_of_units(X[orders[0]], y[orders[0]]):.0e}"}
            )
    report.table("public_data", rows)


def streams(report: Report) -> None:
    learners, rows = {"ej.auto": ej.auto(), "ej.ekf": ej.ekf()}, []
    trials, steps = report.size((80, 100_000), (2, 100))
    for name, theta in (("WS1", ej.streams.WS1), ("WS2", ej.streams.WS2)):
        result = ej.study(learners, ej.streams.logistic(theta), key=0, trials=trials, steps=steps)
        regrets = {row["learner"]: row["expected regret"] for row in result.summary()}
        rows.append({"case": f"{name}: expected regret at n = {steps:,}", **regrets})
    with jax.enable_x64(True):
        ones = np.ones((10 * steps, 1))
        totals = {
            name: float(ej.run(one, ones, ones[:, 0]).losses.sum())
            for name, one in learners.items()
        }
    report.table(
        "auto_streams", [*rows, {"case": f"constant: total loss at n = {10 * steps:,}", **totals}]
    )


def drift(report: Report) -> None:
    theta = np.array([0.5, 1.0, -1.0, 0.5, -0.5])
    cases = {
        f"drifting, variance {v:g}": ej.streams.drifting(theta, v, features="gaussian")
        for v in (1e-5, 1e-4, 1e-3)
    }
    cases |= {
        f"switching every {n:,}": ej.streams.switching(
            np.array([theta, -theta]), n, features="gaussian"
        )
        for n in (500, 5000)
    }
    cases["drifting WS2, variance 0.0001"] = ej.streams.drifting(ej.streams.WS2, 1e-4)
    trials, steps = report.size((40, 20_000), (2, 100))
    rates, rows = np.logspace(-1, -4.5, 15), []
    for name, stream in list(cases.items())[: report.size(None, 1)]:
        rivals = {
            "best forgetting": lambda rate: ej.ekf(forgetting=1 - rate),
            "best process noise": lambda rate: ej.ekf(process_noise=rate**1.5),
        }
        learners = {"auto": ej.auto(drift=True), **rivals}
        swept = ej.sweep(learners, stream, {"rate": rates}, key=0, trials=trials, steps=steps)
        result = swept.best("expected_regret")  # On the same trials, which flatters the rivals.
        regrets = {learner: result.mean(learner, "expected_regret")[-1] for learner in learners}
        regret = regrets.pop("auto")
        ratios = {f"ratio to {rival}": regret / best for rival, best in regrets.items()}
        rows.append({"stream": name, "ej.auto(drift=True)": regret, **regrets, **ratios})
    report.table("auto_drift", rows)


if __name__ == "__main__":
    command(streams, public_data, drift, doc=__doc__)
