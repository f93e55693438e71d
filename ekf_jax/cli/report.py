"""What `ekf-jax fit` reports: as JSON data, as text, and as a plot."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import ekf_jax as ej
from ekf_jax.cli import common
from ekf_jax.fitting import batches, effects
from ekf_jax.fitting.model import TableModel
from ekf_jax.tables.chunk import Notices, counted, listed

_SHOWN, _CLASSES_SHOWN = 60, 20
_LEFT_OUT = (
    "The weights were fitted all at once. Each observation is scored by the model of all the "
    "others, approximately; with --rescale-weights, each row is."
)


def of(model: TableModel, constant: list[str], notice: Notices) -> dict[str, Any]:
    """The part of the report that is about all the rows that the model has learnt.

    `constant` names columns that are known to be. Under `ej.auto`, a deviation of 0 shows it too.
    """
    scores, labels = model.scores, model.labels
    state = batches.for_new_rows(model.learner, model.state)
    rows = effects.coefficients(state, model.schema, labels)
    unlearnt = (row["feature"] for row in rows if row["sd"] == 0 and not _is_reference(row))
    if constant := list(dict.fromkeys([*constant, *unlearnt])):
        notice(f"Nothing can be learnt of {listed(constant)}, for having only one value.")
    return {
        "rows": scores.rows,
        "scores": "leave-one-out" if scores.left_out else "progressive",
        "log_loss": scores.log_loss,
        "base_rate_log_loss": scores.base_rate_loss,
        "accuracy": scores.accuracy,
        "majority_accuracy": scores.majority_accuracy,
        "target": labels.column,
        "classes": labels.classes,
        "class_counts": dict(zip(labels.classes, scores.counts, strict=True)),
        "positive": labels.classes[1] if len(labels.classes) == 2 else None,
        "coefficients": rows,
        "constant": constant,
    }


def _is_reference(row: dict[str, Any]) -> bool:
    return row.get("reference") == row["feature"]


def _clearest(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The clearest coefficients, in their order, with the reference levels that they need."""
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
    kind = report["scores"].capitalize()
    if report["scores"] != "progressive":
        common.say(_LEFT_OUT)
    common.say(
        f"{kind} log loss: {report['log_loss']:.4f} (base rate: {report['base_rate_log_loss']:.4f})"
    )
    common.say(
        f"{kind} accuracy: {report['accuracy']:.2%} (majority class: "
        f"{report['majority_accuracy']:.2%})"
    )
    by_class, rows = report["positive"] is None, report["coefficients"]
    if (count := len(rows) - sum(map(_is_reference, rows))) > _SHOWN:
        common.say(f"The {_SHOWN} clearest of {count} coefficients; --json gives them all")
        rows = _clearest(rows)

    def word(row: dict[str, Any]) -> str:
        if _is_reference(row):
            return "reference"
        return "constant" if row["feature"] in report["constant"] else ""

    table = [
        {
            **({"class": row["class"]} if by_class else {}),
            "feature": row["feature"],
            "coefficient": word(row) or f"{row['estimate']:.4g}",
            "± sd": "" if word(row) else f"{row['sd']:.2g}",
        }
        for row in rows
    ]
    common.show_table(table, 1 + by_class)


def plot(model: TableModel, path: Path) -> None:
    scores, (figure, (left, right)) = model.scores, ej.plots.panels(2, (4.6, 3.8))
    left.plot(*np.transpose([*scores.curve, [scores.rows, scores.log_loss]]), label="model")
    left.axhline(scores.base_rate_loss, color="0.3", ls=":", label="base rate")
    kind, title = ("progressive", "Learning curve")
    if scores.left_out:
        kind, title = "leave-one-out", "Loss of the first rows"
    left.set(xscale="log", xlabel="Rows", ylabel=f"Mean {kind} log loss", title=title)
    weight, predicted, observed = scores.calibration[:, scores.calibration[0] > 0]
    right.plot(predicted / weight, observed / weight, "o-", label="model, by tenths")
    right.plot([0, 1], [0, 1], ":", color="0.3", label="perfect")
    right.set(xlabel="Predicted probability", ylabel="Observed frequency", title="Calibration")
    for ax in (left, right):
        ej.plots.legend(ax)
    figure.suptitle(f"Predicting {model.labels.column}", parse_math=False)
    ej.plots.finish(figure, path)
