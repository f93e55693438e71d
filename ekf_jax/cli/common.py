"""What the commands share: checks of paths, and output to the terminal and to CSV."""

import contextlib
import csv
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

from ekf_jax.core.checks import BreakdownWarning
from ekf_jax.storage.atomic import replacing
from ekf_jax.tables.cells import inert

# Some readers end a row or a cell at these, and Python's writer does not quote them by itself.
_MAY_SPLIT = re.compile("[\r\t;\v\f\x1c-\x1e\x85\u2028\u2029]")


def check_output(path: Path | None, *inputs: Any) -> None:
    """Fail before the work if the path cannot be written, or would overwrite an input."""
    if path is None:
        return
    for other in map(Path, filter(None, inputs)):
        is_same = path.samefile(other) if path.exists() and other.exists() else False
        if is_same or path.resolve() == other.resolve():
            raise ValueError(f"{path} is an input of this command, or another of its outputs")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if (
        path.is_dir()
        or not folder.is_dir()
        or (path.exists() and not os.access(path, os.W_OK))
        or not (os.access(folder, os.W_OK) or (path.exists() and not path.is_file()))
    ):
        raise ValueError(f"cannot write the file {path}")


def _shown(text: str) -> Text:
    """Make users' text safe to show, with no markup and no control characters."""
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
    """Show this block's warnings at its end, in plain words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BreakdownWarning)
        yield
    for warning in caught:
        say(f"Warning: {warning.message}", aside=True)


def write_csv(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    """Write rows in which users' text stays text, and stays in its cell."""
    plain, quoted = (
        csv.writer(file, lineterminator="\n", quoting=quoting)  # type: ignore[arg-type]
        for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
    )
    for row in rows:
        cells = [*map(inert, row)]
        may_split = any(isinstance(cell, str) and _MAY_SPLIT.search(cell) for cell in cells)
        (quoted if may_split else plain).writerow(cells)
    file.flush()


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[TextIO]:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file
