"""The name of the way in which a task is computed, and the record that users can ask for."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Literal

PathName = Literal["plain", "lanes", "serial", "blocks", "sparse", "tangent", "kernel", "chunks"]


@dataclasses.dataclass(frozen=True)
class Path:
    """How the steps of a run, or of one learner of a study, were computed.

    Attributes:
        name: "plain" is `vmap` of a loop. "lanes" takes `width` trials at a time, on the last
            axis. "serial" takes one trial at a time. "blocks" takes many rows of a filter at a
            time. "sparse" touches only the coefficients of a row's non-zeros. "tangent" is a
            filter's derivative in closed form. On a GPU, "kernel" takes the whole loop in one
            launch, and "chunks" a fixed number of steps at a time.
        reason: Why this path was taken.
        width: The trials in a tile of lanes, or in a kernel's block; otherwise 1.
        fused: Whether the loop was compiled as one function.
    """

    name: PathName
    reason: str
    width: int = 1
    fused: bool = False

    def __str__(self) -> str:
        width = f" of {self.width}" if self.name == "lanes" else ""
        return f"{self.name}{width}{', fused' if self.fused else ''}: {self.reason}"


@dataclasses.dataclass(eq=False)
class ChosenPath:
    """The path of one task so far. The caller's `vmap`, `grad` or device may still change it."""

    path: Path
    forced: PathName | None = None


_forced: contextvars.ContextVar[PathName | None] = contextvars.ContextVar("forced", default=None)


def forced_path() -> PathName | None:
    return _forced.get()


@contextlib.contextmanager
def forcing(name: PathName) -> Iterator[None]:
    """Make the tasks in this block take the named path if they can, even where it does not pay.

    It lets tests check each path on small problems.
    """
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


_records: contextvars.ContextVar[tuple[list[ChosenPath], ...]] = contextvars.ContextVar(
    "records", default=()
)


def is_recorded() -> bool:
    return bool(_records.get())


def record(choices: Iterable[ChosenPath]) -> None:
    for choice in choices:
        for choices_so_far in _records.get():
            choices_so_far.append(choice)


@contextlib.contextmanager
def paths_taken() -> Iterator[list[Path]]:
    """Find out which paths `ej.run`, `ej.study` and `ej.sweep` take in a block, and why.

    When the block ends, the list has a path for each run, and for each learner of a study. A
    study whose comparator is found in hindsight adds one for drawing its rows. Calls inside your
    own `jit` appear only if the block traces them.

    Examples:
        >>> import ekf_jax as ej
        >>> with ej.paths_taken() as paths:
        ...     fit = ej.run(ej.ekf(), [[1.0], [1.0]], [1, 1], fast=False)
        >>> print(paths[0])
        plain: fast=False
    """
    choices: list[ChosenPath] = []
    paths: list[Path] = []
    token = _records.set((*_records.get(), choices))
    try:
        yield paths
    finally:
        _records.reset(token)
        paths.extend(choice.path for choice in choices)
