"""Statistics over the trials, which lie along the last axis but one. NaN stands for a failure."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ekf_jax.numerics import checks

# Student's band falls short as skewness/√trials grows: beyond this, it is flagged. The limits come
# from simulated regrets, and docs/studies.md has their rates of misses and of false alarms.
_SKEW_PER_ROOT_TRIAL = 0.25
# A few trials show this much skewness by chance.
_CHANCE_SKEW = 1.2


def over_trials(statistic: Callable[..., Any], values: np.ndarray, **options: Any) -> np.ndarray:
    """One of NumPy's that leave out NaN. It is NaN if too few trials remain."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return statistic(values, axis=-2, **options)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A mean over the trials that did not fail. Arrays have shape (*axes, checkpoints).

    Attributes:
        mean: The mean.
        low: The lower end of Student's confidence interval for it.
        high: The upper end.
        median: The median.
        skewed: True where a few trials dominate the mean, so that the interval may be too narrow.
    """

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    median: np.ndarray
    skewed: np.ndarray


def estimate(values: np.ndarray, level: float = 0.95) -> Estimate:
    from scipy.special import stdtrit

    mean, spread = over_trials(np.nanmean, values), over_trials(np.nanstd, values, ddof=1)
    count = np.maximum((~np.isnan(values)).sum(-2), 1)
    factor = stdtrit(count - 1, (1 + checks.within("level", level, "(0, 1)")) / 2)
    half = factor * spread / np.sqrt(count)
    with np.errstate(all="ignore"):
        standard = (values - mean[..., None, :]) / over_trials(np.nanstd, values)[..., None, :]
    skewness = over_trials(np.nanmean, standard**3)
    limit = np.maximum(_SKEW_PER_ROOT_TRIAL * np.sqrt(count), _CHANCE_SKEW)
    # Trials that differ only by rounding have a skewness too.
    skewed = (abs(skewness) > limit) & (spread > 1e-5 * abs(mean))
    return Estimate(mean, mean - half, mean + half, over_trials(np.nanmedian, values), skewed)


def slope(curves: np.ndarray, steps: np.ndarray, start: int | None) -> np.ndarray:
    """Against ln n, by least squares, over the checkpoints that `Result.slope` describes."""
    used = steps >= (min(steps[-1] / 10, steps[-2:][0]) if start is None else start)
    if len(x := np.log(steps[used])) < 2:
        return np.full(curves.shape[:-1], np.nan)[()]
    return curves[..., used] @ (x - x.mean()) / (len(x) * x.var())
