"""The options that say how a table is read, and opening one by them."""

import argparse
import csv
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from ekf_jax.cli import common
from ekf_jax.tables import libsvm
from ekf_jax.tables.chunk import Notices
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.decoding import known_encoding
from ekf_jax.tables.options import Reading, Request
from ekf_jax.tables.source import ByteSource
from ekf_jax.tables.table import Table

FORMATS = (
    "CSV and its like, xlsx, JSON Lines, Parquet, Feather or LIBSVM, compressed or not; a folder "
    "of Parquet parts; or - for standard input"
)


def names(text: str) -> list[str]:
    """A comma-separated list, in which a name may be quoted as in CSV."""
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
    ]


def add_list(parser: Any, option: str, meaning: str) -> None:
    """Add an option that takes a list of names, and may be repeated."""
    parser.add_argument(
        option, type=names, action="extend", default=[], metavar="A,B", help=meaning
    )


def add_options(parser: argparse.ArgumentParser, *, columns: bool) -> None:
    group = parser.add_argument_group("reading the file")
    group.add_argument("--encoding", help="such as cp1250; UTF-8, UTF-16 and cp1252 need no option")
    group.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, if the file leaves it in doubt",
    )
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row holds the names; without them, columns go by numbers from 1",
    )
    group.add_argument("--sheet", metavar="NAME", help="by default the first with the columns")
    group.add_argument(
        "--missing",
        type=names,
        action="extend",
        metavar="A,B",
        help="the marks of a missing cell, beside an empty one; by default NA, null and the like",
    )
    if not columns:
        return
    group.add_argument(
        "--positive", metavar="CLASS", help="by default yes, true, 1, +, or the last when sorted"
    )
    for option, meaning in {
        "--classes": "all the target's classes, if the first rows do not tell them",
        "--ignore": "columns to leave out",
        "--categorical": "columns to take as categories, whatever they look like",
        "--numeric": "columns to take as numbers, whatever they look like",
    }.items():
        add_list(group, option, meaning)
    group.add_argument(
        "--exact",
        type=names,
        action="extend",
        nargs="?",
        const=["*"],
        metavar="A,B",
        help="columns in which AA and aa, or 1 and 1.0, are different values; by itself, all",
    )


def request(arguments: argparse.Namespace, **changes: Any) -> Request:
    def given(record: type) -> dict[str, Any]:
        values = {f.name: getattr(arguments, f.name, None) for f in dataclasses.fields(record)}
        return {name: value for name, value in values.items() if value is not None}

    if arguments.encoding is not None:
        known_encoding(arguments.encoding)
    return Request(Reading(**given(Reading)), **given(Request) | changes)


def open_to_learn(
    source: ByteSource, request: Request, notice: Notices
) -> tuple[Table, Request, Callable[[], Table]]:
    """Open a table, and give the request with its target, and a function that opens it again."""
    table = Table.open(source, [request.target] if request.target else [], request, notice)
    if not request.target:
        if not table.contents.is_libsvm:
            raise ValueError("name the column to predict with --target")
        request = dataclasses.replace(request, target=libsvm.LABEL)
    return table, request, functools.partial(Table.open, source, [request.target], request, notice)


def notices() -> Notices:
    return Notices(functools.partial(common.say, aside=True))


def tell_the_positive_class(dataset: Dataset, notice: Notices) -> None:
    if dataset.labels is not None and len(classes := dataset.labels.classes) == 2:
        notice(f"The positive class is {classes[1]!r}, against {classes[0]!r}.")
