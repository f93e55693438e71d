"""`ej.auto` with several classes: its test loss beside a tuned batch fit's, and its time."""

import time
import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ekf_jax as ej
from ekf_jax.sklearn import KalmanClassifier
from experiments.class_tables import TABLES
from experiments.report import Report, command


def _ours(classes: int) -> dict[str, KalmanClassifier]:
    learner: Any = ej.auto(family=ej.families.multinomial(classes))
    return {"ej.auto": KalmanClassifier(), "against the rest": KalmanClassifier(learner.apart)}


def losses(report: Report) -> None:
    tuned = LogisticRegressionCV(scoring="neg_log_loss", max_iter=500)
    rows = []
    for name in list(TABLES)[: report.size(None, 1)]:
        X, y = TABLES[name]()
        classes = int(y.max()) + 1
        models = _ours(classes) | {"LogisticRegressionCV": make_pipeline(StandardScaler(), tuned)}
        found: dict[str, list[float]] = {label: [] for label in models}
        for seed in range(report.size(3, 1)):
            train, test = train_test_split(
                range(len(y)), test_size=1 / 3, random_state=seed, stratify=y
            )
            for label, model in models.items():
                with warnings.catch_warnings(action="ignore"):
                    chances = model.fit(X[train], y[train]).predict_proba(X[test])
                found[label].append(log_loss(y[test], chances))
        excess = np.subtract(found["ej.auto"], found["LogisticRegressionCV"])
        row = {"table": name, "rows": len(y), "columns": X.shape[1], "classes": classes}
        row |= {label: f"{np.mean(values):.3f}" for label, values in found.items()}
        rows.append(
            row | {"auto minus CV": f"{excess.mean():+.3f}", "worst split": f"{excess.max():+.3f}"}
        )
    report.table("classes", rows)


def times(report: Report) -> None:
    rng, rows, count = np.random.default_rng(0), [], report.size(2000, 50)
    for classes, dim in report.size([(3, 4), (10, 16), (10, 64), (26, 16)], [(3, 4)]):
        X = rng.normal(size=(count, dim))
        y = (X @ rng.normal(0, 0.5, (dim, classes)) + rng.gumbel(size=(count, classes))).argmax(1)
        models, best = _ours(classes), dict[str, float]()
        for label in [*models] * 4:  # The first call of each compiles.
            start = time.perf_counter()
            models[label].fit(X, y)
            best[label] = min(best.get(label, np.inf), (time.perf_counter() - start) / count * 1e6)
        row = {"classes": classes, "columns": dim} | {f"{k}, µs a row": v for k, v in best.items()}
        rows.append(row | {"ratio": f"{best['ej.auto'] / best['against the rest']:.1f}"})
    report.table("class_times", rows)


if __name__ == "__main__":
    command(losses, times, doc=__doc__)
