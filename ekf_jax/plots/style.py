"""What all figures share: their look, their words, and how they are saved."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ekf_jax.drivers.study.result import Result
from ekf_jax.storage.atomic import PathLike, replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#882255",
    "#999933",
    "#332288",
)
LABELS = {
    "regret": "Regret",
    "expected_regret": "Expected regret",
    "squared_error": "Squared error of θ",
}


class _ShownFigure(Figure):
    """A notebook shows a plain `Figure` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def panels(count: int = 1, size: tuple[float, float] = (6.0, 4.0)) -> tuple[Figure, list[Axes]]:
    """A row of axes in the house style. It leaves Matplotlib's global state alone."""
    figure = _ShownFigure(figsize=(size[0] * count, size[1]), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25, linewidth=0.6)
        ax.set_prop_cycle(color=COLOURS)
    return figure, axes


def legend(ax: Axes, **options: Any) -> None:
    """A legend in which users' names stay text, even with a `$` or a leading `_`."""
    lines = [line for line in ax.get_lines() if not str(line.get_label()).startswith("_child")]
    made = ax.legend(lines, ["."] * len(lines), **({"frameon": False, "fontsize": 9} | options))
    for text, line in zip(made.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    made.get_title().set(fontsize=9, parse_math=False)


def _format(path: PathLike) -> str:
    return Path(path).suffix[1:] if "." in str(path)[-5:] else "png"


def check_format(path: PathLike) -> None:
    """Raise unless a figure could be saved under this name. Some formats need other programs."""
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "text")
    try:
        figure.savefig(io.BytesIO(), format=_format(path))
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"cannot draw {path}: {error}") from None


def finish(figure: Any, path: PathLike | None, dpi: int = 200) -> Figure:
    if path is not None:
        with replacing(path) as temporary, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(temporary, dpi=dpi, format=_format(path))
    return figure


def names_with(result: Result, metric: str) -> list[str]:
    """The learners that have a metric.

    If none has, it is all of them, so that asking for it says why.
    """
    names = list(result.regret)
    return [name for name in names if name in getattr(result, metric, ())] or names


def wrapped(title: str, inches: float) -> str:
    return textwrap.fill(title, int(13 * inches))


def check_one_or_two_axes(result: Result, figure: str) -> None:
    if len(result.axes) not in (1, 2):
        raise ValueError(f"{figure} needs one or two axes, not {len(result.axes)}: use result.sel")
