"""`ekf-jax study`."""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ekf_jax as ej
from ekf_jax.cli import common
from ekf_jax.numerics import checks
from ekf_jax.streams import WS1, WS2
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.reader import Table


def _adam(learning_rate: float = 0.01) -> ej.Learner:
    import optax

    return ej.from_optax(optax.adam, learning_rate=learning_rate)


_LEARNERS: dict[str, Callable[..., ej.Learner]] = {
    "ekf": ej.ekf,
    "sos": ej.sos,
    "fast-sos": functools.partial(ej.sos, tolerance=0.1),
    "auto": ej.auto,
    "ftl": ej.ftl,
    "moment-matching": ej.moment_matching,
    "iterated": ej.iterated_ekf,
    "truncated": ej.truncated_ekf,
    "ons": ej.ons,
    "ftal": ej.ftal,
    "aioli": ej.aioli,
    "ogd": ej.ogd,
    "adam": _adam,
}


def _well_specified(theta: np.ndarray, norm: float | None = None) -> Any:
    return ej.streams.logistic(theta if norm is None else theta * norm / np.linalg.norm(theta))


_STREAMS: dict[str, Callable[..., Any]] = {
    "ws2": functools.partial(_well_specified, WS2),
    "ws1": functools.partial(_well_specified, WS1),
    "misspecified": lambda: ej.streams.misspecified(),
    "constant": lambda: ej.streams.constant(),
    "alternating": lambda: ej.streams.alternating(),
    "separable": lambda margin=0.0: ej.streams.separable(WS2, margin),
    "adaptive": lambda: ej.streams.adaptive(len(WS2)),
    "drifting": lambda variance=1e-4: ej.streams.drifting(WS2, variance),
}


_AXES = (
    "prior_variance",
    "prior_mean",
    "forgetting",
    "process_noise",
    "tolerance",
    "radius",
    "feature_bound",
    "learning_rate",
    "decay",
    "exponent",
    "norm",
    "margin",
    "variance",
)


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        return name.strip().replace("-", "_"), [float(value) for value in values.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write an axis as NAME=1,2,3, not {text!r}") from None


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "study",
        help="simulate regret curves",
        description="Write regret.csv, regret.png and result.npz for a Monte Carlo study.",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--stream", choices=_STREAMS, default="ws2", help="by default ws2")
    source.add_argument(
        "--data", dest="path", metavar="FILE", help="replay a table in random orders"
    )
    parser.add_argument("--target", metavar="COLUMN", help="the table's two-valued column")
    parser.add_argument("--raw", action="store_true", help="do not standardise the table's columns")
    parser.add_argument(
        "--learners",
        type=common.names,
        default=["ekf", "sos"],
        metavar="A,B",
        help=f"by default ekf,sos; any of {', '.join(_LEARNERS)}",
    )
    parser.add_argument("--trials", type=float, default=100, metavar="N", help="by default 100")
    parser.add_argument(
        "--steps", type=float, metavar="N", help="by default 3000, or the table's rows if fewer"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--dtype",
        choices=["float32", "float64"],
        help="by default float64 for a table, else float32",
    )
    parser.add_argument(
        "--sweep",
        type=_axis,
        action="append",
        default=[],
        metavar="NAME=1,2",
        help="an axis of a grid, up to two: a learner's argument such as prior_variance, "
        "or the stream's norm, margin or variance",
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="PATH",
        help="save progress here, and go on from it if it exists",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="by default results"
    )
    common.add_file_options(parser, columns=True)
    parser.set_defaults(run=run)


def _replayed(arguments: argparse.Namespace) -> Any:
    request = common.request(arguments)
    with Table(request.path, [request.target], request.encoding) as table:
        dataset = Dataset(table, request)
        assert dataset.labels is not None
        if len(classes := dataset.labels.classes) != 2:
            raise ValueError(
                f"the target {request.target!r} must have two values; it has "
                f"{len(classes)}: {classes[:10]}"
            )
        common.explain(dataset)
        X, y = dataset.whole()
    if missing := [column for column, level in dataset.schema.indicators if not level]:
        common.say(
            f"Missing cells in {missing} are filled in, and marked by a feature of their own.",
            aside=True,
        )
    if not arguments.raw:
        varies = np.ptp(X, axis=0) > 0
        X[:, varies] = (X[:, varies] - X[:, varies].mean(0)) / X[:, varies].std(0)
        common.say(
            "The columns are standardised (--raw would keep them), with an intercept.", aside=True
        )
    return ej.streams.replay(X, y)


def _study(arguments: argparse.Namespace) -> ej.Result:
    learners = {
        name: _LEARNERS[checks.choice("a learner", name, _LEARNERS)] for name in arguments.learners
    }
    stream = _replayed(arguments) if arguments.path else _STREAMS[arguments.stream]
    rows, grid = getattr(stream, "length", np.inf), dict(arguments.sweep)
    steps = 3000 if arguments.steps is None else arguments.steps
    if steps > rows and arguments.steps is not None:
        common.say(f"The table has {rows:,} rows, so that is the number of steps.", aside=True)
    for axis in grid:
        checks.choice("a --sweep axis", axis, _AXES)
    with common.progress_bar() as bar, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ej.BreakdownWarning)
        task = functools.cache(lambda name: bar.add_task(name, total=1))
        result = ej.sweep(
            learners,
            stream,
            grid,
            key=arguments.seed,
            trials=arguments.trials,
            steps=checks.count("steps", min(steps, rows)),
            resume=arguments.checkpoint,
            progress=lambda name, done: bar.update(task(name), completed=done),
        )
    for warning in caught:
        common.say(f"Warning: {warning.message}", aside=True)
    return result


def run(arguments: argparse.Namespace) -> None:
    if bool(arguments.path) != bool(arguments.target):
        raise ValueError("--data and --target go together")
    if len(dict(arguments.sweep)) > 2 or not arguments.learners:
        raise ValueError("give at least one learner, and at most two --sweep axes")
    table, plot, saved = (
        arguments.out / name for name in ("regret.csv", "regret.png", "result.npz")
    )
    common.check_output(table, arguments.path)
    with jax.enable_x64(
        arguments.dtype == "float64" or bool(arguments.path and not arguments.dtype)
    ):
        result = _study(arguments)
    result.save(saved)
    rows = result.table()
    with common.new_file(table) as file:
        common.write_csv(file, [rows[0], *(row.values() for row in rows)])
    (ej.plots.heat_map if result.axes else ej.plots.regret)(result, plot)
    common.say(result.title)
    common.show_table(result.summary())
    common.say(f"± is the 95% band; the slope is against ln n. Wrote {plot}, {table} and {saved}.")
