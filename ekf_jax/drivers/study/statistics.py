"""Statistics over the trials, which lie along the last axis but one. NaN stands for a failure."""

import dataclasses
import operator
import warnings
from typing import Any

import jax
import numpy as np

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced
from ekf_jax.drivers.study.padding import array_module
from ekf_jax.numerics.arithmetic import full_precision

# Student's band falls short as skewness/√trials grows: beyond this, it is flagged. The limits come
# from simulated regrets, and docs/studies.md has their rates of misses and of false alarms.
_SKEW_PER_ROOT_TRIAL = 0.25
# A few trials show this much skewness by chance.
_CHANCE_SKEW = 1.2


def over_trials(statistic: str, values: np.ndarray, **options: Any) -> np.ndarray:
    """Apply a statistic of NumPy's that leaves out NaN, such as "nanmean", over the trials.

    For traced values it is JAX's of that name. It is NaN if too few trials remain.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return getattr(array_module(values), statistic)(values, axis=-2, **options)


@jax.tree_util.register_dataclass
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

    mean, spread = over_trials("nanmean", values), over_trials("nanstd", values, ddof=1)
    xp, tail = array_module(values), (1 + checks.within("level", level, "(0, 1)")) / 2
    count = xp.maximum((~xp.isnan(values)).sum(-2), 1)
    # Under a trace the count is not known yet, so Student's factor is found for every count.
    freedom = count - 1 if xp is np else np.arange(values.shape[-2])
    factor = xp.asarray(stdtrit(freedom, tail), values.dtype)
    root = xp.sqrt(count.astype(values.dtype))
    half = (factor if xp is np else factor[count - 1]) * spread / root
    with np.errstate(all="ignore"):
        standard = (values - mean[..., None, :]) / over_trials("nanstd", values)[..., None, :]
    skewness = over_trials("nanmean", standard**3)
    limit = xp.maximum(_SKEW_PER_ROOT_TRIAL * root, _CHANCE_SKEW)
    # Trials that differ only by rounding have a skewness too.
    skewed = (abs(skewness) > limit) & (spread > 1e-5 * abs(mean))
    return Estimate(mean, mean - half, mean + half, over_trials("nanmedian", values), skewed)


def slope(curves: np.ndarray, steps: np.ndarray, start: int | None) -> np.ndarray:
    """The least-squares slope against ln n, over the checkpoints that `Result.slope` describes."""
    if is_traced(steps):
        raise ValueError("a slope needs known checkpoints: take it in the jit that runs the study")
    used = steps >= (min(steps[-1] / 10, steps[-2:][0]) if start is None else start)
    if len(x := np.log(steps[used])) < 2:
        return np.full(curves.shape[:-1], np.nan)[()]
    weights = ((x - x.mean()) / (len(x) * x.var())).astype(curves.dtype)
    return full_precision(operator.matmul)(curves[..., used], weights)


def slope_and_margin(
    values: np.ndarray, steps: np.ndarray, start: int | None = None, level: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """The mean's slope, and half the width of its confidence interval, from each trial's own."""
    found = estimate(slope(values, steps, start)[..., None], level)
    return slope(over_trials("nanmean", values), steps, start), (found.high - found.mean)[..., 0]


def failures(ok: np.ndarray) -> np.ndarray:
    """The number of trials that failed at any checkpoint."""
    return (~ok.all(-1)).sum(-1)
