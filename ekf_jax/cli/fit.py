"""`ekf-jax fit`."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

import ekf_jax as ej
from ekf_jax.cli import common
from ekf_jax.numerics.pytree import alike
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.model import TableModel
from ekf_jax.tables.reader import Table, TableError, fold
from ekf_jax.tables.scores import Scores

_LEARNERS = ("auto", "auto-drift", "ekf")
_SHOWN = 60


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="learn to predict a column of a table",
        description="Learn to predict a column, in one pass. Each row is predicted "
        "before it is learnt from.",
    )
    parser.add_argument(
        "path", metavar="FILE", help="CSV, TSV, either gzipped, or Parquet; - for standard input"
    )
    parser.add_argument("--target", metavar="COLUMN", help="the column to predict")
    parser.add_argument("--model", type=Path, metavar="PATH", help="where to save the model")
    parser.add_argument(
        "--resume", action="store_true", help="go on from the saved model with these new rows"
    )
    parser.add_argument("--weight", metavar="COLUMN", help="a column of row weights")
    parser.add_argument(
        "--learner", choices=_LEARNERS, help="by default auto; auto-drift follows change over time"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="PATH", help="draw the learning curve and the calibration"
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    common.add_file_options(parser, columns=True)
    parser.set_defaults(run=run)


def _learner(name: str | None, classes: int) -> ej.Learner:
    if name == "ekf":
        if classes > 2:
            raise ValueError(f"--learner ekf needs two classes, but there are {classes}: use auto")
        return ej.ekf(form="square_root")
    family = ej.families.multinomial(classes) if classes > 2 else ej.families.logistic()
    return ej.auto(drift=name == "auto-drift", family=family)


def _resumed(arguments: argparse.Namespace) -> TableModel:
    """The saved model. Options may repeat what it was made with, but not change it."""
    if arguments.model is None:
        raise ValueError("--resume needs --model")
    model = TableModel.load(arguments.model)
    kinds = {fold(name): kind for name, kind in model.schema.kinds.items()}
    conflicts = {
        "--target": arguments.target and fold(arguments.target) != fold(model.labels.column),
        "--positive": arguments.positive and model.labels.code(arguments.positive) != 1,
        "--classes": any(np.isinf(model.labels.code(name)) for name in arguments.classes),
        "--learner": arguments.learner
        and not alike([model.learner, _learner(arguments.learner, len(model.labels.classes))]),
        "--ignore": any(fold(name) in kinds for name in arguments.ignore),
        "--categorical": any(kinds.get(fold(name)) != "category" for name in arguments.categorical),
        "--numeric": any(kinds.get(fold(name)) != "number" for name in arguments.numeric),
    }
    if clashing := [option for option, clashes in conflicts.items() if clashes]:
        raise ValueError(
            f"{clashing[0]} differs from what the model was fitted with, and cannot "
            "change on --resume"
        )
    model.weight = arguments.weight or model.weight
    return model


def _plot(scores: Scores, target: str, path: Path) -> None:
    figure, (left, right) = ej.plots.panels(2, (4.6, 3.8))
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
    figure.suptitle(f"Predicting {target}", parse_math=False)
    ej.plots.finish(figure, path)


def _print(report: dict[str, Any]) -> None:
    common.say(f"{report['rows']:,} rows, predicting {report['target']!r}")
    if report["skipped_rows"]:
        common.say(f"{report['skipped_rows']:,} rows had no label or no weight, and were skipped")
    common.say(
        f"Progressive log loss: {report['log_loss']:.4f} (base rate: "
        f"{report['base_rate_log_loss']:.4f})"
    )
    common.say(f"Progressive accuracy: {report['accuracy']:.2%}")
    by_class, rows = report["positive"] is None, report["coefficients"]
    if len(rows) > _SHOWN:
        common.say(f"The {_SHOWN} clearest of {len(rows)} coefficients; --json gives them all")
        rows = sorted(rows, key=lambda row: -abs(row["estimate"]) / (row["sd"] or np.inf))[:_SHOWN]
    table = [
        {
            **({"class": row["class"]} if by_class else {}),
            "feature": row["feature"],
            "coefficient": f"{row['estimate']:.4g}",
            "± sd": f"{row['sd']:.2g}",
        }
        for row in rows
    ]
    common.show_table(table, 1 + by_class)


def run(arguments: argparse.Namespace) -> None:
    common.check_output(arguments.model, arguments.path)
    common.check_output(arguments.plot, arguments.path, arguments.model)
    model = _resumed(arguments) if arguments.resume else None
    if model is None and not arguments.target:
        raise ValueError("name the column to predict with --target")
    request = common.request(
        arguments, **({"target": model.labels.column, "weight": model.weight} if model else {})
    )
    with Table(request.path, [request.target], request.encoding) as table:
        dataset = Dataset(table, request, model and model.schema, model and model.labels)  # type: ignore[arg-type]
        assert dataset.labels is not None
        common.explain(dataset)
        if model is None:
            classes = len(dataset.labels.classes)
            learner = _learner(arguments.learner, classes)
            model = TableModel(
                learner, None, dataset.schema, dataset.labels, request.weight, Scores.empty(classes)
            )
        before, read = model.scores.rows, 0
        with common.progress_bar() as bar:
            task = bar.add_task("fit", total=None if table.fraction is None else 1)
            for batch in dataset.batches():
                model.learn(batch)
                read += len(batch.y)
                bar.update(task, completed=table.fraction, description=f"{read:,} rows")
    scores, labels = model.scores, model.labels
    if not scores.rows:
        raise TableError(f"no row has both a label in {labels.column!r} and a weight above 0")
    report = {
        "rows": scores.rows,
        "new_rows": scores.rows - before,
        "skipped_rows": read - (scores.rows - before),
        "log_loss": scores.log_loss,
        "base_rate_log_loss": scores.base_rate_loss,
        "accuracy": scores.accuracy,
        "target": labels.column,
        "classes": labels.classes,
        "positive": labels.classes[1] if len(labels.classes) == 2 else None,
        "left_out": dataset.left_out,
        "coefficients": model.coefficients(),
    }
    if arguments.plot:
        _plot(scores, labels.column, arguments.plot)
    if arguments.model:
        model.save(arguments.model)
    if arguments.json:
        print(json.dumps(report, indent=2))
    else:
        _print(report)
