"""`ej.auto`: its arithmetic, its regret, and its indifference to units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, logsumexp
from sklearn.datasets import load_breast_cancer

import ekf_jax as ej
from ekf_jax.learners.auto.first_values import FirstValues
from tests.support import close, data


def literal_columns(values):
    """For one column: each row's value, its tamed value, and the spread after the row."""
    sample, departures, changes, unit = [], 0, 0, 0.0
    origin = centre = last = values[0]
    for t, x in enumerate(values):
        taken = len(sample) < 12 and departures < 16 and sample.count(x) < 2
        if taken := taken and (t < 16 or x != centre):
            sample = sorted([*sample, x])
            if t < 16:
                centre = np.clip(centre, sample[(len(sample) - 1) // 2], sample[len(sample) // 2])
            scale, code = literal_scale(sample, centre), centre
            if t < 16:
                reach = 0 if len(sample) == 3 and x == centre == last else 1.5 * scale
                origin = np.clip(origin, centre - reach, centre + reach)
            unit = np.clip(unit, scale / 2, scale * 2) if unit else scale
            mean, spread = ((centre - origin) / unit, 0.7 * scale / unit) if unit else (0, 0.7)
        value = (x - origin) / unit if unit else 0
        far, changed = (value - mean) / spread, x != last
        tamed = mean + spread * np.clip(far, -3, 3) * min(1, 100 / max(abs(far), 1)) ** 2
        changes += changed
        if not taken and not (abs(far) > 100 and x == code):
            mean += spread * np.clip(far, -1, 1) * 2 / (t + 1)
            spread *= 1 + changed * (min(abs(far), 4) - 1) / max(changes, 2)
        departures, last, code = departures + (x != origin), x, x if abs(far) > 100 else code
        yield value, tamed, spread, unit != 0


def literal_scale(sample, centre):
    sides = [sorted(s * (v - centre) for v in sample if s * (v - centre) > 0) for s in (-1, 1)]
    typical = min((side[(len(side) - 1) // 2] for side in sides if side), default=0)
    return np.minimum(sides[0] + sides[1], 8 * typical).mean() if typical else 0.0


def literal_auto(X, y):
    """Each row's loss, with the members in information form and their moments by quadrature."""
    settings, grid = ej.auto().members, np.linspace(-12, 12, 20_001)
    variances, log_weights = settings.variance, np.log(ej.auto().weights)

    def wanted(spreads, varied):
        return np.c_[1 / (4 + variances * (1 + 2 * varied)), np.outer(1 / variances, spreads**2)]

    priors = wanted(np.full(X.shape[1], 0.7), 16)
    precisions, thetas = [np.diag(prior) for prior in priors], np.zeros_like(priors)
    columns = np.array([list(literal_columns(column)) for column in X.T]).transpose(1, 2, 0)
    for t, (values, tamed, spreads, varied) in enumerate(columns):
        growth = np.exp(np.r_[1, varied] * 0.7 * 500 / (t + 500) ** 2)
        for k, theta in enumerate(thetas):
            x = np.r_[1, tamed if settings.wary[k] else values]
            if (size := abs(theta @ x)) > 15:
                x *= (16 - 1 / (size - 14)) / size
            gain = np.linalg.solve(precisions[k], x)
            z = theta @ x + grid * np.sqrt(x @ gain)
            mass = np.exp(-(grid**2) / 2) * expit(z if y[t] else -z)
            log_weights[k] += np.log(mass.sum() / np.exp(-(grid**2) / 2).sum())
            mean = np.average(z, weights=mass)
            w = 1 / np.average((z - mean) ** 2, weights=mass) - 1 / (x @ gain)
            theta += gain * (mean - theta @ x) / (x @ gain)
            precisions[k] = (precisions[k] + w * np.outer(x, x)) / np.outer(growth, growth) ** 0.5
        priors /= growth
        ratios = wanted(spreads, varied.sum()) / priors
        errors = np.maximum(ratios, 1 / ratios) - 1
        for k in range(len(thetas) if errors.max() > 0.5 else 0):
            j, information = errors[k].round(9).argmax(), precisions[k] @ thetas[k]
            change = priors[k, j] * (max(ratios[k, j], 1 / 4) - 1)
            priors[k, j] += change
            precisions[k][j, j] += change
            thetas[k] = np.linalg.solve(precisions[k], information)
        yield -(total := logsumexp(log_weights))
        log_weights -= total


def awkward_rows(seed):
    """A column with odd values, a skewed one, and a sparse one that varies late."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=60), rng.lognormal(0, 1.5, 60), rng.poisson(0.5, 60)])
    X[: rng.integers(30), 2] = 0
    y = rng.random(60) < expit(X @ [2, -1, 1])
    X[:, 0] += 999
    X[[seed % 3, 30, 45], 0] = 0
    return X, y


@pytest.mark.parametrize("seed", range(4))
def test_against_a_literal_loop(seed):
    X, y = awkward_rows(seed)
    close(ej.run(ej.auto(), X, y).losses, np.array(list(literal_auto(X, y))), 1e-3)


def test_first_values_against_sorting():
    rng = np.random.default_rng(0)
    X = np.round(rng.standard_cauchy((16, 200)) * 10 ** rng.uniform(-1, 1, 200))
    first, offer = FirstValues.empty(200, X.dtype), jax.jit(FirstValues.offered)
    for t, x in enumerate(X):
        first, _ = offer(first, jnp.asarray(x), jnp.asarray(t, X.dtype))
    for j, (held, centre, scale) in enumerate(np.c_[first.held, first.centre, first.scale]):
        sample = sorted([v for t, v in enumerate(X[:, j]) if (X[:t, j] == v).sum() < 2][:12])
        assert np.asarray(first.values)[: int(held), j].tolist() == sample
        assert centre in (sample[(len(sample) - 1) // 2], sample[len(sample) // 2])
        assert scale == pytest.approx(literal_scale(sample, centre))


@pytest.mark.parametrize("seed", range(4))
def test_the_units_of_awkward_columns_do_not_matter(seed):
    (X, y), rng = awkward_rows(seed), np.random.default_rng(seed)
    changed = (X + rng.normal(0, 100, 3)) * rng.choice([-1, 1], 3) * 10 ** rng.uniform(-6, 6, 3)
    close(ej.run(ej.auto(), changed, y).logits, ej.run(ej.auto(), X, y).logits, 1e-7)


def test_the_probability_of_a_wild_row_is_the_predicted_one():
    X, y = awkward_rows(0)
    state, wild = ej.run(ej.auto(), X, y).state, np.r_[np.eye(3) * 1e9, np.eye(3) * -30]
    logits = ej.auto().predict(state, wild)
    assert abs(logits).max() < 16
    close(ej.uncertainty.probability(state, wild), expit(logits))


@pytest.mark.slow
def test_a_unit_is_final_once_many_rows_depend_on_it():
    """The sparse column's origin is not its usual value, so every row has a feature there."""
    X, y = awkward_rows(0)
    X[:, 2] = np.r_[0.01, -0.01, np.zeros(38), X[40:, 1]]
    early, whole = (ej.run(ej.auto(), X, y, mask=np.arange(60) < n).state for n in (40, 60))
    close(whole.columns.unit, early.columns.unit, 0)


def test_a_zero_before_timestamps_that_are_a_second_apart():
    X, y = awkward_rows(0)
    X[:, 2] = np.r_[0, 1.7e9 + np.arange(59)]
    assert 1 < ej.run(ej.auto(), X, y).state.columns.unit[2] < 20


def test_infinity_under_jit_is_not_taken_for_an_odd_value():
    learner, state = ej.auto(), ej.run(ej.auto(), *awkward_rows(0)).state
    assert np.isnan(jax.jit(learner.predict)(state, jnp.array([np.inf, 1, 0])))


def test_apart_each_class_is_learnt_as_if_against_the_rest():
    X, y = awkward_rows(0)
    labels = y + (X[:, 1] > 1) * 1.0
    fit = ej.run(ej.auto(family=ej.families.multinomial(3)).apart, X, labels)
    for k in range(3):
        alone = ej.run(ej.auto(), X, labels == k)
        close(
            (fit.logits[:, k], fit.state.theta[k]), (np.log(expit(alone.logits)), alone.state.theta)
        )
    close(fit.state.columns, alone.state.columns)


@pytest.mark.optimised
@pytest.mark.default_jax
@pytest.mark.parametrize(("theta", "limit"), [(ej.streams.WS1, 60), (ej.streams.WS2, 44)])
def test_auto_regret(theta, limit):
    result = ej.study(
        {"auto": ej.auto()}, ej.streams.logistic(theta), key=1, trials=40, steps=10**5
    )
    assert result.mean("auto", "expected_regret")[-1] <= limit


@pytest.mark.optimised
@pytest.mark.default_jax
def test_auto_on_the_constant_stream():
    assert ej.run(ej.auto(), np.ones((10**6, 1)), np.ones(10**6)).losses.sum() <= 5


@pytest.mark.slow
def test_auto_on_raw_data_whatever_the_units():
    X, y = load_breast_cancer(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    X, y = X[order], y[order]
    fit = ej.run(ej.auto(), X, y)
    assert fit.losses.mean() < 0.13  # River's scaler and logistic regression lose 0.198.
    for scale, shift in ((1e6, 0), (1e-6, 0), (-1, 1e4)):
        changed = X.copy()
        changed[:, 3] = changed[:, 3] * scale + shift
        close(ej.run(ej.auto(), changed, y).logits, fit.logits, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("constant", [[], [2.0]])
def test_autos_coefficients_are_in_the_callers_units(constant):
    X, y = data(2000, 2)
    X = np.column_stack([np.tile(constant, (2000, 1)), X * [100, 0.01] + [500, 3]])
    state = ej.run(ej.auto(), X, y).state
    np.testing.assert_allclose(state.theta[-2:], [0.01, 100], rtol=0.2)
    close(
        X[:5] @ state.theta + state.intercept,
        sum(ej.uncertainty.logit_interval(state, X[:5])) / 2,
        1e-8,
    )
    assert bool(state.intercept == 0) == bool(constant)
    close(np.diag(state.covariance), state.variances)
