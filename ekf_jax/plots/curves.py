"""A metric with its band, against the steps or against an axis of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.drivers.study.grid import as_text
from ekf_jax.drivers.study.result import Result
from ekf_jax.drivers.study.summary import BEST_ARM
from ekf_jax.plots import chart
from ekf_jax.plots.chart import DASHES, FAR_APART, Panel, Series
from ekf_jax.plots.shown import Curve, Shown
from ekf_jax.plots.style import finish, literal, setting
from ekf_jax.storage.atomic import PathLike

_SCALES = ("log", "linear", "symlog")


def _series_over_steps(shown: Shown, name: str) -> Series:
    if len(axes := shown.axes_of(name)) > 1:
        raise ValueError(
            f"curves can show one of the axes {axes} of {name!r}: pick values of the others with "
            "result.sel or result.best, or use final_regret or heat_map"
        )
    arrays = map(np.atleast_2d, shown.curve_of(name))
    curves = [
        curve._replace(failed=curve.failed[-1], is_skewed=curve.is_skewed[-1])
        for curve in map(Curve, *arrays)
    ]
    return Series(name, curves, next(iter(axes), None))


def regret(
    result: Result,
    path: PathLike | None = None,
    *,
    metric: str = "regret",
    learners: str | Sequence[str] | None = None,
    statistic: str = "mean",
    quantiles: Sequence[float] | None = None,
    baseline: str | None = None,
    bounds: Mapping[str, ArrayLike] | None = None,
    guide: bool = True,
    log: bool | None = None,
    xscale: str = "log",
    title: str | bool = True,
    legend: bool | str = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot each learner's mean against ln n, with its 95% band and the guide (d/2) ln n.

    A learner that takes an axis of a sweep gives a family of curves, in a panel of its own. One
    that takes none is drawn in every panel.

    Args:
        result: A study, or a sweep in which each learner takes at most one axis.
        path: Where to save it.
        metric: "regret", "expected_regret", "squared_error", "loss", or one of your own.
        learners: The names of those to draw; by default all that have the metric.
        statistic: "mean", or "median" with a band between the quartiles.
        quantiles: Two, such as (0.1, 0.9), for a band that holds those trials instead.
        baseline: A learner whose metric is subtracted from the others', trial by trial.
        bounds: Curves to overlay, by name: one value for each of `result.steps`.
        guide: Whether to draw (d/2) ln n. Only a regret in the log loss, at one d, has it.
        log: Whether the vertical axis is logarithmic. By default it is for the squared error, and
            where the curves end more than a factor of 30 apart.
        xscale: "log" or "linear".
        title: Your own text, or False for none. By default it says what is drawn, with cautions.
        legend: False for none, or "below" for one under all the panels of the figure.
        ax: Axes to draw in, such as one of `ej.plots.panels`, instead of a new figure.
    """
    shown = Shown(result, metric, learners, statistic, quantiles, baseline)
    steps, dim = result.steps, result.settings["dim"]
    checks.choice("xscale", xscale, _SCALES)

    def draw(panel: Panel, _: Series, curve: Curve, line: dict[str, Any]) -> None:
        if len(steps) > 1:
            line["marker"] = None
        panel.ax.plot(steps, curve.centre, **line)
        chart.band(panel.ax, steps, curve, line["color"])

    all_series = [_series_over_steps(shown, name) for name in shown.names]
    panels = chart.chart(shown, all_series, ax, title, draw)
    is_bandit = result.settings["comparator"] == BEST_ARM
    is_a_regret = metric in ("regret", "expected_regret") and baseline is None and not is_bandit
    for own_ax, *_ in panels:
        if guide and is_a_regret and not np.ndim(dim):
            label = f"(d/2) ln n, d = {dim}"
            own_ax.plot(steps, dim / 2 * np.log(steps), ":", color="0.3", label=label)
        for index, (name, values) in enumerate((bounds or {}).items()):
            line: Any = {"color": rcParams["text.color"], "linestyle": DASHES[index % len(DASHES)]}
            line |= {"linewidth": rcParams["lines.linewidth"] * 2 / 3, "label": name}
            own_ax.plot(steps, np.broadcast_to(values, steps.shape), **line)
        own_ax.set(xscale=xscale, xlabel="Rounds" if is_bandit else "Steps, n")
    ends = [np.asarray(line.get_ydata())[-1] for panel in panels for line in panel.ax.get_lines()]
    chart.vertical_axis(panels, shown, log, ends)
    chart.add_legends(panels, legend)
    return finish(panels[0].ax.figure, path)


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) and np.isfinite(value) for value in values)


