"""The bounds of de Vilmarest and Wintenberger, "Logarithmic regret for parameter-free online
logistic regression", and of two relatives. All assume P₁ = p₁I.

They are evaluated by NumPy in float64, and their arguments broadcast. The names are the same
throughout, and match what `ej.diagnostics` records:

| Argument | In the paper |
|---|---|
| `steps`, `dim`, `prior_variance` | n, d, p₁ |
| `feature_bound`, `parameter_bound`, `logit_bound` | D_X, D_θ, D |
| `comparator_norm` | the norm of θ or θ_true |
| `m1`, `m2` | m₁ and M₂ of Assumptions 1 and 2 |

A bound on regret holds only against the comparator that it names. The best of all θ, which a study
takes where the stream has no θ*, may lie far outside a theorem's ball.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

__all__ = [
    "Assumptions",
    "LogBound",
    "aioli_regret",
    "bayes_regret",
    "iid_constants",
    "localised_regret",
    "log_ekf_regret",
    "log_unlocalised_steps",
    "potential",
    "sos_regret",
]

_MAY_BE_ZERO = ("parameter_bound", "logit_bound", "comparator_norm", "initial_norm")


def _numbers(**named: ArrayLike) -> list[Any]:
    arrays = []
    for name, value in named.items():
        array, least = np.asarray(value, float), 1 if name in ("steps", "dim") else 0
        if name in (*_MAY_BE_ZERO, "steps", "dim"):
            if (array < least).any():
                raise ValueError(f"{name} must be at least {least}; got {np.nanmin(array):g}")
        elif (array <= 0).any():
            raise ValueError(f"{name} must be positive; got {np.nanmin(array):g}")
        arrays.append(array)
    return arrays


def _odds(D: Any) -> Any:
    """The factor 1 + exp(D), which is infinite beyond D = 709."""
    with np.errstate(over="ignore"):
        return 1 + np.exp(D)


def _volume(n: Any, d: Any, p: Any, DX: Any) -> Any:
    return d * np.log1p(n * p * DX**2)


def potential(
    *,
    steps: ArrayLike,
    dim: ArrayLike,
    prior_variance: ArrayLike,
    feature_bound: ArrayLike,
    logit_bound: ArrayLike,
) -> Any:
    """Proposition 3: (1 + e^D)/2 · d ln(1 + (n - 1) p₁ D_X²). It has no comparator."""
    n, d, p, DX, D = _numbers(
        steps=steps,
        dim=dim,
        prior_variance=prior_variance,
        feature_bound=feature_bound,
        logit_bound=logit_bound,
    )
    return _odds(np.where(n > 1, D, 0)) / 2 * _volume(n - 1, d, p, DX)


def sos_regret(
    *,
    steps: ArrayLike,
    dim: ArrayLike,
    prior_variance: ArrayLike,
    feature_bound: ArrayLike,
    parameter_bound: ArrayLike,
    logit_bound: ArrayLike,
    comparator_norm: ArrayLike,
    initial_norm: ArrayLike = 0.0,
) -> Any:
    """Theorem 1: the regret of SOS on any sequence. `initial_norm` is that of θ₁.

    Its comparator is any fixed θ of norm at most `comparator_norm`. The best of those is
    `ej.comparator(radius=comparator_norm)`.

    This is the bound as printed. It can fail if θ₁ ≠ 0; see the audit in the manual.

    Examples:
        >>> bound = sos_regret(steps=1000, dim=2, prior_variance=1, feature_bound=1,
        ...                    parameter_bound=1, logit_bound=1, comparator_norm=1)
        >>> print(f"{bound:.1f}")
        95.7
    """
    d, p, DX, DT, D, norm, first = _numbers(
        dim=dim,
        prior_variance=prior_variance,
        feature_bound=feature_bound,
        parameter_bound=parameter_bound,
        logit_bound=logit_bound,
        comparator_norm=comparator_norm,
        initial_norm=initial_norm,
    )
    total = potential(steps=steps, dim=d, prior_variance=p, feature_bound=DX, logit_bound=D)
    reach = DX * (DT + norm)
    with np.errstate(over="ignore"):
        return (
            (np.sqrt(d) * reach * _odds(D) / 4 + 1) * total + (first**2 + norm**2) / (2 * p) + reach
        )


def _log_localised(n: Any, d: Any, p: Any, DX: Any, D: Any, norm: Any, confidence: Any) -> Any:
    """ln of 30 ((1 + e^D)(20 confidence + d ln(1 + n p₁ D_X²)/4) + |θ|²/(2p₁))."""
    with np.errstate(divide="ignore"):
        main = np.logaddexp(0, D) + np.log(20 * confidence + _volume(n, d, p, DX) / 4)
        return np.log(30) + np.logaddexp(main, np.log(norm**2 / (2 * p)))


def localised_regret(
    *,
    steps: ArrayLike,
    dim: ArrayLike,
    prior_variance: ArrayLike,
    feature_bound: ArrayLike,
    logit_bound: ArrayLike,
    comparator_norm: ArrayLike,
    delta: ArrayLike = 0.05,
) -> Any:
    """The EKF's expected regret over steps with |(θ_t - θ*)ᵀX_t| ≤ 1/2, with probability 1 - δ.

    It is Theorem 8 with Corollary 7, at ε = 0.5 and α = 0.05 (Section 3.1). Its comparator is θ*,
    whose norm is `comparator_norm`.
    """
    *arguments, level = _numbers(
        steps=steps,
        dim=dim,
        prior_variance=prior_variance,
        feature_bound=feature_bound,
        logit_bound=logit_bound,
        comparator_norm=comparator_norm,
        delta=delta,
    )
    if (level >= 1).any():
        raise ValueError(f"delta must be below 1; got {level.max():g}")
    with np.errstate(over="ignore"):
        return np.exp(_log_localised(*arguments, -np.log(level)))  # type: ignore[call-arg]


class LogBound(NamedTuple):
    """A bound that overflows float64 in ordinary cases.

    Attributes:
        log: Its natural logarithm.
        k: The integer with 1 < ka < 2 that makes it least.
    """

    log: Any
    k: Any


def log_unlocalised_steps(
    *,
    steps: ArrayLike,
    prior_variance: ArrayLike,
    feature_bound: ArrayLike,
    parameter_bound: ArrayLike,
    logit_bound: ArrayLike,
    m1: ArrayLike,
    m2: ArrayLike,
    epsilon: ArrayLike = 0.5,
) -> LogBound:
    """Theorem 12: the EKF's expected number of steps outside T_ε, in logarithms.

    T_ε is defined by the comparator θ*.
    If a = e^-D m₁/(1 + e^D) is not below 1, m₁ is lowered until it is, as the paper allows.
    """
    n, p, DX, DT, D, m, M, eps = _numbers(
        steps=steps,
        prior_variance=prior_variance,
        feature_bound=feature_bound,
        parameter_bound=parameter_bound,
        logit_bound=logit_bound,
        m1=m1,
        m2=m2,
        epsilon=epsilon,
    )
    log_a = np.minimum(np.log(m) - D - np.logaddexp(0, D), -1e-9)
    # The bound's logarithm is k rate - ln(ka - 1), plus terms without k. That is convex in k.
    rate = np.log((DX / eps) ** 2 * (4 * DT**2 + 2 * p * DT * DX + (p * DX) ** 2))
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        inverse = np.exp(-log_a)
        whole, part = np.floor(inverse), np.nan_to_num(inverse % 1)
        most = np.ceil(inverse + part) - 1
        ideal = np.where(rate > 0, 1 / rate + part, most)
        extra = np.clip(np.stack(np.broadcast_arrays(np.floor(ideal), np.ceil(ideal))), 1, most)
        costs = (whole + extra) * rate - log_a - np.log(extra - part)
        log = costs.min(0) + np.log(20 * M / (p * DX) ** 2) + np.log(np.log(n))
        return LogBound(np.logaddexp(0, log), whole + np.where(costs[0] <= costs[1], *extra))


def log_ekf_regret(
    *,
    steps: ArrayLike,
    dim: ArrayLike,
    prior_variance: ArrayLike,
    feature_bound: ArrayLike,
    parameter_bound: ArrayLike,
    logit_bound: ArrayLike,
    comparator_norm: ArrayLike,
    m1: ArrayLike,
    m2: ArrayLike,
) -> LogBound:
    """Theorem 6: the EKF's expected regret on a well-specified stream, in logarithms.

    Its comparator is θ*, whose norm is `comparator_norm`. D_θ is raised to that if it is smaller,
    as the theorem requires.
    """
    n, d, p, DX, DT, D, norm = _numbers(
        steps=steps,
        dim=dim,
        prior_variance=prior_variance,
        feature_bound=feature_bound,
        parameter_bound=parameter_bound,
        logit_bound=logit_bound,
        comparator_norm=comparator_norm,
    )
    DT = np.maximum(DT, norm)
    count = log_unlocalised_steps(
        steps=n, prior_variance=p, feature_bound=DX, parameter_bound=DT, logit_bound=D, m1=m1, m2=m2
    )
    each = np.log(62 * DX * DT + 60 * (DX * DT) ** 2 + 15 * DX**2)
    return LogBound(
        np.logaddexp(_log_localised(n, d, p, DX, D, norm, 1), each + count.log), count.k
    )


class Assumptions(NamedTuple):
    """The constants m₁ and M₂ of Assumptions 1 and 2."""

    m1: Any
    m2: Any


def iid_constants(
    *,
    dim: ArrayLike,
    smallest_eigenvalue: ArrayLike,
    feature_bound: ArrayLike,
    logit_bound: ArrayLike,
    steps: ArrayLike = 1,
) -> Assumptions:
    """Proposition 5: m₁ and M₂ for independent features. Its proof takes p₁ = 1.

    `smallest_eigenvalue` is that of E[XXᵀ]. M₂ is D_X² t² times the proposition's bound on
    E[P²], and holds from the step `steps` on.
    """
    d, least, DX, D, t = _numbers(
        dim=dim,
        smallest_eigenvalue=smallest_eigenvalue,
        feature_bound=feature_bound,
        logit_bound=logit_bound,
        steps=steps,
    )
    tail = 2 * d * np.exp(-3) * (3 * DX**4 + DX**2 * least / 2) ** 3 / (least**2 / 8) ** 2
    return Assumptions(least / (1 + DX**2) ** 2, (4 * DX * _odds(D) / least) ** 2 * (1 + tail / t))


def aioli_regret(
    *,
    steps: ArrayLike,
    dim: ArrayLike,
    radius: ArrayLike,
    feature_bound: ArrayLike,
    comparator_norm: ArrayLike,
) -> Any:
    """The regret of `ej.aioli` with its default constants (Jézéquel, Gaillard and Rudi 2020).

    Its comparator is any θ of norm at most `comparator_norm`, which must not exceed `radius`. The
    best of those is `ej.comparator(radius=comparator_norm)`.
    """
    n, d, B, DX, norm = _numbers(
        steps=steps,
        dim=dim,
        radius=radius,
        feature_bound=feature_bound,
        comparator_norm=comparator_norm,
    )
    width = d * (1 + B * DX)
    return (norm / B) ** 2 + _volume(n / (8 * width), width, B**2, DX)


def bayes_regret(
    *,
    steps: ArrayLike,
    dim: ArrayLike,
    prior_variance: ArrayLike,
    feature_bound: ArrayLike,
    comparator_norm: ArrayLike,
    curvature: ArrayLike = 0.25,
) -> Any:
    """The regret of `ej.bayes` against any θ, on any sequence (Kakade and Ng, NIPS 2004).

    It is |θ|²/(2p₁) + (d/2) ln(1 + n c p₁ D_X²/d). The `curvature` c bounds the loss's second
    derivative in the logit: 1/4 in the logistic family, and 1/variance in the Gaussian one.

    Its comparator is any θ within `comparator_norm` of the prior's mean. For a mean of 0, the best
    of those is `ej.comparator(radius=comparator_norm)`. With `comparator_norm=0` it also bounds the
    regret against `ej.comparator(prior_variance=p₁)`, whose θ pays the first term itself.

    For any law Q, Jensen's inequality puts the mixture's loss below E_Q[loss] + KL(Q, prior). Take
    Q = N(θ, sI). By Taylor's theorem the first term is at most loss(θ) + n c D_X² s/2, and the
    second is |θ|²/(2p₁) + (d/2)(s/p₁ - 1 - ln(s/p₁)). Their sum is least at
    1/s = 1/p₁ + n c D_X²/d.

    Examples:
        >>> bound = bayes_regret(steps=1000, dim=2, prior_variance=1, feature_bound=1,
        ...                      comparator_norm=1)
        >>> print(f"{bound:.2f}")
        5.34
    """
    n, d, p, DX, norm, c = _numbers(
        steps=steps,
        dim=dim,
        prior_variance=prior_variance,
        feature_bound=feature_bound,
        comparator_norm=comparator_norm,
        curvature=curvature,
    )
    return norm**2 / (2 * p) + _volume(n * c / d, d, p, DX) / 2
