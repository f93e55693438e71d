"""The logistic likelihood under a Gaussian logit: its mean, and the posterior's two moments.

The sigmoid is replaced by a mixture of probits, for which these have closed forms. That
mixture's tails are too thin, so it is never used in them: by sigmoid(z) = exp(z) sigmoid(-z),
a label that is very unlikely is a shifted copy of one that is not.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.core.pytree import select

# |sigmoid(z) - Σ w Φ(a z)| exp(|z|/2) is below 1e-5 for every z.
_SLOPES = (0.2296332681, 0.3016652657, 0.3988139134, 0.5386385236, 0.7427119894, 1.046413653)
_SHARES = (0.0008156013811, 0.02454524071, 0.1566166372, 0.3749252953, 0.3591379708, 0.08395925457)


@functools.cache
def _mills_polynomial() -> tuple[float, ...]:
    """Coefficients of k(t)/y in u = 2y - 1, y = 4/(t + 4), where φ(t)/Φ(-t) = t + 1/(t + k(t))."""

    def remainder(t: float) -> float:
        if t < 3:
            ratio = math.exp(-t * t / 2) * math.sqrt(2 / math.pi) / math.erfc(t / math.sqrt(2))
            return 1 / (ratio - t) - t
        return functools.reduce(lambda tail, n: n / (t + tail), range(200, 1, -1), 0.0)

    def scaled(u: Any) -> Any:
        return np.array([remainder(4 / y - 4) / y for y in (u + 1) / 2])

    series: Any = np.polynomial.chebyshev.chebinterpolate(scaled, 14)
    return tuple(float(c) for c in np.polynomial.chebyshev.cheb2poly(series)[::-1])


class _Evidence(NamedTuple):
    """A label's probability Z as a function of the logit's mean m, at variance v."""

    log: Array  # ln Z
    slope: Array  # (ln Z)'
    bend: Array  # -(ln Z)''
    kept: Array  # 1 - v bend: the posterior variance over v, computed without cancellation

    def complement(self, variance: Array) -> "_Evidence":
        """The evidence for the other label at -m. It is accurate for Z up to about 1/2."""
        probability = jnp.exp(self.log)
        odds = probability / (1 - probability)
        slope = odds * self.slope
        bend = slope**2 + odds * (self.slope**2 - self.bend)
        return _Evidence(jnp.log1p(-probability), slope, bend, 1 - variance * bend)


def _probit_mixture(depth: Array, variance: Array) -> _Evidence:
    """The evidence for the label +1 at the mean -depth, which is not positive."""
    noise = jnp.asarray(np.array(_SLOPES) ** -2, depth.dtype)
    scale = lax.rsqrt(variance + noise)
    t = depth * scale
    y = 4 / (t + 4)
    k = y * functools.reduce(
        lambda p, c: p * (2 * y - 1) + c, _mills_polynomial(), jnp.zeros_like(y)
    )
    excess = 1 / (t + k)
    hazard = t + excess
    behind = (t * scale[0]) ** 2 * (noise[0] - noise)  # t² - t[0]²
    mass = jnp.asarray(_SHARES, depth.dtype) * jnp.exp(-behind / 2) / hazard
    total = mass.sum()
    share = mass / total
    slopes = hazard * scale
    slope = share @ slopes
    spread = share @ (slopes - slope) ** 2
    return _Evidence(
        jnp.log(total) - (t[0] ** 2 + math.log(2 * math.pi)) / 2,
        slope,
        share @ (slopes * excess * scale) - spread,
        share @ ((noise + variance * excess * (k - excess)) * scale**2) + variance * spread,
    )


def _unlikely(depth: Array, variance: Array) -> _Evidence:
    """The evidence for +1 at the mean -depth, to full relative accuracy however deep."""
    far, beyond = depth > variance / 2, depth > variance
    shifted = jnp.where(beyond, depth - variance, variance - depth)
    near = _probit_mixture(jnp.where(far, shifted, depth), variance)
    mirror = select(beyond, near.complement(variance), near)
    mirror = mirror._replace(log=mirror.log + variance / 2 - depth, slope=1 - mirror.slope)
    return select(far, mirror, near)


def _both_labels(mean: Array, variance: Array) -> tuple[_Evidence, _Evidence]:
    """The evidence for +1 at `mean`, and for +1 at `-mean`, which is that for -1."""
    unlikely = _unlikely(jnp.where(mean > 0, mean, -mean), variance)
    likely = unlikely.complement(variance)
    return select(mean > 0, likely, unlikely), select(mean > 0, unlikely, likely)


def predictive_logit(mean: Array, variance: Array) -> Array:
    """The logit of E[sigmoid(z)], for z ~ N(mean, variance)."""
    plus, minus = _both_labels(mean, variance)
    return plus.log - minus.log


def matched_terms(mean: Array, variance: Array, target: Array) -> tuple[Array, Array]:
    """The (w, r) whose rank-one update gives the logit its exact posterior mean and variance.

    A soft label averages the terms of the two labels.
    """
    plus, minus = _both_labels(mean, variance)
    up, down = target / plus.kept, (1 - target) / minus.kept
    return jnp.maximum(up * plus.bend + down * minus.bend, 0), up * plus.slope - down * minus.slope
