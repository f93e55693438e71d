"""`ej.auto(sparse=True)`. All its runs have one width, and so share a program."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import ekf_jax as ej
from ekf_jax.sklearn import KalmanClassifier
from tests.support import ROOT, close

DIM, AUTO = 400, ej.auto(sparse=True)


def stream(steps=1000, intercept=-1.0):
    """Five indicators of 79 levels each, and three numeric columns."""
    rng = np.random.default_rng(0)
    X = np.zeros((steps, DIM))
    X[np.arange(steps)[:, None], 79 * np.arange(5) + rng.zipf(1.5, (steps, 5)) % 79] = 1
    X[:, -3:] = rng.normal(size=(steps, 3))
    theta = np.append(rng.normal(0, 0.5, DIM - 3), [1, -1, 0])
    logits = X @ theta
    return X, logits - logits.mean() + intercept > rng.logistic(size=steps)


X, y = stream()


def run(X, y, learner=AUTO, **options):
    return ej.run(learner, scipy.sparse.csr_array(X), y, **options)


def by_hand(X, y):
    """As the manual describes it, with the intercept as a last column, if none is centred."""
    variance, tail, noise, caution, boldness = np.transpose(
        [(0.01, 10, 0, 0.1, 0), (0.6, 3, 0, 0.4, 1), (10, 0, 0.01, 0.6, 0)]
    )
    theta, information = np.zeros((2, DIM + 1, 3))
    size, count, rates = np.zeros(DIM + 1), np.zeros(DIM + 1), np.array([0.3, 0.05, 0.01, 0.002])
    a, P, trend = np.append(np.full(3, 1 / 3), np.zeros(5)), np.eye(8) / 10, np.zeros(4)
    for x, label in zip(np.column_stack([X, np.ones(len(X))]), y, strict=True):
        own = np.flatnonzero(x)
        is_far = (abs(x[own]) > 20 * size[own]) | (abs(x[own]) < size[own] / 20)
        is_tiny = abs(x[own]) < size[own] / 400
        count[own] = np.where(is_far & (count[own] < 3), 1, count[own] + 1 - 2 * is_tiny)
        seen = np.where(is_tiny, size[own], np.minimum(abs(x[own]), 20 * size[own]))
        seen = np.where(count[own] == 1, abs(x[own]), seen)
        size[own] += (seen - size[own]) * 2 / (count[own] + 1)
        u = np.clip(x[own] / size[own], -20, 20)[:, None]
        prior = np.where(own[:, None] == DIM, 4, variance[None]) + tail * theta[own] ** 2
        V = 1 / (1 / prior + information[own])
        k = (1 + caution * (V * u**2).sum(0)) ** -0.5
        z = np.clip(k * (theta[own] * u).sum(0), -16, 16)
        p = expit(z)
        theta[own] += V * u * k * (label - p)
        grown = information[own] + u**2 * (p * (1 - p) + (label - p) ** 2) / 2 * k ** (
            2 - 2 * boldness
        )
        information[own] = 1 / (1 / grown + noise)
        inputs = np.concatenate([z, trend, [1]])
        k = (1 + np.pi / 8 * inputs @ P @ inputs) ** -0.5
        yield (logit := k * a @ inputs)
        p = expit(logit)
        P = np.linalg.inv(np.linalg.inv(P) + p * (1 - p) * k**2 * np.outer(inputs, inputs))
        a, P = a + P @ inputs * k * (label - p), P + 1e-5 * (np.eye(8) / 10 - P)
        trend = (1 - rates) * trend + 2 * rates**0.5 * (label - p)


def test_it_equals_a_literal_loop_and_goes_on_when_saved(tmp_path):
    close(run(X, y).logits, np.fromiter(by_hand(X, y), float), 1e-8)
    ej.save(tmp_path / "model", (AUTO, run(X[:300], y[:300]).state))
    learner, state = ej.load(tmp_path / "model")
    close(run(X[300:], y[300:], learner, state=state).state, run(X, y).state)


def test_units_do_not_matter_and_the_line_is_in_the_callers():
    units = np.append(np.ones(DIM - 3), [1e9, -1e-9, 3.0])
    usual, scaled = run(X, y), run(X * units, y)
    close((scaled.logits, scaled.state.theta * units), (usual.logits, usual.state.theta), 1e-8)
    low, high = ej.uncertainty.theta_interval(usual.state, 0.999)
    assert ((low[-3:] < np.array([1, -1, 0])) & (np.array([1, -1, 0]) < high[-3:])).all()
    rows = scipy.sparse.csr_array(X)
    logits = AUTO.predict(usual.state, rows)
    assert np.std(logits - X @ usual.state.theta) < 0.1
    assert abs(np.mean(logits - X @ usual.state.theta) - usual.state.intercept) < 0.05
    close(ej.uncertainty.probability(usual.state, rows), expit(logits))


def test_it_fits_an_intercept_and_survives_odd_values():
    rare = np.arange(1000) % 20 == 0
    empty = np.vstack([X[:1], 0 * X[1:]])
    assert 0.03 < expit(run(empty, rare).logits[500:]).mean() < 0.07
    usual = run(X, y).losses[500:].mean()
    for row, factor in [(0, 1e-30), (0, 1e30), (1, 1e30), (100, 1e30)]:
        odd = X.copy()
        odd[row, -3:] *= factor
        assert run(odd, y).losses[500:].mean() < usual + 0.03, (row, factor)


@pytest.mark.parametrize("codes", [3, 20])
def test_far_codes_at_the_start_cost_little(codes):
    coded = X.copy()
    coded[:codes, -3] = 2**32 - 1
    assert run(coded, y).losses[500:].mean() < run(X, y).losses[500:].mean() + 0.01


@pytest.mark.parametrize("kind", ["years", "sorted", "gaps", "longitudes", "after codes"])
def test_a_common_column_far_from_zero_is_learnt_as_if_it_were_centred(kind):
    rng, rows = np.random.default_rng(1), X.copy()
    steps = rng.integers(-7, 8, 1000)
    steps = np.sort(steps) if kind == "sorted" else steps
    labels = steps / 2 > rng.logistic(size=1000)
    origin, unit = (-74, 0.01) if kind == "longitudes" else (2017, 1)
    rows[:, -1] = (origin + unit * steps) * (rng.random(1000) > 0.05 * (kind == "gaps"))
    rows[: 3 * (kind == "after codes"), -1] = 2**32
    state, used = AUTO.without_trend(run(rows, labels).state), (abs(rows[:, -1] - origin) < 9)
    assert 0.4 < state.theta[-1] * unit < 0.6
    logits = AUTO.predict(state, scipy.sparse.csr_array(rows))[used]
    best = log_loss(labels[used], expit(steps[used] / 2))
    assert log_loss(labels[used], expit(logits)) < best + 0.02
    assert abs(logits - rows[used] @ state.theta - state.intercept).mean() < 0.15
    close(ej.run(AUTO, rows, labels).logits, run(rows, labels).logits, 1e-8)


@pytest.mark.optimised
@pytest.mark.default_jax
def test_a_long_stream_of_rising_seconds_gives_their_slope():
    steps = np.linspace(-2, 2, 300_000)
    labels = steps > np.random.default_rng(0).logistic(size=len(steps))
    rows = ej.sparse(np.zeros((len(steps), 1), int), (1.7e9 + 1e7 * steps)[:, None], 1)
    assert 0.9 < 1e7 * AUTO.without_trend(ej.run(AUTO, rows, labels).state).theta[0] < 1.1


def test_a_column_that_stops_being_common_tells_by_its_presence_again():
    rng, rows = np.random.default_rng(1), X.copy()
    is_present = (np.arange(1000) < 50) | (rng.random(1000) < 0.3)
    rows[:, -1] = is_present * rng.normal(5, 0.1, 1000)
    assert run(rows, is_present).losses[500:].mean() < 0.1


@pytest.mark.exhaustive_after_first
@pytest.mark.parametrize("length", [8, 1, 50])
def test_a_fitted_model_does_not_depend_on_its_last_rows(length):
    rng = np.random.default_rng(0)
    labels = np.repeat(rng.random(16000 // length) < 0.3, length)
    telling = rng.integers(0, 150, 16000) + 150 * labels
    levels = np.where(rng.random(16000) < 0.5, telling, rng.integers(0, 300, 16000))
    rows = scipy.sparse.eye_array(DIM, format="csr")[levels]
    for end in (np.flatnonzero(labels[:8000] == label)[-1] + 1 for label in (0, 1)):
        ours, theirs = (
            model.fit(rows[:end], labels[:end])
            for model in (KalmanClassifier(shuffle=False), LogisticRegression())
        )
        losses = [log_loss(labels[8000:], m.predict_proba(rows[8000:])) for m in (ours, theirs)]
        assert losses[0] < losses[1] + 0.03
        line = rows @ ours.coef_[0] + ours.intercept_
        assert abs(ours.decision_function(rows) - line).mean() < 0.05


@pytest.mark.slow
def test_wrappers_leave_out_the_trend_too_and_drift_keeps_it():
    state = run(X, y).state
    for wrapped in ej.mixture([AUTO, ej.ogd()]), ej.mixture([AUTO, AUTO]), ej.averaged(AUTO):
        leaves = jax.tree.leaves_with_path(wrapped.without_trend(run(X, y, wrapped).state))
        trends = [leaf for path, leaf in leaves if jax.tree_util.keystr(path).endswith("trend")]
        assert {bool(trend.any()) for trend in trends} == {False}
    assert ej.auto(sparse=True, drift=True).without_trend(state).model.trend.all()


@pytest.mark.slow
def test_thompson_sampling_tries_an_arm_that_it_has_never_seen():
    rng, policy = np.random.default_rng(0), ej.bandits.thompson(AUTO)
    arms, played = np.eye(4), rng.integers(0, 3, 900)
    state = ej.run(policy, arms[played], 1.0 * (rng.random(900) < (played + 1) / 8)).state
    close(state.variances[3], 0.6)
    keys = jax.random.split(jax.random.key(0), 1000)
    assert (jax.vmap(lambda key: policy.choose(state, arms, key).arm)(keys) == 3).mean() > 0.2


def test_weights_move_the_odds_and_a_skipped_row_changes_nothing():
    rows, labels = stream(intercept=-4.0)
    weights = np.where(labels, 9.0, 1)
    chances = expit(run(rows, labels, weights=weights).logits[300:])
    close(
        np.average(chances, weights=weights[300:]),
        np.average(labels[300:], weights=weights[300:]),
        0.05,
    )
    kept = np.arange(1000) % 3 > 0
    close(
        run(X, y, weights=1.0 * kept).state,
        run(X[kept], y[kept], weights=np.ones(kept.sum())).state,
    )


@pytest.mark.slow
def test_with_drift_the_trend_fades_by_time():
    learner, times = ej.auto(sparse=True, drift=True), np.arange(1000.0)
    close(run(X, y, learner).logits, run(X, y).logits)
    first = run(X, y, learner, times=times)
    close(run(X, y, learner, times=60 * times + 1e9).logits, first.logits, 1e-8)
    later = learner.update(first.state, X[0], np.nan, time=1e9)
    assert abs(later.model.trend).max() < 0.2 * abs(first.state.model.trend).max()


@pytest.mark.slow
def test_its_derivative_in_the_values():
    indices = np.argsort(X[:50] == 0, axis=1, kind="stable")[:, :8]
    values = np.take_along_axis(X[:50], indices, 1)
    way = np.random.default_rng(0).normal(size=values.shape)

    def loss(values):
        return ej.run(AUTO, ej.sparse(indices, values, DIM), y[:50]).losses.sum()

    slope = (loss(values + 1e-7 * way) - loss(values - 1e-7 * way)) / 2e-7
    close((jax.grad(loss)(values) * way).sum(), slope, 1e-5)


@pytest.mark.optimised
@pytest.mark.default_jax
def test_it_beats_vowpal_wabbit_on_football():
    """On these rows VW 9.11 has 0.6175, with --coin 0.6220, and with --ftrl 0.6074."""
    games = pd.read_csv(ROOT / "docs" / "guides" / "international_results.csv.gz")
    columns = [pd.factorize(games[name])[0] for name in ("home_team", "away_team", "neutral")]
    rows = ej.sparse(np.column_stack(columns) + 1000 * np.arange(3), 1.0, 2**18)
    with ej.paths_taken() as paths:
        fit = ej.run(AUTO, rows, games.home_score > games.away_score)
    assert fit.losses.mean() < 0.6074
    assert paths[0].fused
