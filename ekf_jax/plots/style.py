"""What all figures share: their look, their text, and how they are saved."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler

from ekf_jax.core import checks
from ekf_jax.core.latex import escaped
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
# Matplotlib's default is Type 3, which many publishers refuse.
_EMBEDDED_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
# A character of a title is about this share of the font's size wide.
_CHARACTER_WIDTH = 0.58
_LEGEND_BELOW = "the legend of all the panels"


def setting(name: Any, ours: Any) -> Any:
    """An entry of `rcParams` if the user has changed it, and otherwise our own choice."""
    value = matplotlib.rcParams[name]
    return ours if value == matplotlib.rcParamsDefault[name] else value


def style_cycle() -> Any:
    return setting("axes.prop_cycle", cycler(color=COLOURS))


def literal(text: str) -> str:
    """Text that prints as it is under `text.usetex` too. Draw it with `parse_math=False`."""
    return "\n".join(map(escaped, text.split("\n"))) if matplotlib.rcParams["text.usetex"] else text


class _OurFigure(Figure):
    """A figure that embeds its fonts, and that a notebook shows even without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_EMBEDDED_FONTS):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def panels(
    count: int = 1, size: tuple[float, float] = (6.0, 4.0), *, width: float | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with a row of panels, and their axes, for the `ax=` of the other plots.

    It leaves Matplotlib's global state alone, and its `savefig` embeds the fonts.

    Args:
        count: The number of panels.
        size: Of each, in inches, unless `width` or `rcParams["figure.figsize"]` is set.
        width: Of the whole figure, in inches, such as a page's text width.
    """
    count = checks.count("count", count)
    inches = setting("figure.figsize", (size[0] * count, size[1]))
    if width is not None:  # The labels and a legend need their height at any width.
        inches = (width := float(checks.positive("width", width))), 0.6 * width / count + 0.9
    figure = _OurFigure(figsize=inches, layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    has_our_look = not any(
        setting(name, None) is not None for name in ("axes.grid", "axes.facecolor", "xtick.top")
    )
    for ax in axes:
        ax.set_prop_cycle(style_cycle())
        if has_our_look:
            ax.spines[["top", "right"]].set_visible(False)
            ax.grid(alpha=setting("grid.alpha", 0.25), linewidth=setting("grid.linewidth", 0.6))
    return figure, axes


def _points(size: Any) -> float:
    return FontProperties(size=size).get_size_in_points()


def _labelled_lines(ax: Axes) -> list[Line2D]:
    return [line for line in ax.get_lines() if not str(line.get_label()).startswith("_child")]


def _legend_of(owner: Any, lines: Sequence[Line2D], options: dict[str, Any]) -> Legend:
    size = setting("legend.fontsize", "small")
    ours = {"frameon": setting("legend.frameon", False), "fontsize": size}
    title = options.get("title") and literal(options["title"])
    made = owner.legend(lines, ["."] * len(lines), **(ours | options | {"title": title}))
    for text, line in zip(made.get_texts(), lines, strict=True):
        text.set(text=literal(str(line.get_label())), parse_math=False)
    made.get_title().set(fontsize=setting("legend.title_fontsize", size), parse_math=False)
    return made


def legend(ax: Axes, **options: Any) -> None:
    """A legend in which users' names stay text, even with a `$` or a leading `_`."""
    _legend_of(ax, _labelled_lines(ax), options)


def legend_below(figure: Any, title: str | None) -> None:
    """One legend for all that the panels show so far, in as few rows as fit under them."""
    for earlier in [made for made in figure.legends if made.get_label() == _LEGEND_BELOW]:
        earlier.remove()
    lines = {
        (line.get_label(), str(line.get_color()), line.get_linestyle()): line
        for ax in figure.axes
        for line in _labelled_lines(ax)
    }
    if not figure.figure.get_constrained_layout():  # Nothing else makes room for it.
        figure.figure.set_layout_engine("constrained")
    for rows in range(1, len(lines) + 1):
        options = {"loc": "outside lower center", "ncols": -(-len(lines) // rows), "title": title}
        made = _legend_of(figure, list(lines.values()), options)
        made.set_label(_LEGEND_BELOW)
        if rows == len(lines) or made.get_window_extent().width <= figure.bbox.width:
            return
        made.remove()


def add_title(axes: Sequence[Axes], text: str, *, above_all: bool) -> None:
    """Put a title over one panel, or over the figure, in lines that fit."""
    figure: Any = axes[0].figure
    size = setting("figure.titlesize" if above_all else "axes.titlesize", "medium")
    inches = figure.bbox.width / figure.dpi
    if not above_all and (place := axes[0].get_subplotspec()) is not None:
        inches *= len(place.colspan) / place.get_gridspec().ncols
    # The axis's numbers and label take some of a panel's width.
    characters = (inches * 72 - 4 * _points("medium")) / (_CHARACTER_WIDTH * _points(size))
    lines = (textwrap.fill(line, max(int(characters), 12)) for line in text.split("\n"))
    write = figure.suptitle if above_all else axes[0].set_title
    write(literal("\n".join(lines)), fontsize=size, parse_math=False)


def _format(path: PathLike) -> str:
    return Path(path).suffix[1:] if "." in str(path)[-5:] else setting("savefig.format", "png")


def check_format(path: PathLike) -> None:
    """Raise unless a figure could be saved under this name. Some formats need other programs."""
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "text")
    try:
        figure.savefig(io.BytesIO(), format=_format(path))
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"cannot draw {path}: {error}") from None


def finish(figure: Any, path: PathLike | None, dpi: int = 200) -> Figure:
    figure = figure.figure  # It may be a part of a larger one.
    if path is not None:
        with replacing(path) as temporary, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            with matplotlib.rc_context(_EMBEDDED_FONTS):
                figure.savefig(temporary, dpi=setting("savefig.dpi", dpi), format=_format(path))
    return figure
