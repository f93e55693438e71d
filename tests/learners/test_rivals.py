import itertools

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import ekf_jax as ej
from ekf_jax.numerics.ball import minimise_in_ball
from tests.support import close, data, literal

X, y = data(50)


def gradient(theta, x, label):
    return -label * x * expit(-label * theta @ x)


def in_ball(A, b, radius):
    def solution(mu):
        return np.linalg.solve(A + mu * np.eye(len(A)), b)

    inside = np.linalg.norm(solution(1e-13)) <= radius
    return solution(
        0
        if inside
        else brentq(lambda mu: np.linalg.norm(solution(mu)) - radius, 1e-13, 1e9, xtol=1e-15)
    )


def test_ftl_equals_scikit_learn():
    batch = LogisticRegression(C=2.5, fit_intercept=False, tol=1e-12, solver="newton-cholesky").fit(
        X, y
    )
    close(ej.run(ej.ftl(2.5), X, y).state.theta, batch.coef_[0], 1e-8)


@pytest.mark.parametrize("constants", [{}, {"gamma": 2.0}, {"gamma": 0.7, "regularisation": 3.0}])
def test_ons_with_its_projection(constants):
    radius, gamma = 0.3, constants.get("gamma", 0.5 * min(1 / (8 * 0.3 * 0.5), np.exp(-0.3 * 0.5)))
    A = np.eye(3) * constants.get("regularisation", 1 / (2 * gamma * radius) ** 2)
    theta, on_sphere = np.zeros(3), 0
    for x, label in zip(X, y, strict=True):
        g = gradient(theta, x, label)
        A += np.outer(g, g)
        theta = in_ball(A, A @ theta - g / gamma, radius)
        on_sphere += np.linalg.norm(theta) > radius - 1e-9
    assert on_sphere > 5
    close(ej.run(ej.ons(radius, 0.5, **constants), X, y).state.theta, theta, 1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("given", [None, 0.8])
def test_ftal_minimises_its_surrogates(given):
    gamma, learner = given or 0.5 / 16, ej.ftal(2.0, gamma=given)
    thetas = np.asarray(ej.run(learner, X, y, record=lambda s: s.theta).recorded)
    before = np.vstack([np.zeros(3), thetas[:-1]])
    G = np.array([*map(gradient, before, X, y)])
    for t in (1, 2, 10, 50):
        A, b = gamma * G[:t].T @ G[:t], (gamma * (G * before).sum(1) - 1)[:t] @ G[:t]
        close(thetas[t - 1], in_ball(A, b, 2.0), 1e-6)


def test_the_minimum_in_a_ball_inside_it_on_its_sphere_and_of_a_singular_matrix():
    rng, solve = np.random.default_rng(0), jax.jit(minimise_in_ball)
    for rank, radius, scale in itertools.product((2, 5), (0.01, 1.0, 1e4), (1e-4, 1.0, 1e4)):
        G = rng.normal(size=(rank, 5)) * np.geomspace(1, 30, 5) * scale
        A, b = G.T @ G, G.T @ rng.normal(size=rank) * scale
        values, vectors = (a[..., -rank:] for a in np.linalg.eigh(A))
        expected = vectors @ in_ball(np.diag(values / scale**2), b @ vectors / scale**2, radius)
        close(solve(A, b, radius), expected, 1e-9 if rank == 5 else 1e-6)
    close(solve(np.zeros((5, 5)), np.zeros(5), 1.0), np.zeros(5), 0)


def test_ogd_and_its_average():
    path = [np.zeros(3)]
    for t, (x, label) in enumerate(zip(X, y, strict=True), 1):
        theta = path[-1] - 2 / t**0.5 * gradient(path[-1], x, label)
        path.append(theta * min(1, 0.8 / np.linalg.norm(theta)))
    state = ej.run(ej.averaged(ej.ogd(2.0, radius=0.8)), X, y).state
    close((state.inner.theta, state.theta), (path[-1], np.mean(path, 0)))


@pytest.mark.parametrize("floor", [None, 0.5])
def test_truncated_ekf(floor):
    expected = literal(X, y, np.zeros(3), np.eye(3), floor=lambda t: (floor or 1) * t**-0.49)[0]
    close(ej.run(ej.truncated_ekf(floor=floor), X, y).logits, expected)


def test_the_rivals_constants_are_checked_and_saved(tmp_path):
    learners = [ej.ons(gamma=2.0, regularisation=3.0), ej.ftal(gamma=4.0)]
    learners += [ej.aioli(regularisation=5.0, curvature=0.5), ej.truncated_ekf(floor=0.1)]
    ej.save(tmp_path / "file", learners)
    close(ej.load(tmp_path / "file"), learners, 0)
    with pytest.raises(ValueError, match="gamma must be in"):
        ej.ons(gamma=0)


def test_aioli_solves_its_defining_problem_and_meets_its_bound():
    radius, bound, surrogates, logits = 3.0, np.linalg.norm(X, axis=1).max(), [], []
    for x, label in zip(X[:12], y, strict=False):

        def objective(theta, x=x):
            past = sum(
                g * (u @ theta - z) + c / 2 * (u @ theta - z) ** 2 for u, z, g, c in surrogates
            )
            return (
                past
                + theta @ theta / radius**2
                + np.logaddexp(0, x @ theta)
                + np.logaddexp(0, -x @ theta)
            )

        z = minimize(objective, np.zeros(3), tol=1e-12, jac="3-point").x @ x
        surrogates.append(
            (x, z, -label * expit(-label * z), expit(z) * expit(-z) / (1 + radius * bound))
        )
        logits.append(z)
    fit = ej.run(ej.aioli(radius, bound), X, y)
    constants = {"regularisation": 1 / radius**2, "curvature": 1 / (1 + radius * bound)}
    close(ej.run(ej.aioli(**constants), X, y).logits, fit.logits)
    close(fit.logits[:12], np.array(logits), 1e-6)
    limit = ej.bounds.aioli_regret(
        steps=50, dim=3, radius=radius, feature_bound=bound, comparator_norm=3**0.5
    )
    assert fit.losses.sum() - np.logaddexp(0, -y * X.sum(1)).sum() < limit


@pytest.mark.parametrize("optimiser", [optax.sgd(0.1), optax.adam(0.05), optax.contrib.cocob()])
def test_from_optax_equals_the_optimisers_own_loop(optimiser):
    theta = np.zeros(3)
    state = optimiser.init(theta)
    for x, label in zip(X, y, strict=True):
        step, state = optimiser.update(gradient(theta, x, label), state, theta)
        theta = theta + step
    close(ej.run(ej.from_optax(optimiser), X, y).state.theta, theta)


def test_iterated_ekf_moves_to_the_mode():
    learner = ej.iterated_ekf(1e4, prior_mean=-5.0)
    mode = brentq(lambda t: (t + 5) / 1e4 - 2 * expit(-2 * t), -5, 50, xtol=1e-14)
    state = learner.update(learner.init(1), [2.0], 1)
    close(
        (state.theta[0], state.covariance[0, 0]),
        (mode, 1 / (1e-4 + 4 * expit(2 * mode) * expit(-2 * mode))),
    )
