"""A sweep's cells as a heat map."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ekf_jax.drivers.study.grid import as_text
from ekf_jax.drivers.study.result import Result
from ekf_jax.plots.style import LABELS, check_one_or_two_axes, finish, names_with, panels, wrapped
from ekf_jax.storage.atomic import PathLike

_MARKS = {
    "*": "Some trials failed, and are left out of the mean.",
    "†": "A few trials dominate the mean.",
}


def heat_map(result: Result, path: PathLike | None = None, *, metric: str = "regret") -> Figure:
    """The mean at the last checkpoint over a sweep's one or two axes, a panel for each learner.

    Cells are marked where some trials failed, and where a few trials dominate the mean.
    """
    check_one_or_two_axes(result, "a heat map")
    found = {name: result.estimate(name, metric) for name in names_with(result, metric)}
    means = {name: np.atleast_2d(estimate.mean[..., -1]) for name, estimate in found.items()}
    values = np.concatenate([mean[np.isfinite(mean)] for mean in means.values()])
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    scale = {"norm": LogNorm(low, high)} if 0 < 10 * low < high else {"vmin": low, "vmax": high}
    rows, columns = next(iter(means.values())).shape
    figure, axes = panels(len(means), (max(4.5, 0.65 * columns + 1.8), max(2.4, 0.45 * rows + 1.6)))
    used: set[str] = set()
    for ax, (name, mean) in zip(axes, means.items(), strict=True):
        image = ax.imshow(mean, origin="lower", aspect="auto", cmap="viridis", **scale)
        ax.grid(False)
        ax.set_yticks([])
        ax.set_title(name, parse_math=False)
        for axis, (label, grid) in zip(
            (ax.xaxis, ax.yaxis), reversed(result.axes.items()), strict=False
        ):
            axis.set_ticks(range(len(grid)), [*map(as_text, grid)], parse_math=False)
            axis.set_label_text(label, parse_math=False)
        flags = {"*": result.failed[name], "†": found[name].skewed[..., -1]}
        for (i, j), value in np.ndenumerate(mean):
            dark = np.isfinite(value) and np.asarray(image.norm(value)).item() < 0.6
            marks = "".join(mark for mark, flag in flags.items() if np.atleast_2d(flag)[i, j])
            used.update(marks)
            text = (f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}") + marks
            ax.text(
                j, i, text, ha="center", va="center", fontsize=8, color="white" if dark else "black"
            )
    figure.colorbar(image, ax=axes, label=f"Mean {LABELS[metric].lower()}")
    figure.suptitle(wrapped(result.title, figure.get_figwidth()), fontsize=9, parse_math=False)
    if used:
        notes = (f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in used)
        figure.supxlabel("\n".join(notes), fontsize=8)
    return finish(figure, path)
