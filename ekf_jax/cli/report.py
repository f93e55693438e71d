"""What `ekf-jax fit` reports: as JSON data, as text, and as a plot."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import ekf_jax as ej
from ekf_jax.cli import common
from ekf_jax.tables import effects
from ekf_jax.tables.chunk import counted
from ekf_jax.tables.model import TableModel

_SHOWN, _CLASSES_SHOWN = 60, 20


def of(model: TableModel) -> dict[str, Any]:
    """The part that is about all the rows that the model has learnt."""
    scores, labels = model.scores, model.labels
    return {
        "rows": scores.rows,
        "log_loss": scores.log_loss,
        "base_rate_log_loss": scores.base_rate_loss,
        "accuracy": scores.accuracy,
        "majority_accuracy": scores.majority_accuracy,
        "target": labels.column,
        "classes": labels.classes,
        "class_counts": dict(zip(labels.classes, scores.counts, strict=True)),
        "positive": labels.classes[1] if len(labels.classes) == 2 else None,
        "coefficients": effects.coefficients(model.state, model.schema, labels),
    }


def _is_reference(row: dict[str, Any]) -> bool:
    return row.get("reference") == row["feature"]


def _clearest(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """In their order, with the reference levels that they need."""
    ranked = sorted(rows, key=lambda row: -abs(row["estimate"]) / (row["sd"] or np.inf))[:_SHOWN]
    kept = {(r["class"], name) for r in ranked for name in (r["feature"], r.get("reference"))}
    return [row for row in rows if (row["class"], row["feature"]) in kept]


def show(report: dict[str, Any]) -> None:
    common.say(f"{report['rows']:,} rows, predicting {report['target']!r}")
    if report["skipped_rows"]:
        common.say(
            f"Skipped for having no label or no weight: {counted(report['skipped_rows'], 'row')}"
        )
    counts = [f"{name!r} {count:,}" for name, count in report["class_counts"].items()]
    more = [f"and {len(counts) - _CLASSES_SHOWN} more"] * (len(counts) > _CLASSES_SHOWN)
    common.say(f"Rows by class: {', '.join(itertools.chain(counts[:_CLASSES_SHOWN], more))}")
    common.say(
        f"Progressive log loss: {report['log_loss']:.4f} (base rate: "
        f"{report['base_rate_log_loss']:.4f})"
    )
    common.say(
        f"Progressive accuracy: {report['accuracy']:.2%} (majority class: "
        f"{report['majority_accuracy']:.2%})"
    )
    by_class, rows = report["positive"] is None, report["coefficients"]
    if (count := len(rows) - sum(map(_is_reference, rows))) > _SHOWN:
        common.say(f"The {_SHOWN} clearest of {count} coefficients; --json gives them all")
        rows = _clearest(rows)
    table = [
        {
            **({"class": row["class"]} if by_class else {}),
            "feature": row["feature"],
            "coefficient": "reference" if _is_reference(row) else f"{row['estimate']:.4g}",
            "± sd": "" if _is_reference(row) else f"{row['sd']:.2g}",
        }
        for row in rows
    ]
    common.show_table(table, 1 + by_class)


def plot(model: TableModel, path: Path) -> None:
    scores, (figure, (left, right)) = model.scores, ej.plots.panels(2, (4.6, 3.8))
    left.plot(*np.transpose([*scores.curve, [scores.rows, scores.log_loss]]), label="model")
    left.axhline(scores.base_rate_loss, color="0.3", ls=":", label="base rate")
    left.set(
        xscale="log", xlabel="Rows", ylabel="Mean progressive log loss", title="Learning curve"
    )
    weight, predicted, observed = scores.calibration[:, scores.calibration[0] > 0]
    right.plot(predicted / weight, observed / weight, "o-", label="model, by tenths")
    right.plot([0, 1], [0, 1], ":", color="0.3", label="perfect")
    right.set(xlabel="Predicted probability", ylabel="Observed frequency", title="Calibration")
    for ax in (left, right):
        ej.plots.legend(ax)
    figure.suptitle(f"Predicting {model.labels.column}", parse_math=False)
    ej.plots.finish(figure, path)
