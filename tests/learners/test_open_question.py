"""The sequence on which the EKF's regret is linear, and the lazy leader, whose regret is not."""

import numpy as np
import pytest
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.cli import main
from experiments.turning import limit
from tests.support import close, data

X, y = data(60)


def regret(learner, stream, steps, trials=1, **options):
    size = {"key": 0, "trials": trials, "steps": steps, "checkpoints": [steps]}
    return ej.study({"it": learner}, stream, **size, **options).mean("it")[-1]


def test_the_ekfs_regret_is_linear_and_tends_to_its_limit():
    _, labels = ej.rows(ej.streams.turning(32), key=0, trial=0, steps=6)
    assert labels.tolist() == [1, -1, 1, -1, 1, 1]
    assert limit() == pytest.approx(0.029808, abs=5e-7)
    for n, expected in {8000: 244.2, 80_000: 2391.6, 800_000: 23_854.6}.items():
        found = regret(ej.ekf(), ej.streams.turning(n), n)
        assert found == pytest.approx(expected, abs=0.06)
        assert 0 < found - limit() * n < np.log(n)


def test_the_command_turns_at_an_eighth_of_its_steps(tmp_path):
    options = "--stream turning --learners ekf,lazy-ftl --steps 800 --trials 1 --dtype float64"
    assert main(["study", *options.split(), "--out", str(tmp_path)]) == 0
    result = ej.load(tmp_path / "result.npz")
    assert result.mean("ekf")[-1] == pytest.approx(28.4, abs=0.06)
    assert result.mean("lazy-ftl")[-1] < 8


@pytest.mark.optimised
def test_the_lazy_leaders_regret_on_it_stays_small():
    assert 0 < regret(ej.lazy_ftl(), ej.streams.turning(10**6), 10**6, dtype="float32") < 20
    # At one of these refits, the loss's rounding hides the decrease that Newton's step makes.
    assert regret(ej.lazy_ftl(), ej.streams.turning(80_000), 80_000) == pytest.approx(11, abs=0.1)


@pytest.mark.optimised
def test_the_lazy_leader_is_within_five_percent_of_ftl_on_the_published_streams():
    for theta in ej.streams.WS1, ej.streams.WS2:
        lazy, exact = (
            regret(make(), ej.streams.logistic(theta), 500, 4) for make in (ej.lazy_ftl, ej.ftl)
        )
        assert lazy == pytest.approx(exact, rel=0.05)


def test_the_lazy_leader_equals_a_literal_loop():
    weights, slack = np.resize([1, 0.5, 0, 2], 60), 2.0
    theta, anchor, P, kept, logits, refits = np.zeros(3), np.zeros(3), 2 * np.eye(3), [], [], 0
    for i, (x, w) in enumerate(zip(X, weights, strict=True)):
        logits.append(theta @ x)
        if not w:
            continue
        kept, p = [*kept, i], expit(theta @ x)
        P = np.linalg.inv(np.linalg.inv(P) + w * p * (1 - p) * np.outer(x, x))
        theta, rows = theta + w * P @ x * ((y[i] > 0) - p), X[kept]
        ends = (theta - anchor) * np.array([rows.min(0), rows.max(0)])
        in_box = max(ends.max(0).sum(), -ends.min(0).sum())
        in_ball = np.linalg.norm(theta - anchor) * np.linalg.norm(rows, axis=1).max()
        if min(in_box, in_ball) > slack / len(kept) ** 0.5:
            for _ in range(20):
                p = expit(rows @ theta)
                P = np.linalg.inv(np.eye(3) / 2 + rows.T * (weights[kept] * p * (1 - p)) @ rows)
                theta = theta + P @ (rows.T @ (weights[kept] * ((y[kept] > 0) - p)) - theta / 2)
            anchor, refits = theta, refits + 1
    assert 3 < refits < 30
    fit = ej.run(ej.lazy_ftl(2.0, slack=slack), X, y, weights=weights)
    close((fit.logits, fit.state.theta, fit.state.covariance), (np.array(logits), theta, P), 1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("family", "labels"),
    [
        (ej.families.poisson(), 400.0 * (y + 1)),
        (ej.families.multinomial(3), np.arange(60) % 3),
        pytest.param(ej.families.binomial(4), y + 2, marks=pytest.mark.exhaustive),
        pytest.param(ej.families.gaussian(0.5), X.sum(1), marks=pytest.mark.exhaustive),
        pytest.param(ej.families.custom(lambda z: z**2 + z**4), y, marks=pytest.mark.exhaustive),
    ],
)
def test_without_slack_it_is_ftl_in_every_family(family, labels):
    options = {"prior_mean": 0.1, "family": family}
    lazy, exact = ej.lazy_ftl(2.0, slack=0, **options), ej.ftl(2.0, **options)
    close(ej.run(lazy, X, labels).logits, ej.run(exact, X, labels).logits, 1e-8)


def test_the_lazy_leader_reports_bad_input():
    with pytest.raises(ValueError, match="slack must be"):
        ej.lazy_ftl(slack=-1)
    with pytest.raises(ValueError, match="horizon"):
        ej.lazy_ftl().init(3)
