"""Moment matching, mixtures and uncertainty."""

import jax
import mpmath
import numpy as np
import pytest
from scipy.special import expit, logsumexp

import ekf_jax as ej
from tests.support import Descent, close, data


def posterior(mean, variance):
    """By quadrature: ln P(y = +1), and the logit's mean and variance given that label."""
    sd = variance**0.5
    centres = {c + k * sd for c in (mean, mean + variance) for k in (-12, -4, -1, 0, 1, 4, 12)}
    points = sorted(centres | {0} | {sign * 3.0**k for k in range(10) for sign in (-1, 1)})
    peak = min(max(mean, 0), mean + variance)

    def log_density(z):
        return -((z - mean) ** 2) / (2 * variance) - mpmath.log1p(mpmath.exp(-z))

    with mpmath.workdps(20):
        top = log_density(mpmath.mpf(peak))
        m0, m1, m2 = (
            mpmath.quad(lambda z, k=k: (z - peak) ** k * mpmath.exp(log_density(z) - top), points)
            for k in range(3)
        )
        log = mpmath.log(m0) + top - mpmath.log(2 * mpmath.pi * variance) / 2
        return float(log), float(peak + m1 / m0), float(m2 / m0 - (m1 / m0) ** 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("mean", "variance"),
    [
        (0, 1),
        (1, 1e-6),
        (-2, 4),
        (3, 4),
        (0, 1e8),
        (-3e4, 1e8),
        (-20, 1),
        (-1000, 1),
        (40, 2),
        (-40, 60),
        (-300, 1000),
    ],
)
def test_moment_matching_against_quadrature(mean, variance):
    learner = ej.moment_matching(variance, prior_mean=mean)
    fit, (log, new_mean, new_variance) = ej.run(learner, [[1.0]], [1]), posterior(mean, variance)
    assert fit.losses[0] == pytest.approx(-log, abs=1e-4)
    assert fit.state.theta[0] == pytest.approx(new_mean, abs=2e-4 * new_variance**0.5)
    assert fit.state.covariance[0, 0] == pytest.approx(new_variance, rel=5e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "members", [[ej.ekf(p) for p in (0.01, 1, 100)], [ej.sos(), ej.ogd(), Descent(0.5)]]
)
def test_mixture_loses_at_most_ln_k_more_than_its_best_member(members, seed):
    X, y = data(60, seed=seed)
    X, y = X * 3.0 ** (seed - 2), np.sort(y) if seed % 2 else y
    totals = np.array([ej.run(member, X, y).losses.sum() for member in members])
    total = ej.run(ej.mixture(members), X, y).losses.sum()
    assert total <= totals.min() + np.log(3) + 1e-9
    close(total, np.log(3) - logsumexp(-totals))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "learner", [ej.ekf(), ej.ekf(form="diagonal"), ej.ekf(form="low_rank", rank=1), ej.auto()]
)
def test_uncertainty_agrees_with_samples(learner):
    X, y = data(60)
    X[:, 0] = 1
    state = ej.run(learner, X, y).state
    draws = np.asarray(ej.uncertainty.sample(state, jax.random.key(0), 100_000))
    logits = draws @ X[:4].T
    close((draws.mean(0), np.cov(draws.T)), (state.theta, state.covariance), 0.01)
    close(ej.uncertainty.logit_variance(state, X[:4]), logits.var(0), 0.01)
    close(ej.uncertainty.probability(state, X[:4]), expit(logits).mean(0), 0.003)
    for (low, high), values in (
        (ej.uncertainty.logit_interval(state, X[:4], 0.9), logits),
        (ej.uncertainty.theta_interval(state, 0.9), draws),
    ):
        close(((values > np.asarray(low)) & (values < np.asarray(high))).mean(), 0.9, 0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ej.auto(family="poisson"),
        lambda: ej.moment_matching(family="gaussian"),
        lambda: ej.iterated_ekf(family=ej.families.multinomial(3)),
        lambda: ej.sos(family="poisson", tolerance=0.1),
        lambda: ej.mixture([ej.ekf(), ej.ekf(family="poisson")]),
        lambda: ej.ekf_optimiser(family="poisson"),
    ],
)
def test_unsupported_combinations(make):
    with pytest.raises(ValueError, match=r"support|must all be"):
        make()
