"""What the commands share: options for files, and output to the terminal and to CSV."""

import argparse
import contextlib
import csv
import dataclasses
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ekf_jax.numerics.checks import BreakdownWarning
from ekf_jax.storage.atomic import replacing
from ekf_jax.tables.cells import inert
from ekf_jax.tables.dataset import Dataset, Request


def names(text: str) -> list[str]:
    """A comma-separated list, in which a name may be quoted as in CSV."""
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
    ]


def add_file_options(parser: argparse.ArgumentParser, *, columns: bool) -> None:
    group = parser.add_argument_group("reading the file")
    group.add_argument("--encoding", help="such as cp1252; UTF-8 and UTF-16 need no option")
    group.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, if the file leaves it in doubt",
    )
    if not columns:
        return
    group.add_argument(
        "--positive", metavar="CLASS", help="by default yes, true, 1, or the last in sorted order"
    )
    for option, meaning in {
        "--classes": "all the target's classes, if some appear only late in the file",
        "--ignore": "columns to leave out",
        "--categorical": "columns to take as categories, whatever they look like",
        "--numeric": "columns to take as numbers, whatever they look like",
    }.items():
        group.add_argument(
            option, type=names, action="extend", default=[], metavar="A,B", help=meaning
        )


def request(arguments: argparse.Namespace, **changes: Any) -> Request:
    given = {
        f.name: value
        for f in dataclasses.fields(Request)
        if (value := getattr(arguments, f.name, None)) is not None
    }
    return Request(**given | changes)


def check_output(path: Path | None, *inputs: Any) -> None:
    """Fail before the work if the path cannot be written, or would overwrite an input."""
    if path is None:
        return
    if path.exists() and any(
        other and Path(other).exists() and path.samefile(other) for other in inputs
    ):
        raise ValueError(f"{path} is an input of this command: write to another path")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if (
        path.is_dir()
        or not folder.is_dir()
        or not os.access(path if path.exists() else folder, os.W_OK)
    ):
        raise ValueError(f"cannot write the file {path}")


def _shown(text: str) -> Text:
    """Users' text, with no markup and no control characters."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text))


def say(text: str, *, aside: bool = False) -> None:
    Console(stderr=aside).print(_shown(text), soft_wrap=True)


def show_table(rows: Sequence[dict[str, str]], left: int = 1) -> None:
    """The first `left` columns are aligned as text, and the rest as numbers."""
    table, console = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False), Console()
    for index, name in enumerate(rows[0]):
        table.add_column(_shown(name), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(_shown, row.values()))
    (console if console.is_terminal else Console(width=200)).print(table)


def progress_bar() -> Progress:
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    return Progress(*columns, console=Console(stderr=True), redirect_stdout=False)


@contextlib.contextmanager
def warnings_said() -> Iterator[None]:
    """Warnings of the block come at its end, in plain words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BreakdownWarning)
        yield
    for warning in caught:
        say(f"Warning: {warning.message}", aside=True)


def explain(dataset: Dataset) -> None:
    """Say what was decided about the file without being asked."""
    for name, reason in dataset.left_out.items():
        say(
            f"Column {name!r} is left out: {reason}. --numeric or --categorical would keep it.",
            aside=True,
        )
    if dataset.labels is not None and len(classes := dataset.labels.classes) == 2:
        say(f"The positive class is {classes[1]!r}, against {classes[0]!r}.", aside=True)


def write_csv(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(inert, row) for row in rows)


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[TextIO]:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file
