"""The result of a study or a sweep."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced, node, static
from ekf_jax.drivers.study import (
    export,
    grid,
    joining,
    padding,
    record,
    selection,
    statistics,
    summary,
    trial_numbers,
)
from ekf_jax.drivers.study.best import at_best_settings, chosen_at
from ekf_jax.drivers.study.latex_table import as_latex
from ekf_jax.drivers.study.metrics import BUILT_IN
from ekf_jax.drivers.study.repeats import compact, repeated
from ekf_jax.drivers.study.selection import compact_values
from ekf_jax.drivers.study.statistics import Estimate
from ekf_jax.storage import archive, names
from ekf_jax.storage.atomic import PathLike, replacing

_WHY_ABSENT = {
    "expected_regret": "that needs a known θ*, and a learner other than ej.bayes",
    "squared_error": "that needs a known θ*, and a learner other than ej.bayes, whose state has "
    "a theta like θ*",
    "loss": "a bandit has none, and nor have trials that release 0.3.0 or an earlier one began",
}


@node
class Result:
    """Curves for each learner, by name. Arrays have shape (*axes, trials, checkpoints).

    A failed trial is NaN from the checkpoint of its failure on. Statistics leave it out there,
    and `failed`, the table and the summary say how many were left out. Along an axis that a learner
    does not take, its arrays repeat; above 16 MiB they are then read-only views.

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
        loss: The total loss. Empty for a bandit.
        metrics: For each learner, your own metrics by their names.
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
    loss: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    metrics: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if "axes_taken" in self.settings:  # Its arrays may be given without their repeats.
            whole = selection.map_curves(lambda _, __, part: repeated(self.axes, part), self)
            vars(self).update(whole)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"loss": {}, "metrics": {}} | state)  # Pickles of 0.3.0 lack them.

    @property
    def trial_numbers(self) -> np.ndarray:
        """The number of each trial, as `ej.rows` takes it."""
        return trial_numbers.of(self.settings)

    def _curves_of(self, name: str) -> dict[str, np.ndarray]:
        checks.choice("the learner", name, self.regret)
        curves = {m: getattr(self, m)[name] for m in BUILT_IN if name in getattr(self, m)}
        return curves | self.metrics.get(name, {})

    def metrics_of(self, name: str) -> list[str]:
        """The names of the metrics that a learner has, which `metric=` takes."""
        return list(self._curves_of(name))

    def values(self, name: str, metric: str = "regret") -> np.ndarray:
        """The array of one learner's metric, in float64 unless it is traced."""
        checks.choice("metric", metric, [*BUILT_IN, *self.settings.get("metrics", ())])
        if metric not in (curves := self._curves_of(name)):
            cause = _WHY_ABSENT.get(metric, "it was not given that metric, or has no rows to sum")
            raise ValueError(f"this study has no {metric} for {name!r}: {cause}")
        if is_traced(curves[metric]):
            return curves[metric]
        return repeated(self.axes, np.asarray(compact(self, name, curves[metric]), float))

    def mean(self, name: str, metric: str = "regret") -> np.ndarray:
        """The mean over the trials, at each checkpoint."""
        return repeated(
            self.axes, statistics.over_trials("nanmean", compact_values(self, name, metric))
        )

    def estimate(self, name: str, metric: str = "regret", level: float = 0.95) -> Estimate:
        """The mean with its confidence interval, the median, and whether the interval holds."""
        return repeated(self.axes, statistics.estimate(compact_values(self, name, metric), level))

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
        gaps = compact_values(self, name, metric) - compact_values(self, other, metric)
        return repeated(self.axes, statistics.estimate(gaps, level))

    def quantile(self, name: str, q: Any, metric: str = "regret") -> np.ndarray:
        """Quantiles over the trials, at each checkpoint."""
        found = statistics.over_trials("nanquantile", compact_values(self, name, metric), q=q)
        return repeated(self.axes, found, np.ndim(q))

    def slope(self, name: str, metric: str = "regret", start: int | None = None) -> np.ndarray:
        """The least-squares slope of the mean against ln n. It is d/2 for an efficient learner.

        It uses the checkpoints from `start` on: by default the last decade, or the last two.
        """
        return statistics.slope(self.mean(name, metric), self.steps, start)

    def slope_band(
        self, name: str, metric: str = "regret", start: int | None = None, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Student's confidence interval for `slope`, from each trial's own slope: (low, high)."""
        values = compact_values(self, name, metric)
        slope, half = statistics.slope_and_margin(values, self.steps, start, level)
        return repeated(self.axes, (slope - half, slope + half))

    @property
    def failed(self) -> dict[str, np.ndarray]:
        """The number of each learner's trials that failed at any checkpoint."""
        return {
            name: repeated(self.axes, statistics.failures(compact(self, name, ok)))
            for name, ok in self.ok.items()
        }

    def sel(self, **values: Any) -> "Result":
        """The part of a sweep at some values of its axes, such as `sel(prior_variance=1.0)`."""
        return selection.selected(self, values)

    def best(
        self,
        metric: str = "regret",
        *,
        on: "Result | int | None" = None,
        over: str | Sequence[str] | None = None,
        largest: bool = False,
    ) -> "Result":
        """Each learner of a sweep at its own best settings, which `chosen` and the tables name.

        The best has the fewest failed trials, and then the least mean at the last checkpoint. The
        axes of the stream and of the comparator remain, and each of their cells has its own best.

        To pick on the very trials that are reported flatters a learner, the more so the more
        settings it has. The title then says so. Pass `on=` for a fair comparison.

        Args:
            metric: The one to go by.
            on: The trials to pick on: the same sweep with another key or other trials; or a number
                of this one's first trials, which are then left out of the result.
            over: The axes to pick along; by default all that only learners take.
            largest: Whether more of the metric is better.
        """
        return at_best_settings(self, metric, on, over, largest)

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that `best` picked for each learner, as a dict from axes to values.

        If axes remain, such dicts are nested in lists, by the places on those axes.
        """

        def nested(name: str, *index: int) -> Any:
            if len(index) == len(self.axes):
                return chosen_at(self, name, index)
            count = len(list(self.axes.values())[len(index)])
            return [nested(name, *index, i) for i in range(count)]

        return {name: nested(name) for name in self.regret}

    def join(self, *others: "Result") -> "Result":
        """Join studies into one that has all their trials, and all their learners.

        Parts with the same learners need trials of their own, by `first_trial=`, and otherwise the
        same settings. Other learners need the same trials of the same stream, with the same steps
        and comparator. They may have other metrics, and be swept over other axes or none.
        """
        if not all(isinstance(other, Result) for other in others):
            raise TypeError("join takes results, as in first.join(second, third)")
        return joining.joined((self, *others))

    def table(self, metrics: str | Sequence[str] | None = None) -> list[dict[str, Any]]:
        """The statistics as rows: one for each learner, metric, cell and checkpoint.

        `pandas.DataFrame` takes them. An axis that a learner does not take is None in its rows.
        The `metrics` are by default all but the total loss.
        """
        return summary.table(self, summary.listed(self, metrics))

    def summary(self) -> list[dict[str, str]]:
        """The last checkpoint as text, one row for each learner and cell. ± is the 95% band.

        If a few trials dominate some mean regret, a column "outlier" names the farthest.
        """
        return summary.last_checkpoint(self)

    def to_latex(
        self, path: PathLike | None = None, *, metrics: str | Sequence[str] | None = None
    ) -> str:
        """The means at the last checkpoint, with their 95% bands, as a `tabular` for `booktabs`.

        Names are escaped, so they print as they are. Comments above it say what a caption needs.

        Args:
            path: A file to write it to as well.
            metrics: The columns; by default the regret and your own metrics.
        """
        text = as_latex(self, summary.listed(self, metrics, BUILT_IN[1:]))
        if path is not None:
            with replacing(path) as temporary:
                temporary.write_text(text, encoding="utf-8")
        return text

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each learner, cell, trial and checkpoint. It needs pandas.

        The columns are `learner`, the axes, `trial` and `step`, and then the metrics, `ok`, the
        diagnostics, and each entry of the record. What a learner lacks is NaN. As in the arrays,
        its trials repeat along an axis that it does not take.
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
            flags = (field for field in ("ok", "converged") if name in getattr(self, field))
            found = self._curves_of(name) | {field: getattr(self, field)[name] for field in flags}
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
        saved = dataclasses.replace(self, recorded=recorded)
        vars(saved).update(selection.compact_curves(saved))
        archive.save(path, saved)
