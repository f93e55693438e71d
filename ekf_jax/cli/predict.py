"""`ekf-jax predict`."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

from ekf_jax.cli import common
from ekf_jax.tables import cells
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.model import TableModel
from ekf_jax.tables.reader import Table


def register(commands: Any) -> None:
    parser = commands.add_parser("predict", help="print a saved model's predictions as CSV")
    parser.add_argument(
        "path", metavar="FILE", help="a table with the model's columns; - for standard input"
    )
    parser.add_argument("--model", type=Path, metavar="PATH", required=True, help="written by fit")
    parser.add_argument(
        "--keep",
        type=common.names,
        action="extend",
        default=[],
        metavar="A,B",
        help="columns to copy",
    )
    parser.add_argument("--out", type=Path, metavar="PATH", help="write here, whole or not at all")
    common.add_file_options(parser, columns=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    common.check_output(arguments.out, arguments.path, arguments.model)
    model, request = TableModel.load(arguments.model), common.request(arguments)
    classes = model.labels.classes
    headings = ["probability"] if len(classes) == 2 else [f"probability {name}" for name in classes]
    output = common.new_file(arguments.out) if arguments.out else contextlib.nullcontext(sys.stdout)
    with Table(request.path, list(model.schema.kinds), request.encoding) as table, output as file:
        dataset, kept = (
            Dataset(table, request, model.schema),
            [table.index(name) for name in arguments.keep],
        )
        for batch in dataset.batches():
            chances = model.predict(batch)
            if batch.chunk.first == 1:
                common.write_csv(file, [[*headings, "prediction", *(table.names[i] for i in kept)]])
            columns = [
                *chances.T[-len(headings) :].tolist(),
                [classes[k] for k in chances.argmax(1)],
            ]
            for texts, positions in (cells.distinct(batch.chunk.columns[i]) for i in kept):
                columns.append([texts[position] for position in positions])
            common.write_csv(file, zip(*columns, strict=True))
    for name, count in dataset.unseen.items():
        common.say(
            f"Column {name!r} had {count:,} cells that were missing or of a category in a "
            "way that fit never saw.",
            aside=True,
        )
