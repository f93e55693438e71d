"""The best θ in a ball or under a prior, in `ej.hindsight` and in a study."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.linear_model import LogisticRegression

import ekf_jax as ej
from tests.support import SIZE, STREAM, close, data, study

X, y = data(60)


def total_loss(theta, X=X, y=y):
    return np.logaddexp(0, -y * (X @ theta)).sum()


def least_in_ball(function, dim, radius):
    inside = {"type": "ineq", "fun": lambda theta: 1 - theta @ theta / radius**2}
    options = {"ftol": 1e-14, "maxiter": 1000}
    return minimize(function, np.zeros(dim), jac="3-point", constraints=inside, options=options)


ROWS = {
    "plain": (X, y),
    "separable": (X, np.sign(X.sum(1))),
    "collinear": (X[:, [0, 0, 1]], y),
    "a column of zeros": (X * [1, 0, 1], y),
    "other units": (X * [30, 1, 0.03], y),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-5)])
def test_the_best_theta_in_a_ball(dtype, tolerance):
    for (rows, labels), radius in itertools.product(ROWS.values(), (0.01, 1.0, 8.0)):
        fit = ej.hindsight(rows.astype(dtype), labels, radius=radius)
        least = least_in_ball(lambda t, X=rows, y=labels: total_loss(t, X, y), 3, radius).fun
        assert fit.converged
        assert np.linalg.norm(fit.theta) <= radius * (1 + tolerance)
        close(
            (fit.loss, total_loss(np.float64(fit.theta), rows, labels)), (least, least), tolerance
        )


def test_a_large_ball_changes_nothing_and_separable_rows_reach_the_sphere():
    close(ej.hindsight(X, y, radius=1e30), ej.hindsight(X, y))
    fit = ej.hindsight(np.ones((60, 3), np.float32) / 3**0.5, np.ones(60), radius=10)
    close((np.linalg.norm(fit.theta), fit.loss), (10, 60 * np.logaddexp(0, -10)), 1e-5)


def test_a_priors_penalty_is_part_of_the_loss():
    theta = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-12).fit(X, y).coef_[0]
    close(
        ej.hindsight(X, y, prior_variance=0.5)[:2], (theta, total_loss(theta) + theta @ theta), 1e-6
    )


@pytest.mark.slow
def test_several_classes_in_a_ball_under_a_matrix():
    classes, root = np.arange(60) ** 2 % 3, np.random.default_rng(0).normal(size=(9, 9))
    P = root @ root.T + np.eye(9)

    def objective(theta):
        losses = -log_softmax(X @ theta.reshape(3, 3).T, 1)[np.arange(60), classes]
        return losses.sum() + theta @ np.linalg.solve(P, theta) / 2

    family, expected = ej.families.multinomial(3), least_in_ball(objective, 9, 0.3)
    fit = ej.hindsight(X, classes, family=family, radius=0.3, prior_variance=P)
    close((fit.theta.ravel(), fit.loss), (expected.x, expected.fun), 1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["radius", "prior_variance"])
def test_derivatives_in_the_limit_and_in_the_rows(name):
    def outputs(limit, scale):
        fit = ej.hindsight(X.at[:, 0].mul(scale), y, **{name: limit})
        return jnp.append(fit.theta, fit.loss)

    X = jnp.asarray(ROWS["plain"][0])
    slopes, values, h = jax.jit(jax.jacrev(outputs, (0, 1))), jax.jit(outputs), 1e-5
    for limit in 0.5, 50.0:  # On the sphere, and inside it.
        by_limit = (values(limit + h, 1.0) - values(limit - h, 1.0)) / (2 * h)
        by_scale = (values(limit, 1 + h) - values(limit, 1 - h)) / (2 * h)
        close(slopes(limit, 1.0), (by_limit, by_scale), 1e-6)
    assert np.isnan(values(-1.0, 1.0)[-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ej.hindsight(X, y, radius=0), "radius must be in"),
        (lambda: ej.comparator(prior_variance=-1), "prior_variance must be positive"),
        (lambda: ej.hindsight(X, y, prior_variance=[1, 2]), "there are 3 parameters"),
        (lambda: study(comparator=ej.comparator(prior_variance=[1, 2])), "there are 3 parameters"),
        (lambda: study(comparator=1.0), r"or ej\.comparator"),
        (
            lambda: study(
                ej.bandits.arms([1, 1]),
                ej.bandits.greedy(ej.ekf()),
                comparator=ej.comparator(radius=1),
            ),
            "does not work with a bandit",
        ),
    ],
)
def test_bad_comparators(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_sweep_over_the_radius_runs_its_learner_once():
    radii = [0.3, 1.0, 30.0]
    with ej.paths_taken() as paths:
        result = ej.sweep(
            {"it": ej.ekf()}, STREAM, {"radius": radii}, comparator=ej.comparator, **SIZE
        )
    rows, labels = map(np.asarray, ej.rows(STREAM, key=0, trial=3, steps=60))
    losses = np.cumsum(ej.run(ej.ekf(), rows, labels).losses)
    for (i, radius), n in itertools.product(enumerate(radii), (13, 60)):
        least = least_in_ball(lambda t, n=n: total_loss(t, rows[:n], labels[:n]), 3, radius).fun
        place = i, 3, list(result.steps).index(n)
        close(result.regret["it"][place], losses[n - 1] - least, 1e-6)
        close(result.loss["it"][place], losses[n - 1])
    assert len(paths) == 2
    assert result.best().axes == result.axes
    other = ej.study({"other": ej.ekf()}, STREAM, **SIZE, comparator=ej.comparator(radius=1))
    close(result.sel(radius=1).join(other).difference("it", "other").mean, 0 * result.steps)
    assert result.sel(radius=1).title.startswith("radius = 1: 5 trials of 60 steps, d = 3, against")


def test_another_ball_is_another_study(tmp_path):
    ball = study(comparator=ej.comparator(radius=1), resume=tmp_path / "file")
    assert ball.title.endswith("against the best θ in a ball of radius 1")
    nearly = {"comparator": ej.comparator(radius=1 + 1e-9)}
    for call in (
        lambda: study(**nearly, resume=tmp_path / "file"),
        lambda: ball.join(study(**nearly, first_trial=5)),
        lambda: ball.join(ej.study({"other": ej.ekf()}, STREAM, **SIZE, **nearly)),
    ):
        with pytest.raises(ValueError, match="differ in: comparators"):
            call()
    whole = ball.join(study(comparator=ej.comparator(radius=1), first_trial=5))
    assert whole.loss["it"].shape[0] == 10


@pytest.mark.slow
def test_each_learner_of_an_adaptive_stream_has_its_own_penalised_comparator():
    stream, prior = ej.streams.adaptive(3), {"prior_variance": 0.1}
    result = study(stream, comparator=ej.comparator(**prior))
    rows = ej.rows(stream, key=0, trial=2, steps=60, learner=ej.ekf())
    regret = ej.run(ej.ekf(), *rows).losses.sum() - ej.hindsight(*rows, **prior).loss
    close(result.regret["it"][2, -1], regret)
    assert result.title.endswith("under a prior of variance 0.1")


@pytest.mark.slow
def test_a_study_is_differentiated_in_the_radius():
    def regret(radius):
        return study(comparator=ej.comparator(radius=radius)).mean("it")[-1]

    close(jax.grad(regret)(0.5), (regret(0.5 + 1e-5) - regret(0.5 - 1e-5)) / 2e-5, 1e-6)


@pytest.mark.slow
def test_aioli_meets_its_bound_against_the_ball():
    ball, size = ej.comparator(radius=1), {"trials": 1, "steps": 1000}
    result = study(ej.streams.constant([0.01]), ej.aioli(1.0, 0.01), comparator=ball, **size)
    constants = {"dim": 1, "radius": 1, "feature_bound": 0.01, "comparator_norm": 1}
    assert result.mean("it")[-1] == pytest.approx(-1.18, abs=0.005)
    assert (result.mean("it") < ej.bounds.aioli_regret(steps=result.steps, **constants)).all()


@pytest.mark.slow
@pytest.mark.default_jax
def test_the_hard_stream_needs_its_ball():
    stream, radius = ej.streams.hazan_koren_levy(1000, -1), np.log(1000)
    result = study(
        stream, ej.ons(radius), trials=10, steps=1000, comparator=ej.comparator(radius=radius)
    )
    assert result.mean("it")[-1] == pytest.approx(13.98, abs=0.01)
