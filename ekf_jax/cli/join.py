"""`ekf-jax join`."""

import argparse
from pathlib import Path
from typing import Any

import ekf_jax as ej
from ekf_jax.cli import common, outputs


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "join",
        help="put the parts of a study together",
        description="Make one study of several that differ only in --first-trial and --trials, "
        "or that ran other learners on the same trials.",
    )
    parser.add_argument(
        "parts", type=Path, nargs="+", metavar="PART", help="a study's folder, or its result.npz"
    )
    outputs.add_options(parser)
    parser.set_defaults(run=run)


def _result(path: Path) -> ej.Result:
    if not isinstance(result := ej.load(path), ej.Result):
        raise ValueError(f"{path} does not hold a study's result")
    return result


def run(arguments: argparse.Namespace) -> None:
    paths = [part / outputs.RESULT if part.is_dir() else part for part in arguments.parts]
    outputs.check(arguments.out, *paths)
    first, *others = map(_result, paths)
    with common.warnings_said():
        whole = first.join(*others)
    outputs.write(whole, arguments.out, arguments.figure)
