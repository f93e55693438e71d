"""Means with their bands, against the steps or against an axis of a sweep."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.drivers.study.grid import as_text
from ekf_jax.drivers.study.result import Result
from ekf_jax.drivers.study.summary import BEST_ARM
from ekf_jax.plots.style import (
    COLOURS,
    LABELS,
    check_one_or_two_axes,
    finish,
    legend,
    names_with,
    panels,
    wrapped,
)
from ekf_jax.storage.atomic import PathLike

_DASHES = ("-", "--", "-.")
_MARKERS = "os^Dv"
# Values that lie more than this factor apart get a logarithmic axis.
_FAR_APART = 30


class _Curve(NamedTuple):
    """A learner's means and their band, along the horizontal axis."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    failed: int
    is_skewed: bool


# (axes, curve, colour, the learner's number among those that share the axes, label)
_Draw = Callable[[Axes, _Curve, Any, int, str], None]


def _chart(
    result: Result,
    curves: dict[str, list[_Curve]],
    family: str | None,
    ax: Axes | None,
    draw: _Draw,
) -> list[Axes]:
    """Draw each learner as one curve, or as one for each value of the axis `family`.

    A family takes the colours, so its learners get a panel each, unless they must share `ax`.
    """
    is_apart = family is not None and ax is None and len(curves) > 1
    axes = [ax] if ax else panels(len(curves), (4.5, 4.0))[1] if is_apart else panels()[1]
    cells = [] if family is None else [*map(as_text, result.axes[family])]
    skewed = []
    for place, (name, of_learner) in enumerate(curves.items()):
        panel, index = axes[place if is_apart else 0], list(result.regret).index(name)
        colours: Any = colormaps["viridis"](np.linspace(0, 0.85, len(of_learner)))
        for i, curve in enumerate(of_learner):
            label = name if not cells else cells[i] if is_apart else f"{name}, {cells[i]}"
            label += f" ({curve.failed} trials failed)" if curve.failed else ""
            colour = colours[i] if cells else COLOURS[index % len(COLOURS)]
            draw(panel, curve, colour, 0 if is_apart else index, label)
            if curve.is_skewed:
                skewed.append(f"{name} at {family} = {cells[i]}" if cells else name)
        if is_apart:
            panel.set_title(name, parse_math=False)
    caption = "Means with 95% confidence bands"
    if skewed:
        caption += f". A few trials dominate the mean of {', '.join(skewed)}"
    heading = "\n".join(wrapped(line, 2 + 4 * len(axes)) for line in (result.title, caption))
    titled: Any = axes[0].figure.suptitle if is_apart else axes[0].set_title
    titled(heading, fontsize=9, parse_math=False)
    for other in axes[1:]:
        other.sharey(axes[0])
    return axes


def _band(ax: Axes, x: ArrayLike, curve: _Curve, colour: Any) -> None:
    ax.fill_between(x, curve.low, curve.high, color=colour, alpha=0.18, linewidth=0)


def _vertical_axis(axes: list[Axes], metric: str, log: bool | None, ends: ArrayLike) -> None:
    """Label and scale the vertical axis. `ends` are the values that must be told apart."""
    ends = np.asarray(ends)
    ends = ends[np.isfinite(ends)]
    if log is None:
        is_wide = len(ends) > 0 and 0 < _FAR_APART * ends.min() < ends.max()
        log = metric == "squared_error" or is_wide
    # Where all the trials have failed, there is nothing to take a logarithm of.
    heights = (np.asarray(line.get_ydata()) for ax in axes for line in ax.lines)
    log = log and any((height > 0).any() for height in heights)
    for ax in axes:
        ax.set_ylabel(LABELS[metric])
        if log:
            ax.set_yscale("log", nonpositive="mask")
    if log and metric != "squared_error" and len(ends):
        axes[0].set_ylim(bottom=max(float(axes[0].get_ylim()[0]), float(abs(ends).min()) / 100))


