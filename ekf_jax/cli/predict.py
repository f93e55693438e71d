"""`ekf-jax predict`."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ekf_jax.cli import common, files
from ekf_jax.fitting.model import TableModel
from ekf_jax.tables import cells
from ekf_jax.tables.dataset import Batch, Dataset
from ekf_jax.tables.source import ByteSource
from ekf_jax.tables.table import Table


def register(commands: Any) -> None:
    parser = commands.add_parser("predict", help="print a saved model's predictions as CSV")
    parser.add_argument(
        "path", metavar="FILE", help=f"a table with the model's columns: {files.FORMATS}"
    )
    parser.add_argument("--model", type=Path, metavar="PATH", required=True, help="written by fit")
    files.add_list(parser, "--keep", "columns to copy")
    parser.add_argument("--out", type=Path, metavar="PATH", help="write here, whole or not at all")
    files.add_options(parser, columns=False)
    parser.set_defaults(run=run)


def _lines(model: TableModel, batch: Batch, kept: list[int]) -> list[tuple[Any, ...]]:
    chances, classes = model.predict(batch), model.labels.classes
    shown = chances.T[1:] if len(classes) == 2 else chances.T
    columns = [*shown.tolist(), [classes[k] for k in chances.argmax(1)]]
    for texts, positions in (cells.distinct(batch.chunk.columns[index]) for index in kept):
        columns.append(np.array(texts, object)[positions].tolist())
    return list(zip(*columns, strict=True))


def run(arguments: argparse.Namespace) -> None:
    """Write the predictions.

    A row that is not data, such as a total, gets empty cells: the others keep their places.
    """
    common.check_output(arguments.out, arguments.path, arguments.model)
    model, notice = TableModel.load(arguments.model), files.notices()
    request, classes = files.request(arguments, saved=model.reading), model.labels.classes
    headings = ["probability"] if len(classes) == 2 else [f"probability {name}" for name in classes]
    output = common.new_file(arguments.out) if arguments.out else contextlib.nullcontext(sys.stdout)
    with ByteSource(arguments.path) as source, output as file:
        table = Table.open(source, list(model.schema.kinds), request, notice)
        dataset = Dataset(table, request, notice, model.schema)
        kept = [*map(table.index, arguments.keep)]
        headings += ["prediction", *(table.names[index] for index in kept)]
        written, blank = 0, [""] * len(headings)
        for batch in dataset.batches():
            lines = dict(zip(batch.chunk.rows.tolist(), _lines(model, batch, kept), strict=True))
            if not written:
                common.write_csv(file, [headings])
            common.write_csv(file, (lines.get(n + 1, blank) for n in range(written, max(lines))))
            written = max(lines)
        common.write_csv(file, [blank] * (table.rows_seen - written))
    dataset.tell_of_unseen()
