"""`ekf-jax fit`."""

import argparse
import contextlib
import functools
import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import ekf_jax as ej
from ekf_jax import executor
from ekf_jax.cli import common, files, report
from ekf_jax.core import checks
from ekf_jax.fitting.bends import described
from ekf_jax.fitting.kept_rows import MAX_NUMBERS
from ekf_jax.fitting.model import TableModel
from ekf_jax.fitting.scores import Scores
from ekf_jax.fitting.spool import Spool
from ekf_jax.fitting.trainer import Trainer
from ekf_jax.learners.auto import member_settings
from ekf_jax.learners.auto.several_classes import are_learnt_together
from ekf_jax.storage.locking import in_turn
from ekf_jax.tables.chunk import Notices, TableError, fold
from ekf_jax.tables.dataset import Batch, Dataset
from ekf_jax.tables.hashing import BITS, MOST_BITS
from ekf_jax.tables.libsvm import WIDE
from ekf_jax.tables.options import Reading
from ekf_jax.tables.source import ByteSource

# For each learner, roughly the seconds that a row takes on one core, for each logit and each
# squared feature. They only decide when to say that a fit will be long.
_LEARNERS = {"auto": 2e-8, "auto-drift": 1e-7, "auto-sparse": 0.0, "ekf": 1e-9}
_LONG_FIT = 120.0
# Weights whose mean is further than this factor from 1 get a notice.
_ODD_WEIGHTS = 2.0


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="learn to predict a column of a table",
        description="Learn to predict a column, in one pass. Each row is predicted "
        "before it is learnt from. Counts above 2 take further passes.",
    )
    parser.add_argument("path", metavar="FILE", help=files.FORMATS)
    parser.add_argument(
        "--target", metavar="COLUMN", help="the column to predict; LIBSVM needs none"
    )
    parser.add_argument("--model", type=Path, metavar="PATH", help="where to save the model")
    parser.add_argument(
        "--resume", action="store_true", help="go on from the saved model with these new rows"
    )
    parser.add_argument("--weight", metavar="COLUMN", help="a column of counts or other weights")
    parser.add_argument(
        "--rescale-weights", action="store_true", help="to a mean of 1, as survey weights need"
    )
    parser.add_argument(
        "--time",
        metavar="COLUMN",
        help="a column of dates or numbers that never go back: the model then drifts by time",
    )
    parser.add_argument(
        "--shuffle",
        action=argparse.BooleanOptionalAction,
        help="learn the rows in a random order; by default, only if they are sorted by the target",
    )
    parser.add_argument("--seed", type=int, default=0, help="of that order; by default 0")
    parser.add_argument(
        "--learner",
        choices=_LEARNERS,
        help="by default auto, or with --time auto-drift, which follows change; auto-sparse hashes "
        "any number of levels, and the words of text",
    )
    parser.add_argument(
        "--bits", type=int, help=f"for auto-sparse: hash to 2^BITS features; by default {BITS}"
    )
    files.add_list(
        parser, "--text", "for auto-sparse: columns to take as words, whatever they look like"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="PATH", help="draw the learning curve and the calibration"
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    files.add_options(parser, columns=True)
    parser.set_defaults(run=run)


def _learner(name: str, classes: int, *, is_timed: bool) -> ej.Learner:
    if name == "ekf":
        if classes > 2:
            raise ValueError(f"--learner ekf needs two classes, but there are {classes}: use auto")
        return ej.ekf(form="square_root")
    family = ej.families.multinomial(classes) if classes > 2 else ej.families.logistic()
    if name == "auto-sparse":
        return ej.auto(sparse=True, drift=is_timed, family=family)
    return ej.auto(drift=name == "auto-drift", family=family)


def _name_of(model: TableModel) -> str:
    if model.schema.is_sparse:
        return "auto-sparse"
    if member_settings(model.learner, model.state) is None:
        return "ekf"
    return "auto-drift" if model.learner.drifts else "auto"


def _resumed(arguments: argparse.Namespace) -> TableModel:
    """The saved model. Options may repeat what it was made with, but not change it."""
    model = TableModel.load(arguments.model)
    kinds = {fold(name): kind for name, kind in model.schema.kinds.items()}
    conflicts = {
        "--target": arguments.target and fold(arguments.target) != fold(model.labels.column),
        "--positive": arguments.positive and model.labels.code(arguments.positive) != 1,
        "--classes": any(np.isinf(model.labels.code(name)) for name in arguments.classes),
        "--learner": arguments.learner not in (None, _name_of(model)),
        "--ignore": any(fold(name) in kinds for name in arguments.ignore),
        "--categorical": any(kinds.get(fold(name)) != "category" for name in arguments.categorical),
        "--numeric": any(kinds.get(fold(name)) != "number" for name in arguments.numeric),
        "--text": any(kinds.get(fold(name)) != "words" for name in arguments.text),
        "--bits": arguments.bits not in (None, getattr(model.schema, "bits", None)),
        "--time": arguments.time
        and fold(arguments.time) != fold(model.time.name if model.time else ""),
        "--shuffle": arguments.shuffle and model.time,
        "--exact": not {*map(fold, arguments.exact or ())}
        <= {*map(fold, model.reading.exact or ())},
        "--rescale-weights": arguments.rescale_weights and model.weight_scale == 1,
    }
    if clashing := [option for option, clashes in conflicts.items() if clashes]:
        raise ValueError(
            f"{clashing[0]} differs from what the model was fitted with, and cannot "
            "change on --resume"
        )
    if arguments.weight and fold(arguments.weight) != fold(model.weight or ""):
        model.weight, model.weight_scale = arguments.weight, 1.0
    return model


def _check(arguments: argparse.Namespace) -> None:
    """Check all that needs no table, so that no fit is lost to a bad option."""
    common.check_output(arguments.model, arguments.path)
    common.check_output(arguments.plot, arguments.path, arguments.model)
    checks.count("--seed", arguments.seed, 0)
    if arguments.resume and arguments.model is None:
        raise ValueError("--resume needs --model")
    if arguments.rescale_weights and not (arguments.weight or arguments.resume):
        raise ValueError("--rescale-weights needs --weight")
    if arguments.time and arguments.shuffle:
        raise ValueError("--time keeps the rows in their order, and so excludes --shuffle")
    if arguments.time and fold(arguments.time) in map(
        fold, (arguments.target or "", arguments.weight or "")
    ):
        raise ValueError("--time must name another column than --target and --weight")
    is_hashed = arguments.learner == "auto-sparse" or arguments.resume
    if (arguments.text or arguments.bits is not None) and not is_hashed:
        raise ValueError("--text and --bits need --learner auto-sparse")
    if arguments.bits is not None and not 1 <= arguments.bits <= MOST_BITS:
        raise ValueError(f"--bits must be from 1 to {MOST_BITS}; got {arguments.bits}")
    if arguments.plot:
        ej.plots.check_format(arguments.plot)
    path = arguments.model
    if path and not arguments.resume and path.is_file() and path.stat().st_size:
        try:
            TableModel.load(path)
        except ej.FormatError:
            raise ValueError(
                f"{path} exists and is not a model, so it is not overwritten: remove it, or give "
                "--model another path"
            ) from None


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:,.0f} hours" if seconds > 7200 else f"{seconds / 60:,.0f} minutes"