def regret(
    result: Result,
    path: PathLike | None = None,
    *,
    metric: str = "regret",
    bounds: Mapping[str, ArrayLike] | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot each learner's mean against ln n, with its 95% band and the guide (d/2) ln n.

    A sweep of one axis gives a family of curves, with a panel for each learner. There is no guide
    for a sweep over d, or for a bandit, whose regret is no log loss.

    Args:
        result: A study, or a sweep of which `result.sel` has left at most one axis.
        path: Where to save it.
        metric: "regret", "expected_regret" or "squared_error".
        bounds: Curves to overlay, by name: one value for each of `result.steps`.
        log: Whether the vertical axis is logarithmic too. By default it is for the squared
            error, and where the curves end more than a factor of 30 apart.
        ax: Axes to draw in, instead of a new figure.
    """
    if len(result.axes) > 1:
        raise ValueError(
            f"curves can show one of the axes {list(result.axes)}: pick values of the others with "
            "result.sel, or use final_regret or heat_map"
        )
    steps, dim = result.steps, result.settings["dim"]

    def curves_of(name: str) -> list[_Curve]:
        found = result.estimate(name, metric)
        values = map(np.atleast_2d, (found.mean, found.low, found.high))
        flags = map(np.ravel, (result.failed[name], found.skewed[..., -1]))
        return [*map(_Curve, *values, *flags)]

    def draw(ax: Axes, curve: _Curve, colour: Any, learner: int, label: str) -> None:
        dashes, marker = _DASHES[learner % len(_DASHES)], "o" if len(steps) == 1 else None
        ax.plot(steps, curve.mean, dashes, color=colour, marker=marker, label=label)
        _band(ax, steps, curve, colour)

    curves = {name: curves_of(name) for name in names_with(result, metric)}
    axes = _chart(result, curves, family := next(iter(result.axes), None), ax, draw)
    is_bandit = result.settings["comparator"] == BEST_ARM
    for ax in axes:
        if metric != "squared_error" and not is_bandit and not np.ndim(dim):
            ax.plot(
                steps, dim / 2 * np.log(steps), ":", color="0.3", label=f"(d/2) ln n, d = {dim}"
            )
        for index, (name, values) in enumerate((bounds or {}).items()):
            dashes = _DASHES[index % len(_DASHES)]
            ax.plot(steps, np.broadcast_to(values, steps.shape), "k", ls=dashes, lw=1, label=name)
        ax.set(xscale="log", xlabel="Rounds" if is_bandit else "Steps, n")
        legend(ax, title=family)
    ends = [np.asarray(line.get_ydata())[-1] for ax in axes for line in ax.get_lines()]
    _vertical_axis(axes, metric, log, ends)
    return finish(axes[0].figure, path)


def _horizontal_axis(ax: Axes, name: str, values: list[Any], *, are_numbers: bool) -> None:
    ax.set_xlabel(name, parse_math=False)
    if not are_numbers:
        ax.set_xticks(range(len(values)), [*map(as_text, values)], parse_math=False)
        ax.set_xlim(-0.5, len(values) - 0.5)
        return
    least = min((value for value in values if value > 0), default=np.inf)
    if min(values) > 0 and max(values) > _FAR_APART * least:
        ax.set_xscale("log")
    elif min(values) == 0 and max(values) > _FAR_APART * least:  # As delays are.
        ax.set_xscale("symlog", linthresh=least)


def final_regret(
    result: Result,
    path: PathLike | None = None,
    *,
    axis: str | None = None,
    metric: str = "regret",
    log: bool | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot each learner's mean at the last checkpoint against a sweep's axis, with its 95% band.

    A second axis gives a family of curves, with a panel for each learner.

    Args:
        result: A sweep of one or two axes.
        path: Where to save it.
        axis: The horizontal one; by default the first. Values that are not numbers get error bars.
        metric: As for `regret`.
        log: As for `regret`.
        ax: As for `regret`.
    """
    check_one_or_two_axes(result, "final_regret")
    names = list(result.axes)
    axis = checks.choice("axis", names[0] if axis is None else axis, names)
    place, values = names.index(axis), result.axes[axis]
    are_numbers = all(type(value) in (int, float) and np.isfinite(value) for value in values)
    order = np.argsort(values) if are_numbers else np.arange(len(values))
    x = np.array(values)[order] if are_numbers else order

    def along(array: np.ndarray) -> np.ndarray:
        return np.atleast_2d(np.moveaxis(array, place, -1))[:, order]

    def curves_of(name: str) -> list[_Curve]:
        found = result.estimate(name, metric)
        *ends, skewed = (
            along(a[..., -1]) for a in (found.mean, found.low, found.high, found.skewed)
        )
        return [*map(_Curve, *ends, map(sum, along(result.failed[name])), map(any, skewed))]

    def draw(ax: Axes, curve: _Curve, colour: Any, learner: int, label: str) -> None:
        dashes = _DASHES[learner % len(_DASHES)] if are_numbers else "none"
        marker = _MARKERS[learner % len(_MARKERS)]
        ax.plot(x, curve.mean, ls=dashes, color=colour, marker=marker, markersize=4, label=label)
        if are_numbers and len(x) > 1:
            _band(ax, x, curve, colour)
        else:
            ax.vlines(x, curve.low, curve.high, color=colour)

    curves = {name: curves_of(name) for name in names_with(result, metric)}
    family = names[1 - place] if len(names) == 2 else None
    axes = _chart(result, curves, family, ax, draw)
    for ax in axes:
        _horizontal_axis(ax, axis, values, are_numbers=are_numbers)
        legend(ax, title=family)
    _vertical_axis(
        axes, metric, log, [curve.mean for of_learner in curves.values() for curve in of_learner]
    )
    return finish(axes[0].figure, path)
