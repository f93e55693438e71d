"""What a figure shows of a result: which learners, and which statistic of which metric."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ekf_jax.core import checks
from ekf_jax.drivers.study import statistics
from ekf_jax.drivers.study.repeats import axes_taken
from ekf_jax.drivers.study.result import Result
from ekf_jax.drivers.study.selection import compact_values, left_out

_NOUNS = {
    "regret": "regret",
    "expected_regret": "expected regret",
    "squared_error": "squared error of θ",
    "loss": "total loss",
}


class Curve(NamedTuple):
    """A statistic with its band. Each array has a learner's axes, and then one of checkpoints."""

    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray
    failed: np.ndarray  # The number of trials that are left out anywhere along the checkpoints.
    is_skewed: np.ndarray


@dataclasses.dataclass(frozen=True)
class Shown:
    """The arguments of the plots that say what to draw. `ej.plots.regret` describes them."""

    result: Result
    metric: str
    learners: str | Sequence[str] | None = None
    statistic: str = "mean"
    quantiles: Sequence[float] | None = None
    baseline: str | None = None

    def __post_init__(self) -> None:
        checks.choice("statistic", self.statistic, ("mean", "median"))
        q = self.quantiles
        if q is not None and (np.shape(q) != (2,) or not 0 <= q[0] < q[1] <= 1):
            raise ValueError(f"quantiles must be two, from 0 to 1, such as (0.1, 0.9); got {q!r}")

    @property
    def names(self) -> list[str]:
        """The learners asked for, or else those that have the metric.

        If none has it, it is all of them, so that asking for it says why.
        """
        known = list(self.result.regret)
        if self.learners is None:
            others = [name for name in known if name != self.baseline] or known
            return [n for n in others if self.metric in self.result.metrics_of(n)] or others
        if not (asked := [self.learners] if isinstance(self.learners, str) else self.learners):
            raise ValueError("learners must name at least one learner")
        return [checks.choice("a learner", name, known) for name in asked]

    def axes_of(self, name: str) -> list[str]:
        """The axes along which a learner's curve varies."""
        taken = {*axes_taken(self.result, name), *axes_taken(self.result, self.baseline or name)}
        return [axis for axis in self.result.axes if axis in taken]

    @property
    def _band_quantiles(self) -> Sequence[float] | None:
        return (
            (0.25, 0.75)
            if self.quantiles is None and self.statistic == "median"
            else self.quantiles
        )

    def curve_of(self, name: str) -> Curve:
        result, metric, taken = self.result, self.metric, self.axes_of(name)
        values, lost = compact_values(result, name, metric), left_out(result, name, [metric])
        if self.baseline is not None:
            values = values - compact_values(result, self.baseline, metric)
            lost = lost | left_out(result, self.baseline, [metric])
        index = tuple(slice(None) if axis in taken else 0 for axis in result.axes)
        values, lost = values[index], lost[index]
        found = statistics.estimate(values)
        band = found.low, found.high
        if self._band_quantiles is not None:
            band = tuple(statistics.over_trials("nanquantile", values, q=self._band_quantiles))
        failed = np.broadcast_to(statistics.failures(~lost)[..., None], found.mean.shape)
        is_skewed = found.skewed & (self.statistic == "mean")
        return Curve(getattr(found, self.statistic), *band, failed, is_skewed)

    @property
    def noun(self) -> str:
        return _NOUNS.get(self.metric, self.metric)

    @property
    def label(self) -> str:
        label = self.noun.capitalize() if self.metric in _NOUNS else self.noun
        return label if self.baseline is None else f"{label} less that of {self.baseline}"

    @property
    def caption(self) -> str:
        if (q := self._band_quantiles) is None:
            return "Means with 95% confidence bands"
        band = f"{100 * q[0]:g}% to {100 * q[1]:g}%"
        return f"{self.statistic.capitalize()}s, with bands from {band} of the trials"