def _tell_if_long(dataset: Dataset, learner: str, rows: float | None, notice: Notices) -> None:
    assert dataset.labels is not None
    classes, width = len(dataset.labels.classes), dataset.width
    learner = "auto-sparse" if dataset.schema.is_sparse else learner
    seconds = _LEARNERS[learner] * (classes if classes > 2 else 1) * width**2
    if learner == "auto" and classes > 2 and are_learnt_together(classes, width):
        squared = (classes * width) ** 2  # Larger models have fewer members, down to a limit.
        seconds = max(min(_LEARNERS[learner] * squared, 7e-4), 1.5e-9 * squared)
    if seconds * (rows or 10_000) > _LONG_FIT:
        amount = f"about {rows:,.0f} rows" if rows else "each 10,000 rows"
        notice(
            f"This fit will be slow: roughly {_duration(seconds * (rows or 10_000))} for {amount} "
            f"of {width:,} features and {classes} classes. The time goes with the classes and the "
            "square of the features, which --ignore can reduce. --learner auto-sparse is far "
            "quicker.",
            "slow",
        )


def _weight_scale(dataset: Dataset, arguments: argparse.Namespace, notice: Notices) -> float:
    mean = dataset.survey.mean_weight
    if not arguments.rescale_weights and not 1 / _ODD_WEIGHTS <= mean <= _ODD_WEIGHTS:
        notice(
            f"Weights are counts: these have a mean of {mean:,.4g}, so a row stands for that many "
            "observations. For survey weights, use --rescale-weights, which makes their mean 1."
        )
    return 1 / mean if arguments.rescale_weights else 1.0


