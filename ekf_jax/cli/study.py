"""`ekf-jax study`."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.progress import Progress, TaskID

import ekf_jax as ej
from ekf_jax.cli import common, files, outputs, own_learners
from ekf_jax.cli.presets import AXES, BANDITS, LEARNERS, POLICIES, STREAMS, late
from ekf_jax.core import checks
from ekf_jax.tables.dataset import Dataset
from ekf_jax.tables.source import ByteSource

_USUAL = ["ekf", "sos"]
# A table is replayed from memory, where it is copied a few times.
# The text of a LIBSVM pair has at least this many.
_BYTES_FOR_A_PAIR = 4
_BYTES_FOR_A_CELL = 32
# Seconds after which a log, which shows no bar, is told of a compilation.
_LONG_COMPILATION = 2.0


def _axis(text: str) -> tuple[str, list[str]]:
    """An axis's name, and its values as texts: how to read those may depend on a user's learner."""
    name, _, values = text.partition("=")
    name = name.strip().replace("-", "_")
    if not values:
        raise argparse.ArgumentTypeError(f"write an axis as NAME=1,2,3, not {text!r}")
    return name, values.split(",")


def _grid(axes: dict[str, list[str]], readers: dict[str, Any]) -> dict[str, list[Any]]:
    grid = {}
    for axis, texts in axes.items():
        read = readers[checks.choice("a --sweep axis", axis, readers)]
        try:
            grid[axis] = [*map(read, texts)]
        except ValueError:
            given = f"{axis}={','.join(texts)}"
            raise ValueError(f"write an axis as NAME=1,2,3, not {given!r}") from None
    return grid


class _Display:
    """A bar for each learner, which says when the time goes to compiling."""

    def __init__(self, bars: Progress) -> None:
        self._bars, self._tasks = bars, dict[str, TaskID]()
        self._since, self._logged = time.monotonic(), set[str]()

    def __call__(self, name: str, done: float, compiling: bool) -> None:
        if name not in self._tasks:
            self._tasks[name] = self._bars.add_task(name, total=1)
        label = f"{name} (compiling)" if compiling else name
        self._bars.update(self._tasks[name], completed=done, description=label)
        if not compiling:
            self._since = time.monotonic()
        elif time.monotonic() - self._since >= _LONG_COMPILATION and name not in self._logged:
            self._logged.add(name)
            if not self._bars.console.is_terminal:
                common.say(f"Still compiling {name}.", aside=True)


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "study",
        help="simulate regret curves",
        description="Write regret.csv, regret.png and result.npz for a Monte Carlo study.",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--stream",
        choices=STREAMS | BANDITS,
        default="ws2",
        help="by default ws2. With arms, which change each round, or fixed-arms, it is a bandit",
    )
    source.add_argument(
        "--data", dest="path", metavar="FILE", help="replay a table in random orders"
    )
    parser.add_argument("--target", metavar="COLUMN", help="the table's two-valued column")
    parser.add_argument("--raw", action="store_true", help="do not standardise the table's columns")
    parser.add_argument(
        "--learners",
        type=files.names,
        default=_USUAL,
        metavar="A,B",
        help=f"by default ekf,sos; any of {', '.join(LEARNERS)}. For a bandit, by default "
        f"thompson,greedy; any of {', '.join(POLICIES)}. Your own is MODULE:NAME or FILE.py:NAME, "
        "where NAME is a learner, or a class or a function that makes one",
    )
    parser.add_argument("--delay", type=int, default=0, metavar="N", help="labels come N rows late")
    parser.add_argument("--batch", type=int, default=1, metavar="N", help="labels come N at a time")
    parser.add_argument("--trials", type=float, default=100, metavar="N", help="by default 100")
    parser.add_argument(
        "--first-trial",
        type=float,
        default=0,
        metavar="N",
        help="the first trial's number, for a part that `ekf-jax join` adds to others",
    )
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
        help="an axis of a grid, up to two: a learner's argument such as prior_variance or "
        "form, the stream's dim, norm, margin or variance, the count of arms, delay or batch",
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="PATH",
        help="save progress here, and go on from it if it exists",
    )
    outputs.add_options(parser)
    files.add_options(parser, columns=True)
    parser.set_defaults(run=run)


def _with_intercept(X: Any, *, is_raw: bool) -> Any:
    """Put a constant before the sparse columns that are in use, and scale those unless raw."""
    import scipy.sparse

    X = X[:, np.unique(X.indices)]
    if not is_raw:
        largest = abs(X).max(0).toarray().ravel()
        X.data /= np.where(largest > 0, largest, 1)[X.indices]
        common.say(
            "Sparse columns are scaled to at most 1 (--raw would keep them), with an intercept.",
            aside=True,
        )
    return scipy.sparse.hstack([scipy.sparse.csr_array(np.ones((X.shape[0], 1))), X], "csr")


def _replayed(arguments: argparse.Namespace) -> Any:
    request, notice = files.request(arguments), files.notices()
    with ByteSource(arguments.path) as source:
        source.keep()
        table, request, open_table = files.open_to_learn(source, request, notice)
        dataset = Dataset(table, request, notice)
        dataset.look_through(open_table)
        assert dataset.labels is not None
        if len(classes := dataset.labels.classes) != 2:
            raise ValueError(
                f"the target {request.target!r} must have two values; it has "
                f"{len(classes)}: {classes[:10]}"
            )
        files.tell_the_positive_class(dataset, notice)
        is_sparse, survey = dataset.schema.is_sparse, dataset.survey
        cells = survey.size / _BYTES_FOR_A_PAIR if is_sparse else survey.rows * dataset.width
        needed = _BYTES_FOR_A_CELL * cells
        checks.fits_in_memory("the table", needed, "use fewer rows or columns")
        X, y = dataset.whole()
    if skipped := dataset.survey.rows - len(y):
        notice(f"{skipped:,} rows had no label, and were skipped.")
    if missing := [column for column, level in dataset.schema.indicators if not level]:
        common.say(
            f"Missing cells in {missing} are filled in, and marked by a feature of their own.",
            aside=True,
        )
    if is_sparse:
        return ej.streams.replay(_with_intercept(X, is_raw=arguments.raw), y)
    if not arguments.raw:
        varies = np.ptp(X, axis=0) > 0
        X[:, varies] = (X[:, varies] - X[:, varies].mean(0)) / X[:, varies].std(0)
        common.say(
            "The columns are standardised (--raw would keep them), with an intercept.", aside=True
        )
    return ej.streams.replay(X, y)


def _learners(arguments: argparse.Namespace, own: dict[str, Any]) -> dict[str, Any]:
    """The learners by their names. A user's has none of its module's, unless two would clash."""
    names, kind, known = arguments.learners, "a learner", LEARNERS
    if arguments.stream in BANDITS:
        names = ["thompson", "greedy"] if names is _USUAL else names
        kind, known = "a bandit's policy", POLICIES
    elif policies := [name for name in names if name in POLICIES]:
        raise ValueError(f"{policies[0]} is a bandit's policy: add --stream arms or fixed-arms")
    short = {name: name.rpartition(":")[2] for name in names}
    learners = {
        short[name] if [*short.values()].count(short[name]) == 1 else name: (
            own[name] if name in own else known[checks.choice(kind, name, known)]
        )
        for name in names
    }
    of_users = {axis for make in own.values() for axis in own_learners.axis_readers(make)}
    is_swept = dict(arguments.sweep).keys() & ({"delay", "batch"} - of_users)
    if (arguments.delay, arguments.batch) == (0, 1) and not is_swept:
        return learners
    if "bayes" in learners:
        raise ValueError("bayes gives only a total loss, so its labels cannot come late")
    return {name: late(make, arguments.delay, arguments.batch) for name, make in learners.items()}


def _study(arguments: argparse.Namespace) -> ej.Result:
    axes = dict(arguments.sweep)
    own = {name: own_learners.load(name, axes) for name in arguments.learners if ":" in name}
    readers = {k: v for make in own.values() for k, v in own_learners.axis_readers(make).items()}
    learners, grid = _learners(arguments, own), _grid(axes, readers | AXES)
    stream = _replayed(arguments) if arguments.path else (STREAMS | BANDITS)[arguments.stream]
    rows = getattr(stream, "length", np.inf)
    steps = 3000 if arguments.steps is None else arguments.steps
    if steps > rows and arguments.steps is not None:
        common.say(f"The table has {rows:,} rows, so that is the number of steps.", aside=True)
    if stream is ej.streams.turning:
        stream = stream(checks.count("steps", steps))
    with common.warnings_said(), common.progress_bar() as bars:
        return ej.sweep(
            learners,
            stream,
            grid,
            key=arguments.seed,
            trials=arguments.trials,
            steps=checks.count("steps", min(steps, rows)),
            first_trial=arguments.first_trial,
            resume=arguments.checkpoint,
            progress=_Display(bars),
            threads=arguments.threads,
        )


def run(arguments: argparse.Namespace) -> None:
    if arguments.target and not arguments.path:
        raise ValueError("--data and --target go together")
    if len(dict(arguments.sweep)) > 2 or not arguments.learners:
        raise ValueError("give at least one learner, and at most two --sweep axes")
    outputs.check(arguments.out, arguments.path, arguments.checkpoint)
    outputs.figure_for(len(dict(arguments.sweep)), arguments.figure)  # To refuse before the work.
    with jax.enable_x64(
        arguments.dtype == "float64" or bool(arguments.path and not arguments.dtype)
    ):
        result = _study(arguments)
    outputs.write(result, arguments.out, arguments.figure)
