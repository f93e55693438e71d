"""The bounds, against the paper's formulas typed again in mpmath."""

import numpy as np
import pytest
from mpmath import exp, floor, log, mpf, sqrt

import ekf_jax as ej
from tests.support import data

n, d, p, DX, DT, norm, M2 = 1000, 3, mpf(2), mpf(1.5), mpf(2.5), mpf(2), mpf(7)
COMMON = {"steps": n, "prior_variance": 2, "feature_bound": 1.5}


def test_theorem_1():
    odds = 1 + exp(3)
    expected = (
        (sqrt(d) * DX * (DT + norm) * odds / 4 + 1) * odds / 2 * d * log(1 + (n - 1) * p * DX**2)
    )
    expected += (1 + norm**2) / (2 * p) + DX * (DT + norm)
    bound = ej.bounds.sos_regret(
        **COMMON, dim=d, parameter_bound=2.5, logit_bound=3, comparator_norm=2, initial_norm=1
    )
    assert bound == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_theorem_1_holds_with_recorded_constants(seed):
    X, y = data(100, seed=seed)
    fit, best = ej.run(ej.sos(), X, y, diagnostics=True), ej.hindsight(X, y)
    bound = ej.bounds.sos_regret(
        steps=100,
        dim=3,
        prior_variance=1,
        comparator_norm=np.linalg.norm(best.theta),
        **fit.diagnostics,
    )
    assert 0 < fit.losses.sum() - best.loss < bound


@pytest.mark.parametrize(("D", "m1"), [(1, 0.3), (2.5, 0.2), (0.1, 1.7)])
def test_theorems_6_and_12_at_the_best_k(D, m1):
    a = exp(-D) * m1 / (1 + exp(D))

    def count(k):
        b = 5 * M2 / (p * DX) ** 2 * (4 * DT**2 + 2 * p * DT * DX + (p * DX) ** 2) ** k
        return 1 + 4 ** (k + 1) * DX ** (2 * k) * b / (k * a - 1) * log(n)

    k = min(range(int(floor(1 / a)) + 1, int(floor(2 / a)) + 1), key=count)
    regret = 30 * (
        20 * (1 + exp(D)) + (1 + exp(D)) / 4 * d * log(1 + n * p * DX**2) + norm**2 / (2 * p)
    )
    arguments = COMMON | {"parameter_bound": 2.5, "logit_bound": D, "m1": m1, "m2": 7}
    assert tuple(ej.bounds.log_unlocalised_steps(**arguments)) == pytest.approx(
        (float(log(count(k))), k)
    )
    total = regret + (62 * DX * DT + 60 * (DX * DT) ** 2 + 15 * DX**2) * count(k)
    assert ej.bounds.log_ekf_regret(**arguments, dim=d, comparator_norm=2).log == pytest.approx(
        float(log(total))
    )
    local = ej.bounds.localised_regret(
        **COMMON, dim=d, logit_bound=D, comparator_norm=2, delta=np.exp(-1)
    )
    assert local == pytest.approx(float(regret))


def test_theorem_6_stays_finite_in_logarithms_and_broadcasts():
    arguments = COMMON | {
        "steps": [1, 10, 100],
        "parameter_bound": 30,
        "logit_bound": 80,
        "m1": 1e-3,
        "m2": 1e9,
    }
    bound = ej.bounds.log_ekf_regret(**arguments, dim=11, comparator_norm=23)
    assert np.isfinite(bound.log).all()
    assert bound.log[0] < 100 < 1e70 < bound.log[1]


def test_proposition_5():
    least = mpf(0.25)
    m2 = (
        16
        * (1 + exp(2)) ** 2
        / least**2
        * (1 + 2 * d * exp(-3) * (3 * DX**4 + DX**2 * least / 2) ** 3 / (least**2 / 8) ** 2)
    )
    constants = ej.bounds.iid_constants(
        dim=d, smallest_eigenvalue=0.25, feature_bound=1.5, logit_bound=2
    )
    assert tuple(constants) == pytest.approx((float(least / (1 + DX**2) ** 2), float(DX**2 * m2)))


def test_bad_arguments():
    with pytest.raises(ValueError, match="prior_variance must be positive"):
        ej.bounds.potential(steps=5, dim=1, prior_variance=0, feature_bound=1, logit_bound=0)


def test_kakade_and_ngs_bound_is_the_least_of_its_derivation():
    def at(s):
        divergence = norm**2 / (2 * p) + d * (s / p - 1 - log(s / p)) / 2
        return float(n * DX**2 * s / 8 + divergence)

    least = min(map(at, np.geomspace(1e-4, 2, 2000)))
    bound = ej.bounds.bayes_regret(**COMMON, dim=d, comparator_norm=2)
    assert least - 1e-4 < bound <= least