def _trainer(
    model: TableModel,
    dataset: Dataset,
    shuffle: bool | None,
    notice: Notices,
    *,
    is_file: bool,
    keeps_order: bool,
) -> Trainer:
    """The trainer for this table. Only a file, which can be read again, is shuffled.

    It is refitted if its weights are large, or if those of the model's kept rows are.
    """
    survey = dataset.survey
    remedy = "Give the counts in a file, without auto-drift; for survey weights, --rescale-weights."
    model.make_room(dataset.width)
    kept = model.start_keeping_rows()
    largest = survey.largest_weight * model.weight_scale if is_file else 0.0
    trainer = Trainer(
        model.learner,
        model.state,
        largest_weight=None if kept is None else max(largest, kept.largest_weight),
        earlier_weight=float(model.scores.classes.sum()),
        on_heavy_weight=lambda problem: notice(f"Warning: {problem}. {remedy}", "heavy"),
    )
    if trainer.refits and kept is not None and kept.before is not None:
        notice(
            "The model has not kept all its earlier rows, so those count through its earlier fit. "
            "That is approximate, above all for a level that had no events. Rows are kept if they "
            f"have weights, and their distinct ones have up to {MAX_NUMBERS:,} cells."
        )
    if is_file:
        keeps_order = keeps_order or bool(survey.dates.column)
        trainer.decide_order(shuffle, is_sorted=survey.runs.are_few, keeps_order=keeps_order)
    if trainer.shuffles and shuffle is None:
        notice(
            "The rows are sorted by the target, so they are shuffled: learnt in a random order, "
            "which --seed sets. --no-shuffle would keep the file's."
        )
    return trainer


def _tell_of_the_order(dataset: Dataset, notice: Notices) -> None:
    """Warn that rows which are sorted by the target have been learnt in that order."""
    if dataset.time is not None:
        notice("Warning: the target comes in long blocks, so the model leans to the last class.")
    elif dates := dataset.survey.dates.column:
        notice(
            f"Warning: the target comes in long blocks, but the order is kept, since {dates!r} "
            "rises. The model leans to the last class. --shuffle would mend that, but its scores "
            "would see the future."
        )
    else:
        notice(
            "Warning: the rows are sorted by the target, and were learnt in that order. The scores "
            "flatter the model, which leans to the last class. Use --shuffle."
        )


def _learn(
    model: TableModel,
    trainer: Trainer,
    batches: Iterable[Batch],
    rows: int | None,
    threads: int | None,
) -> None:
    """Train the model on the batches, behind a progress bar that expects so many rows."""
    with contextlib.ExitStack() as stack:
        spool = Spool(stack.enter_context(tempfile.TemporaryFile())) if trainer.refits else None
        bar = stack.enter_context(common.progress_bar())
        task, read = bar.add_task("fit", total=rows), 0
        earlier = model.kept

        def learn(batch: Batch) -> None:
            nonlocal read
            model.learn(trainer, batch, spool)
            read += len(batch.y)
            bar.update(task, completed=read, description=f"{read:,} rows")

        executor.pipelined(learn, batches, threads)
        if spool is not None and earlier is not None:
            bar.update(task, description="fitting the weights")
            model.refit(trainer, spool, earlier)