def _horizontal_axis(ax: Axes, name: str, values: list[Any], scale: str | None) -> None:
    ax.set_xlabel(literal(name), parse_math=False)
    if not _are_numbers(values):
        ax.set_xticks(range(len(values)), [literal(as_text(v)) for v in values], parse_math=False)
        ax.set_xlim(-0.5, len(values) - 0.5)
        return
    least = min((value for value in values if value > 0), default=np.inf)
    if scale is None and min(values) >= 0 and max(values) > FAR_APART * least:
        scale = "log" if min(values) else "symlog"  # Delays begin at 0.
    if scale is not None:
        ax.set_xscale(scale, **{"linthresh": min(least, 1e300)} if scale == "symlog" else {})


def _series_over_an_axis(shown: Shown, name: str, axis: str, *, may_differ: bool) -> Series:
    """A learner's last values along this axis; or along its own, or as levels, if it lacks it."""
    axes = shown.axes_of(name)
    along = axis if axis in axes else axes[0] if axes and may_differ else None
    if len(others := [other for other in axes if other != along]) > 1:
        raise ValueError(
            f"final_regret needs one or two axes, not {len(others) + 1}: use result.sel or "
            "result.best"
        )

    def last(a: np.ndarray) -> np.ndarray:
        a = a[..., -1:] if along is None else np.moveaxis(a[..., -1], axes.index(along), -1)
        return np.atleast_2d(a)

    curves = [*map(Curve, *map(last, shown.curve_of(name)))]
    return Series(name, curves, next(iter(others), None), along)


def final_regret(
    result: Result,
    path: PathLike | None = None,
    *,
    axis: str | None = None,
    metric: str = "regret",
    learners: str | Sequence[str] | None = None,
    statistic: str = "mean",
    quantiles: Sequence[float] | None = None,
    baseline: str | None = None,
    log: bool | None = None,
    xscale: str | None = None,
    title: str | bool = True,
    legend: bool | str = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot each learner's mean at the last checkpoint against a sweep's axis, with its 95% band.

    A learner that takes a second axis gives a family of curves, in a panel of its own. One that
    does not take the horizontal axis is a level line. The other arguments are those of `regret`.

    Args:
        result: A sweep in which each learner takes at most two axes.
        path: Where to save it.
        axis: The horizontal one. By default it is each learner's first, with a panel for each such
            axis. Values that are not numbers get error bars.
        xscale: By default "log" if the values lie more than a factor of 30 apart.
    """
    shown = Shown(result, metric, learners, statistic, quantiles, baseline)
    if not result.axes:
        raise ValueError("final_regret needs one or two axes, not 0: use ej.plots.regret")
    if xscale is not None:
        checks.choice("xscale", xscale, _SCALES)
    taken = {own for name in shown.names for own in shown.axes_of(name)} or set(result.axes)
    first = min(taken, key=list(result.axes).index)
    horizontal = checks.choice("axis", first if axis is None else axis, result.axes)

    def draw(panel: Panel, series: Series, curve: Curve, line: dict[str, Any]) -> None:
        if series.along is None:
            line["marker"] = None
            panel.ax.axhline(curve.centre[0], **line)
            if np.isfinite(ends := (curve.low[0], curve.high[0])).all():
                panel.ax.axhspan(*ends, color=line["color"], alpha=0.18, linewidth=0)
            return
        are_numbers = _are_numbers(values := result.axes[series.along])
        order = np.argsort(values) if are_numbers else np.arange(len(values))
        x, curve = (
            np.array(values)[order] if are_numbers else order,
            Curve(*(a[order] for a in curve)),
        )
        line = {"markersize": setting("lines.markersize", 4)} | line
        if not are_numbers:
            line["linestyle"] = "none"
        panel.ax.plot(x, curve.centre, **line)
        if are_numbers and len(x) > 1:
            chart.band(panel.ax, x, curve, line["color"])
        else:
            panel.ax.vlines(x, curve.low, curve.high, color=line["color"])

    may_differ = axis is None and ax is None
    all_series = [
        _series_over_an_axis(shown, n, horizontal, may_differ=may_differ) for n in shown.names
    ]
    panels = chart.chart(shown, all_series, ax, title, draw)
    for own_ax, along, _ in panels:
        _horizontal_axis(own_ax, along or horizontal, result.axes[along or horizontal], xscale)
    ends = np.concatenate([curve.centre for series in all_series for curve in series.curves])
    chart.vertical_axis(panels, shown, log, ends)
    chart.add_legends(panels, legend)
    return finish(panels[0].ax.figure, path)
