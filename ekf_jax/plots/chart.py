"""Lays learners' curves out in panels, and gives them their styles, titles and legends."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ekf_jax.drivers.study.grid import as_text
from ekf_jax.plots import style
from ekf_jax.plots.shown import Curve, Shown

# They tell five learners apart in print, and none is the guide's dots.
DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (8, 1.5)), (0, (5, 1, 1, 1, 1, 1)))
# Values that lie more than this factor apart get a logarithmic axis.
FAR_APART = 30
_MARKERS = "os^Dv"


class Series(NamedTuple):
    """One learner's curves.

    Attributes:
        curves: One; or one for each value of the axis `family`.
        along: The horizontal axis. None stands for the steps, or for a level that has no axis.
    """

    name: str
    curves: list[Curve]
    family: str | None
    along: str | None = None


class Panel(NamedTuple):
    """One panel: its axes, its horizontal axis, and the axis that its colours stand for."""

    ax: Axes
    along: str | None
    family: str | None


# Draws a curve in a panel, with the properties of a line. The series is the one that it is of.
Draw = Callable[[Panel, Series, Curve, dict[str, Any]], None]


def _groups(all_series: list[Series], *, has_one_panel: bool) -> list[list[Series]]:
    """The series of each panel. One without any axis is drawn in them all.

    A family takes the colours, so then each other learner gets a panel. Otherwise, each horizontal
    axis does.
    """
    groups: dict[str | None, list[Series]] = {}
    has_families = any(series.family for series in all_series)
    for series in all_series:
        if series.family or series.along:
            groups.setdefault(series.name if has_families else series.along, []).append(series)
    if has_one_panel or len(groups) < 2:
        return [all_series]
    levels = [series for series in all_series if not (series.family or series.along)]
    return [group + levels for group in groups.values()]


def _line_styles(shown: Shown, series: Series, group: list[Series]) -> list[dict[str, Any]]:
    """Apart from families, a learner has one style in all the figures of its result."""
    cycle, number = list(style.style_cycle()), list(shown.result.regret).index(series.name)
    families = [other.name for other in group if other.family]
    colour = number
    if families:  # Dashes then tell the learners apart, and our odd colours are unlike a family's.
        number = [*families, *(other.name for other in group if not other.family)].index(
            series.name
        )
        colour = 1 + 2 * (number - len(families))
    line = {"linestyle": DASHES[number % len(DASHES)], "marker": _MARKERS[number % len(_MARKERS)]}
    line |= {"color": rcParams["lines.color"]} | cycle[colour % len(cycle)]
    if series.family is None:
        return [line]
    colours = colormaps[rcParams["image.cmap"]](np.linspace(0, 0.85, len(series.curves)))
    return [line | {"color": shade} for shade in colours]


def chart(
    shown: Shown, all_series: list[Series], ax: Axes | None, title: str | bool, draw: Draw
) -> list[Panel]:
    """Draw all the curves, in `ax` or in new panels, and give them their title."""
    groups = _groups(all_series, has_one_panel=ax is not None)
    is_apart = len(groups) > 1
    axes = [ax] if ax else style.panels(len(groups), (4.5 if is_apart else 6.0, 4.0))[1]
    panels, skewed = [], dict[str, None]()
    for own_ax, group in zip(axes, groups, strict=True):
        families = {series.family for series in group if series.family}
        along = next(filter(None, (series.along for series in group)), None)
        panels.append(panel := Panel(own_ax, along, min(families) if len(families) == 1 else None))
        is_named_above = is_apart and any(series.family for series in all_series)
        if is_named_above:
            own_ax.set_title(style.literal(group[0].name), parse_math=False)
        for series in group:
            values = shown.result.axes[series.family] if series.family else [None]
            lines = _line_styles(shown, series, group)
            for value, curve, line in zip(values, series.curves, lines, strict=True):
                label, cell = series.name, f"{series.family} = {as_text(value)}"
                if series.family:
                    short = as_text(value) if panel.family else cell
                    label = short if is_named_above else f"{label}, {short}"
                label += f" ({curve.failed.sum()} trials failed)" if curve.failed.any() else ""
                draw(panel, series, curve, line | {"label": label})
                if curve.is_skewed.any():
                    skewed[f"{series.name} at {cell}" if series.family else series.name] = None
    if title is True:
        title = f"{shown.result.title}\n{shown.caption}"
        title += f". A few trials dominate the mean of {', '.join(skewed)}" if skewed else ""
    if title:
        style.add_title(axes, title, above_all=is_apart)
    for other in axes[1:]:
        other.sharey(axes[0])
    return panels


def band(ax: Axes, x: ArrayLike, curve: Curve, colour: Any) -> None:
    ax.fill_between(x, curve.low, curve.high, color=colour, alpha=0.18, linewidth=0)


def add_legends(panels: Sequence[Panel], legend: bool | str) -> None:
    if legend not in (True, False, "below"):
        raise ValueError(f"legend must be True, False or 'below'; got {legend!r}")
    if legend == "below":
        families = dict.fromkeys(panel.family for panel in panels if panel.family)
        style.legend_below(panels[0].ax.figure, ", ".join(families) or None)
    elif legend:
        for panel in panels:
            style.legend(panel.ax, title=panel.family)


def vertical_axis(panels: Sequence[Panel], shown: Shown, log: bool | None, ends: ArrayLike) -> None:
    """Label and scale the vertical axis. `ends` are the values that must be told apart."""
    axes, ends = [panel.ax for panel in panels], np.asarray(ends)
    ends = ends[np.isfinite(ends)]
    is_an_error = shown.metric == "squared_error" and shown.baseline is None
    if log is None:
        is_wide = len(ends) > 0 and 0 < FAR_APART * ends.min() < ends.max()
        log = is_an_error or is_wide
    # Where all the trials have failed, there is nothing to take a logarithm of.
    heights = (np.asarray(line.get_ydata()) for ax in axes for line in ax.lines)
    log = log and any((height > 0).any() for height in heights)
    for ax in axes:
        ax.set_ylabel(style.literal(shown.label), parse_math=False)
        if log:
            ax.set_yscale("log", nonpositive="mask")
        elif shown.baseline is not None:
            ax.axhline(0, color="0.3", linewidth=0.8)
    if log and not is_an_error and len(ends):
        axes[0].set_ylim(bottom=max(float(axes[0].get_ylim()[0]), float(abs(ends).min()) / 100))