def _fit(arguments: argparse.Namespace, source: ByteSource) -> tuple[TableModel, dict[str, Any]]:
    """The model, and the part of the report that is about this file."""
    model, notice = _resumed(arguments) if arguments.resume else None, files.notices()
    usual = "auto-drift" if arguments.time else "auto"
    learner = _name_of(model) if model else arguments.learner or usual
    kept: dict[str, Any] = {"bits": arguments.bits or BITS} if learner == "auto-sparse" else {}
    if model:
        kept |= {"target": model.labels.column, "weight": model.weight}
    if arguments.learner:
        kept["is_sparse"] = learner == "auto-sparse"
    request = files.request(arguments, saved=model.reading if model else Reading(), **kept)
    if arguments.shuffle or arguments.rescale_weights:
        source.keep()
    table, request, open_table = files.open_to_learn(source, request, notice)
    if table.contents.is_libsvm and arguments.bits is not None:
        raise ValueError(
            "--bits is for hashed levels: a LIBSVM file's indices are kept as they are"
        )
    schema, labels, time = (model.schema, model.labels, model.time) if model else (None,) * 3
    dataset = Dataset(table, request, notice, schema, labels, time=time)
    share, rows = source.share_read, dataset.table.contents.row_count
    _tell_if_long(dataset, learner, rows or (share and dataset.survey.rows / share), notice)

    is_file = source.can_be_read_again
    dataset.look_through(open_table if is_file else None)
    assert dataset.labels is not None
    if dataset.schema.is_sparse and learner != "auto-sparse":
        learner = "auto-sparse"
        notice(f"The file has more than {WIDE} features, so it is learnt by auto-sparse.")
    rows = dataset.survey.rows if is_file else None
    _tell_if_long(dataset, learner, rows, notice)
    files.tell_the_positive_class(dataset, notice)
    if model is None:
        labels, scale = dataset.labels, _weight_scale(dataset, arguments, notice)
        made = _learner(learner, len(labels.classes), is_timed=dataset.time is not None)
        scores = Scores.empty(len(labels.classes))
        model = TableModel(made, None, dataset.schema, labels, request.weight, scores)
        model.weight_scale, model.time = scale, dataset.time
        if model.time and not made.drifts:
            notice(f"--learner {learner} does not drift, so --time only keeps the rows in order.")

    keeps_order = learner == "auto-drift" or model.time is not None
    trainer = _trainer(
        model, dataset, arguments.shuffle, notice, is_file=is_file, keeps_order=keeps_order
    )
    before, batches = (
        model.scores.rows,
        dataset.batches(arguments.seed if trainer.shuffles else None),
    )
    _learn(model, trainer, batches, rows, arguments.threads)
    model.reading, new_rows = dataset.reading, model.scores.rows - before
    if dataset.survey.runs.are_few and trainer.depends_on_the_order:
        _tell_of_the_order(dataset, notice)
    if not model.scores.rows:
        raise TableError(f"no row has both a label in {model.labels.column!r} and a weight above 0")
    bent = [model.schema.features[j] for j in trainer.bent_features(model.state)]
    if bent:
        notice(described(bent))
    return model, {
        "new_rows": new_rows,
        "skipped_rows": dataset.survey.rows - new_rows,
        "shuffled": trainer.shuffles,
        "left_out": dataset.left_out,
        "far_values_held_back": bent,
        "constant": [] if before else dataset.survey.constant,
    }


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)
    path = arguments.model
    wait = functools.partial(files.notices(), f"Another fit is resuming {path}: waiting for it.")
    turn = in_turn(path, wait) if arguments.resume else contextlib.nullcontext(lambda: True)
    with turn as is_unchanged, ByteSource(arguments.path) as source:
        model, about_the_file = _fit(arguments, source)
        if not is_unchanged():
            raise ValueError(
                f"{path} was changed during this fit, and is left as it is: resume it again"
            )
        if path:
            model.save(path)
    found = about_the_file | report.of(model, about_the_file["constant"], files.notices())
    if arguments.json:
        print(json.dumps(found, indent=2))
    else:
        report.show(found)
    if arguments.plot:
        report.plot(model, arguments.plot)
