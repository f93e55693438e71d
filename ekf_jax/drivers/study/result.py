"""The result of a study or a sweep."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced, node, static
from ekf_jax.drivers.study import export, grid, joining, padding, record, statistics, summary
from ekf_jax.drivers.study.statistics import Estimate
from ekf_jax.drivers.study.summary import METRICS
from ekf_jax.storage import archive, names
from ekf_jax.storage.atomic import PathLike

# The fields that hold arrays for each learner.
CURVES = (*METRICS, "ok", "converged", "diagnostics", "recorded")


def settings_of_cells(cells: list[dict[str, Any]]) -> dict[str, Any]:
    """Sum up the cells' dimensions, comparators and recorded shapes.

    Each cell's are kept if they differ.
    """
    dims, comparators = (sorted({cell[key] for cell in cells}) for key in ("dim", "comparator"))
    settings = {"dim": dims[0] if len(dims) == 1 else dims, "comparator": " or ".join(comparators)}
    return settings if all(cell == cells[0] for cell in cells) else settings | {"cells": cells}


@node
class Result:
    """Curves for each learner, by name. Arrays have shape (*axes, trials, checkpoints).

    A failed trial is NaN from the checkpoint of its failure on. Statistics leave it out there,
    and `failed`, the table and the summary say how many were left out.

    Attributes:
        steps: The checkpoints.
        regret: The total loss minus the comparator's. For a bandit, the expected reward lost.
        expected_regret: The sum of E_t[excess loss]. Empty unless the law and θ* are known.
            For a bandit, it is `regret`.
        squared_error: |θ - θ*|² after that many updates. Empty unless θ* is known.
        ok: False where the arithmetic broke down, the fit in hindsight did not converge, or the
            integral of `ej.bayes` cannot be trusted.
        converged: Whether the fit in hindsight converged. Empty if the comparator is θ*.
        diagnostics: For each learner, what `ej.diagnostics` or `ej.bayes` describes.
        axes: The name and the values of each axis of a sweep.
        settings: The learners, the stream, the seed, the sizes and the libraries' versions.
        recorded: What `record=` gave, with arrays of shape (*axes, trials, checkpoints, ...). It
            is kept for failed trials too.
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
    recorded: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def trial_numbers(self) -> np.ndarray:
        """The number of each trial, as `ej.rows` takes it."""
        return joining.trial_numbers(self.settings)

    def values(self, name: str, metric: str = "regret") -> np.ndarray:
        """The array of one learner's metric, in float64 unless it is traced."""
        curves = getattr(self, checks.choice("metric", metric, METRICS))
        if checks.choice("the learner", name, self.regret) not in curves:
            raise ValueError(
                f"this study has no {metric} for {name!r}: that needs a known θ*, and a learner "
                "other than ej.bayes. For the squared error, its state needs a theta like θ*"
            )
        return curves[name] if is_traced(curves[name]) else np.asarray(curves[name], float)

    def mean(self, name: str, metric: str = "regret") -> np.ndarray:
        """The mean over the trials, at each checkpoint."""
        return statistics.over_trials("nanmean", self.values(name, metric))

    def estimate(self, name: str, metric: str = "regret", level: float = 0.95) -> Estimate:
        """The mean with its confidence interval, the median, and whether the interval holds."""
        return statistics.estimate(self.values(name, metric), level)

    def band(
        self, name: str, metric: str = "regret", level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Student's confidence interval for the mean, at each checkpoint: (low, high).

        It may be too narrow where `estimate(name).skewed` is True.
        """
        found = self.estimate(name, metric, level)
        return found.low, found.high

    def difference(
        self, name: str, other: str, metric: str = "regret", level: float = 0.95
    ) -> Estimate:
        """Estimate one learner's metric less another's, over the trials in which neither failed.

        Both saw the same rows, so the luck of the rows cancels, and the interval is narrower than
        their own bands suggest.
        """
        return statistics.estimate(self.values(name, metric) - self.values(other, metric), level)

    def quantile(self, name: str, q: Any, metric: str = "regret") -> np.ndarray:
        """Quantiles over the trials, at each checkpoint."""
        return statistics.over_trials("nanquantile", self.values(name, metric), q=q)

    def slope(self, name: str, metric: str = "regret", start: int | None = None) -> np.ndarray:
        """The least-squares slope of the mean against ln n. It is d/2 for an efficient learner.

        It uses the checkpoints from `start` on: by default the last decade, or the last two.
        """
        return statistics.slope(self.mean(name, metric), self.steps, start)

    def slope_band(
        self, name: str, metric: str = "regret", start: int | None = None, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Student's confidence interval for `slope`, from each trial's own slope: (low, high)."""
        values = self.values(name, metric)
        slope, half = statistics.slope_and_margin(values, self.steps, start, level)
        return slope - half, slope + half

    @property
    def failed(self) -> dict[str, np.ndarray]:
        """The number of each learner's trials that failed at any checkpoint."""
        return {name: statistics.failures(ok) for name, ok in self.ok.items()}

    def sel(self, **values: Any) -> "Result":
        """The part of a sweep at some values of its axes, such as `sel(prior_variance=1.0)`."""
        places = {}
        for axis, value in values.items():
            if grid.plain(value) not in self.axes[checks.choice("the axis", axis, self.axes)]:
                raise ValueError(f"{axis} has the values {self.axes[axis]}; got {value!r}")
            places[axis] = self.axes[axis].index(grid.plain(value))
        index = tuple(places.get(axis, slice(None)) for axis in self.axes)
        axes = {axis: options for axis, options in self.axes.items() if axis not in places}
        chosen = {axis: grid.as_text(self.axes[axis][i]) for axis, i in places.items()}
        settings = self.settings | {"selected": self.settings.get("selected", {}) | chosen}
        curves = self._curves(lambda _, part: jax.tree.map(lambda a: a[index], part))
        if (cells := settings.pop("cells", None)) is not None:
            numbers = np.arange(len(cells)).reshape([*map(len, self.axes.values())])[index]
            cells = [cells[number] for number in np.ravel(numbers)]
            settings |= settings_of_cells(cells)
            for name, tree in curves["recorded"].items():
                shapes = [cell["recorded"][name] for cell in cells]
                curves["recorded"][name] = record.unpadded(tree, len(axes) + 2, shapes)
        return dataclasses.replace(self, axes=axes, settings=settings, **curves)

    def join(self, *others: "Result") -> "Result":
        """Join studies into one that has all their trials, in the order of their numbers.

        Each must have its own trials, by `first_trial=`, and otherwise the same settings.
        """
        parts = (self, *others)
        if not all(isinstance(other, Result) for other in others):
            raise TypeError("join takes results, as in first.join(second, third)")
        settings, order = joining.joined([part.settings for part in parts])
        parts = tuple(_with_all_diagnostics(part, parts) for part in parts)

        def whole(place: tuple[str, str], tree: Any) -> Any:
            # By label, since a record that has been saved has dicts in place of users' classes.
            by_label = [record.labelled(getattr(part, place[0])[place[1]]) for part in parts]
            axis = len(self.axes)
            arrays = {
                label: np.concatenate([a[label] for a in by_label], axis).take(order, axis)
                for label in by_label[0]
            }
            return record.relabelled(tree, arrays)

        return dataclasses.replace(self, settings=settings, **parts[0]._curves(whole))

    def _curves(self, change: Callable[[tuple[str, str], Any], Any]) -> dict[str, Any]:
        """The fields of `CURVES`, with `change((field, name), part)` for each learner's part."""
        return {
            field: {
                name: change((field, name), part) for name, part in getattr(self, field).items()
            }
            for field in CURVES
        }

    def table(self) -> list[dict[str, Any]]:
        """The statistics as rows: one for each learner, metric, cell and checkpoint.

        `pandas.DataFrame` takes them.
        """
        return summary.table(self)

    def summary(self) -> list[dict[str, str]]:
        """The last checkpoint as text, one row for each learner and cell. ± is the 95% band.

        If a few trials dominate some mean regret, a column "outlier" names the farthest.
        """
        return summary.last_checkpoint(self)

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each learner, cell, trial and checkpoint. It needs pandas.

        The columns are `learner`, the axes, `trial` and `step`, and then the metrics, `ok`, the
        diagnostics, and each entry of the record. What a learner lacks is NaN.
        """
        return export.to_pandas(*self._by_name())

    def to_xarray(self) -> Any:
        """Every trial as a `Dataset`, over `learner`, the axes, `trial` and `step`.

        Needs xarray.
        """
        return export.to_xarray(*self._by_name(), self.settings)

    def _by_name(self) -> tuple[grid.Axes, dict[str, np.ndarray]]:
        """The coordinates, and each variable with a first axis of learners."""

        def variables(name: str) -> dict[str, np.ndarray]:
            fields = (f for f in (*METRICS, "ok", "converged") if name in getattr(self, f))
            found = {field: getattr(self, field)[name] for field in fields}
            found |= self.diagnostics.get(name, {}) | record.labelled(self.recorded.get(name))
            return {key: np.asarray(a)[None] for key, a in found.items()}

        if "trial" in self.axes:
            raise ValueError("the axis 'trial' has the name of the trials' own: rename it")
        last = {"trial": self.trial_numbers.tolist(), "step": self.steps.tolist()}
        arrays = padding.concatenated([*map(variables, self.regret)])
        return {"learner": list(self.regret)} | self.axes | last, arrays

    @property
    def title(self) -> str:
        return summary.title(self)

    @property
    def _has_numbers(self) -> bool:
        """Whether the arrays are known. Inside the caller's transformations they may be tracers."""
        return isinstance(jax.tree.leaves(self.regret)[0], np.ndarray)

    def __repr__(self) -> str:
        return summary.as_text(self) if self._has_numbers else f"Result({self.regret})"

    def _repr_html_(self) -> str | None:
        """The summary as a table, which notebooks show."""
        return summary.as_html(self) if self._has_numbers else None

    def save(self, path: PathLike) -> None:
        """Write the result atomically, for `ej.load`.

        Your own classes in the record become dicts.
        """
        recorded = {name: names.with_plain_containers(tree) for name, tree in self.recorded.items()}
        archive.save(path, dataclasses.replace(self, recorded=recorded))


def _with_all_diagnostics(result: Result, parts: tuple[Result, ...]) -> Result:
    """The result with NaN for the diagnostics that only other parts of its study have.

    Up to release 0.3.0, a filter inside a wrapper had no m1 and m2.
    """
    diagnostics = {
        name: {
            key: np.nan * result.regret[name] for part in parts for key in part.diagnostics[name]
        }
        | found
        for name, found in result.diagnostics.items()
    }
    return dataclasses.replace(result, diagnostics=diagnostics)
