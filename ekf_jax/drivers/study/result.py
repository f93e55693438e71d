"""The result of a study or a sweep, and its statistics."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ekf_jax.numerics import checks
from ekf_jax.numerics.pytree import node, static
from ekf_jax.storage import archive
from ekf_jax.storage.atomic import PathLike

METRICS = ("regret", "expected_regret", "squared_error")
_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


def _quietly(statistic: Any, values: np.ndarray, *arguments: Any, **options: Any) -> np.ndarray:
    """A statistic over the trials that did not fail; NaN if there are too few."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return statistic(values, *arguments, axis=-2, **options)


@node
class Result:
    """Curves for each learner, by name. Arrays have shape (*axes, trials, checkpoints).

    A failed trial is NaN from the checkpoint of its failure on. Statistics leave it out there,
    and `failed`, the table and the summary say how many were left out.

    Attributes:
        steps: The checkpoints.
        regret: The total loss minus the comparator's.
        expected_regret: The sum of E_t[excess loss]. Empty unless the law and θ* are known.
        squared_error: |θ - θ*|² after that many updates. Empty unless θ* is known.
        ok: False where the arithmetic broke down, or the fit in hindsight did not converge.
        converged: Whether the fit in hindsight converged. Empty if the comparator is θ*.
        diagnostics: For each learner, what `ej.diagnostics` describes.
        axes: The name and the values of each axis of a sweep.
        settings: The learners, the stream, the seed, the sizes and the libraries' versions.
    """

    steps: np.ndarray
    regret: dict[str, np.ndarray]
    expected_regret: dict[str, np.ndarray]
    squared_error: dict[str, np.ndarray]
    ok: dict[str, np.ndarray]
    converged: dict[str, np.ndarray]
    diagnostics: dict[str, dict[str, np.ndarray]]
    axes: dict[str, list[Any]] = static()
    settings: dict[str, Any] = static()

    def values(self, name: str, metric: str = "regret") -> np.ndarray:
        """One learner's array of one metric, in float64."""
        curves = getattr(self, checks.choice("metric", metric, METRICS))
        if checks.choice("the learner", name, self.regret) not in curves:
            raise ValueError(f"this study has no {metric} for {name!r}: that needs a known θ*")
        return np.asarray(curves[name], float)

    def mean(self, name: str, metric: str = "regret") -> np.ndarray:
        """The mean over the trials, at each checkpoint."""
        return _quietly(np.nanmean, self.values(name, metric))

    def band(
        self, name: str, metric: str = "regret", level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Student's confidence interval for the mean, at each checkpoint: (low, high)."""
        from scipy.special import stdtrit

        values, mean = self.values(name, metric), self.mean(name, metric)
        count = np.maximum((~np.isnan(values)).sum(-2), 1)
        factor = stdtrit(count - 1, (1 + checks.within("level", level, "(0, 1)")) / 2)
        half = factor * _quietly(np.nanstd, values, ddof=1) / np.sqrt(count)
        return mean - half, mean + half

    def quantile(self, name: str, q: Any, metric: str = "regret") -> np.ndarray:
        """Quantiles over the trials, at each checkpoint."""
        return _quietly(np.nanquantile, self.values(name, metric), q)

    def slope(self, name: str, metric: str = "regret", start: int | None = None) -> np.ndarray:
        """The least-squares slope of the mean against ln n. It is d/2 for an efficient learner.

        It uses the checkpoints from `start` on: by default the last decade, or the last two.
        """
        start = min(self.steps[-1] / 10, self.steps[-2:][0]) if start is None else start
        used = self.steps >= start
        x, mean = np.log(self.steps[used]), self.mean(name, metric)[..., used]
        if len(x) < 2:
            return np.full(mean.shape[:-1], np.nan)[()]
        return mean @ (x - x.mean()) / (len(x) * x.var())

    @property
    def failed(self) -> dict[str, np.ndarray]:
        """For each learner, the number of trials that failed at any checkpoint."""
        return {name: (~ok.all(-1)).sum(-1) for name, ok in self.ok.items()}

    def sel(self, **values: Any) -> "Result":
        """The part of a sweep at some values of its axes, such as `sel(prior_variance=1.0)`."""
        for axis, value in values.items():
            if (
                np.asarray(value).tolist()
                not in self.axes[checks.choice("the axis", axis, self.axes)]
            ):
                raise ValueError(f"{axis} has the values {self.axes[axis]}; got {value!r}")
        index = tuple(
            grid.index(np.asarray(values[axis]).tolist()) if axis in values else slice(None)
            for axis, grid in self.axes.items()
        )

        def cut(part: Any) -> Any:
            return {k: cut(v) for k, v in part.items()} if isinstance(part, dict) else part[index]

        curves = {
            field: cut(getattr(self, field))
            for field in (*METRICS, "ok", "converged", "diagnostics")
        }
        return dataclasses.replace(
            self, axes={a: v for a, v in self.axes.items() if a not in values}, **curves
        )

    def _cells(self) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
        for index in np.ndindex(*map(len, self.axes.values())):
            yield (
                index,
                {axis: grid[i] for (axis, grid), i in zip(self.axes.items(), index, strict=True)},
            )

    def table(self) -> list[dict[str, Any]]:
        """One row for each learner, metric, cell and checkpoint. `pandas.DataFrame` takes it."""
        rows = []
        for name, metric in ((n, m) for n in self.regret for m in METRICS if n in getattr(self, m)):
            low, high = self.band(name, metric)
            columns = {"mean": self.mean(name, metric), "low": low, "high": high}
            columns |= dict(
                zip(_QUANTILES, self.quantile(name, [*_QUANTILES.values()], metric), strict=True)
            )
            columns |= {"trials": self.ok[name].sum(-2), "failed": (~self.ok[name]).sum(-2)}
            for index, cell in self._cells():
                for i, step in enumerate(self.steps.tolist()):
                    numbers = {column: a[index][i].item() for column, a in columns.items()}
                    rows.append(
                        {"learner": name, "metric": metric, **cell, "step": step, **numbers}
                    )
        return rows

    def summary(self) -> list[dict[str, str]]:
        """The last checkpoint as text, one row for each learner and cell. ± is the 95% band."""

        def text(name: str, metric: str, index: tuple[int, ...]) -> str:
            if name not in getattr(self, metric):
                return ""
            mean, high = self.mean(name, metric)[index][-1], self.band(name, metric)[1][index][-1]
            return f"{mean:.4g} ± {high - mean:.2g}" if np.isfinite(high) else f"{mean:.4g}"

        return [
            {
                "learner": name,
                **{axis: f"{v:g}" if isinstance(v, float) else str(v) for axis, v in cell.items()},
                **{m.replace("_", " "): text(name, m, index) for m in METRICS if getattr(self, m)},
                "slope": f"{self.slope(name)[index]:.3g}",
                "failed": str(self.failed[name][index]),
            }
            for name in self.regret
            for index, cell in self._cells()
        ]

    @property
    def title(self) -> str:
        trials, dim, comparator = (self.settings[key] for key in ("trials", "dim", "comparator"))
        return f"{trials:,} trials of {self.steps[-1]:,} steps, d = {dim}, against {comparator}"

    def __repr__(self) -> str:
        if not isinstance(jax.tree.leaves(self.regret)[0], np.ndarray):
            return f"Result({self.regret})"
        rows = self.summary()
        lines = [list(rows[0]), *(list(row.values()) for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join([self.title, *table])

    def save(self, path: PathLike) -> None:
        """Write it atomically; `ej.load` reads it."""
        archive.save(path, self)
