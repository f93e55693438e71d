"""A sweep's cells as a heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ekf_jax.drivers.study.grid import as_text
from ekf_jax.drivers.study.result import Result
from ekf_jax.plots.shown import Curve, Shown
from ekf_jax.plots.style import add_title, finish, literal, panels
from ekf_jax.storage.atomic import PathLike

_MARKS = {"*": "Some trials failed, and are left out.", "†": "A few trials dominate the mean."}


def _is_dark(colour: Any) -> bool:
    *channels, opacity = np.ravel(colour)
    return bool(opacity and np.dot(channels, (0.299, 0.587, 0.114)) < 0.5)


def heat_map(
    result: Result,
    path: PathLike | None = None,
    *,
    metric: str = "regret",
    learners: str | Sequence[str] | None = None,
    statistic: str = "mean",
    title: str | bool = True,
) -> Figure:
    """The mean at the last checkpoint, with a panel for each learner over the axes that it takes.

    Those may be up to two. Cells are marked where some trials failed, and where a few trials
    dominate the mean. The arguments are those of `regret`.
    """
    shown = Shown(result, metric, learners, statistic)
    most = max(len(shown.axes_of(name)) for name in shown.names)
    if most > 2 or not result.axes:
        raise ValueError(f"a heat map needs one or two axes, not {most}: use result.sel")
    last = {
        name: Curve(*(np.atleast_2d(a[..., -1]) for a in shown.curve_of(name)))
        for name in shown.names
    }
    values = np.concatenate([cells.centre[np.isfinite(cells.centre)] for cells in last.values()])
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    scale = {"norm": LogNorm(low, high)} if 0 < 10 * low < high else {"vmin": low, "vmax": high}
    rows, columns = np.max([cells.centre.shape for cells in last.values()], 0)
    figure, axes = panels(len(last), (max(4.5, 0.65 * columns + 1.8), max(2.4, 0.45 * rows + 1.6)))
    used: set[str] = set()
    for ax, (name, cells) in zip(axes, last.items(), strict=True):
        image = ax.imshow(cells.centre, origin="lower", aspect="auto", **scale)
        ax.grid(False)
        ax.set(xticks=[], yticks=[])
        ax.set_title(literal(name), parse_math=False)
        for axis, label in zip((ax.xaxis, ax.yaxis), reversed(shown.axes_of(name)), strict=False):
            texts = [literal(as_text(value)) for value in result.axes[label]]
            axis.set_ticks(range(len(texts)), texts, parse_math=False)
            axis.set_label_text(literal(label), parse_math=False)
        flags = {"*": cells.failed, "†": cells.is_skewed}
        for (i, j), value in np.ndenumerate(cells.centre):
            marks = "".join(mark for mark, flag in flags.items() if flag[i, j])
            used.update(marks)
            text = (f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}") + marks
            is_dark = np.isfinite(value) and _is_dark(image.to_rgba(np.array([value])))
            colour = "white" if is_dark else "black"
            ax.text(j, i, literal(text), ha="center", va="center", fontsize="small", color=colour)
    bar = figure.colorbar(image, ax=axes)
    bar.set_label(literal(f"{statistic.capitalize()} {shown.noun}"), parse_math=False)
    if title:
        add_title(axes, result.title if title is True else title, above_all=True)
    if used:
        notes = (f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in used)
        figure.supxlabel(literal("\n".join(notes)), fontsize="small")
    return finish(figure, path)
