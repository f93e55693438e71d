import jax
import numpy as np
import pytest

import ekf_jax as ej
from tests.support import close, data, literal

X, y = data(40)
FORMS = [{}, {"form": "square_root"}, {"form": "low_rank", "rank": 3}]


@pytest.mark.parametrize("form", FORMS)
def test_drift_equals_the_literal_filter(form):
    expected = literal(X, y, np.zeros(3), np.eye(3), before=lambda P: P / 0.95 + 0.01 * np.eye(3))
    fit = ej.run(ej.ekf(forgetting=0.95, process_noise=0.01, **form), X, y)
    close((fit.logits, fit.state.theta, fit.state.covariance), expected)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", [*FORMS, {"form": "diagonal"}])
def test_forgetting_is_bounded_without_data(form):
    features, labels = data(5000)
    features[:, 1], features[:, 2] = features[:, 0], 0
    fit = ej.run(ej.ekf(forgetting=0.9, **form), features, labels)
    assert fit.ok
    assert fit.state.variances.max() <= 20


def test_smoother_equals_the_joint_gaussian_posterior():
    targets, times = X[:10].sum(1) + y[:10], np.arange(1, 11)
    prior = np.kron(2 + 0.1 * np.minimum.outer(times, times), np.eye(3))
    H = (np.eye(10)[:, :, None] * X[:10]).reshape(10, 30)
    joint = np.linalg.inv(np.linalg.inv(prior) + H.T @ H)
    path = ej.smooth(ej.ekf(2.0, process_noise=0.1, family="gaussian"), X[:10], targets)
    close(path.theta.ravel(), joint @ H.T @ targets)
    close(path.covariance, np.einsum("titj->tij", joint.reshape(10, 3, 10, 3)))


@pytest.mark.optimised
@pytest.mark.default_jax
def test_auto_picks_its_rate_of_forgetting():
    theta, size = np.array([0.5, 1, -1]), {"key": 0, "trials": 40, "steps": 5000}
    for stream in (
        ej.streams.drifting(theta, 1e-3, features="gaussian"),
        ej.streams.switching([theta, -theta], 1000, features="gaussian"),
    ):
        fixed = ej.sweep(
            {"ekf": ej.ekf}, stream, {"forgetting": 1 - np.logspace(-1, -3, 9)}, **size
        )
        own = ej.study({"auto": ej.auto(drift=True)}, stream, **size, fast=False)
        assert (
            own.mean("auto", "expected_regret")[-1]
            < 1.1 * fixed.mean("ekf", "expected_regret")[:, -1].min()
        )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_low_rank_equals_a_literal_svd_truncation(rank):
    theta, u, W = np.zeros(3), np.ones(3), np.zeros((3, rank))
    for x, label in zip(X, y, strict=True):
        p = 1 / (1 + np.exp(label * theta @ x))
        W = np.column_stack([W, (p * (1 - p)) ** 0.5 * x])
        theta = theta + np.linalg.solve(np.diag(u) + W @ W.T, x) * label * p
        vectors, values, _ = np.linalg.svd(W, full_matrices=False)
        W, dropped = np.split(vectors * values, [rank], 1)
        u = u + (dropped**2).sum(1)
    state = ej.run(
        ej.ekf(form="low_rank", rank=rank) if rank else ej.ekf(form="diagonal"), X, y
    ).state
    close((state.theta, state.covariance), (theta, np.linalg.inv(np.diag(u) + W @ W.T)), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("form", [{"form": "diagonal"}, {"form": "low_rank", "rank": 4}])
def test_memory_is_linear_in_the_dimension(form):
    fit = ej.run(ej.ekf(**form), *data(10, 100_000))
    assert fit.ok
    assert sum(a.size for a in jax.tree.leaves(fit.state)) <= 6 * 100_000
