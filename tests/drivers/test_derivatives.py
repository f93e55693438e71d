import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads

import ekf_jax as ej
from tests.support import SIZE, STREAM, close, data, study


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (ej.ekf, (12, 3)),
        (ej.ekf, (45, 16)),
        pytest.param(ej.sos, (12, 3), marks=pytest.mark.exhaustive),
    ],
)
def test_both_modes_to_second_order(make, shape):
    X, y = data(*shape)

    @jax.jit
    def outputs(X, mean, variance, weights):
        fit = ej.run(make(variance, prior_mean=mean), X, y, weights=weights)
        return fit.losses, fit.logits, fit.state.theta, fit.state.covariance

    arguments = X, X[0], np.eye(shape[1]) + 0.2, np.linspace(0.5, 2, len(y))
    check_grads(outputs, arguments, order=2, eps=1e-6, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [20, pytest.param(80, marks=pytest.mark.slow)])
def test_long_runs_with_padding_equal_the_plain_gradient(dim):
    X, y = data(301, dim, (2,))
    mask = np.arange(301) < np.array([[150], [301]])

    def loss(X, soft, weights, variance, fast):
        return ej.run(ej.ekf(variance), X, soft, mask=mask, weights=weights, fast=fast).losses.sum()

    arguments = (
        np.where(mask[..., None], X, np.nan),
        0.5 + 0.4 * y,
        np.resize([1.0, 0, 2], y.shape),
        1.5,
    )
    close(*(jax.grad(loss, range(4))(*arguments, fast) for fast in (True, False)), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 16])
def test_inside_the_callers_jit_vmap_and_scan(dim):
    X, y = data(10, dim, (2, 3))

    def chunked(variance, X, y):
        def step(state, chunk):
            fit = ej.run(ej.ekf(variance), *chunk, state=state)
            return fit.state, fit.losses.sum()

        return jax.lax.scan(step, ej.ekf(variance).init(dim), (X, y))[1].sum()

    def whole(variance):
        return ej.run(
            ej.ekf(variance), X[1].reshape(30, dim), y[1].ravel(), fast=False
        ).losses.sum()

    second = jax.jit(jax.vmap(jax.grad(jax.grad(chunked)), (None, 0, 0)))(1.5, X, y)
    close(second[1], jax.hessian(whole)(1.5), 1e-8)


@pytest.mark.slow
@pytest.mark.float64
def test_implicit_derivatives_of_the_comparator():
    X, y = data(30)
    check_grads(jax.jit(lambda X: ej.hindsight(X, y)[:2]), (X,), order=2, eps=1e-6)


def test_a_traced_value_inside_a_closure():
    X, y = data()
    own = jax.grad(lambda rate: ej.run(ej.from_optax(optax.sgd(rate)), X, y).losses.sum())(0.1)
    close(own, jax.grad(lambda rate: ej.run(ej.ogd(rate, decay=0), X, y).losses.sum())(0.1))


@pytest.mark.slow
@pytest.mark.default_jax
@pytest.mark.parametrize("learner", [ej.ekf(), ej.ekf(form="square_root")])
def test_reverse_mode_keeps_no_covariance_for_each_step(learner):
    gradient = jax.jit(jax.grad(lambda X, y: ej.run(learner, X, y).losses.sum()))
    memory = gradient.lower(jnp.zeros((100_000, 64)), jnp.ones(100_000)).compile().memory_analysis()
    assert 0 < memory.temp_size_in_bytes < 300e6


def test_tune_finds_the_minimum_of_a_grid():
    X, y = data(100, trials=(8,))
    grid = [ej.run(ej.ekf(p), X, y).losses.mean() for p in np.logspace(-2, 2, 30)]
    tuned = ej.tune(ej.ekf, {"prior_variance": 0.01}, X, y)
    assert ej.run(tuned.learner, X, y).losses.mean() < min(grid) + 1e-5 < tuned.losses[0]
    start = {"prior_variance": np.eye(3), "prior_mean": np.zeros(3), "forgetting": 0.9}
    assert ej.tune(ej.ekf, start, X, y, steps=40).losses[-1] < min(grid)


KNOWN = np.array([1.0, 0, 1])
CORRELATED = (np.eye(3) + 0.3) * np.outer(KNOWN, KNOWN)


@pytest.mark.slow_after_first
@pytest.mark.default_jax
@pytest.mark.parametrize(
    ("prior", "noise"),
    [
        (KNOWN, None),
        (CORRELATED, None),
        (np.ones(3), KNOWN / 100),
        (KNOWN, KNOWN / 100),
        (CORRELATED, np.eye(3) / 100),  # Its eigenvectors have no derivative.
    ],
)
def test_both_forms_have_one_derivative_at_a_variance_of_zero(prior, noise):
    X, y = data()

    def loss(prior, noise, form):
        learner = ej.ekf(prior, prior_mean=0.5, process_noise=noise, form=form)
        return ej.run(learner, X, y, fast=False).losses.sum()

    slopes = [jax.grad(loss, (0, 1))(prior, noise, form) for form in ("square_root", "covariance")]
    close(*slopes, 1e-4)


@pytest.mark.slow
def test_the_closed_form_has_it_too():
    X, y = data(45, 16)

    def loss(prior, fast):
        return ej.run(ej.ekf(prior, prior_mean=0.5), X, y, fast=fast).losses.sum()

    close(*(jax.grad(loss)(np.resize(KNOWN, 16), fast) for fast in (True, False)))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", ["covariance", "square_root"])
def test_a_variance_of_zero_holds_its_coefficient(form):
    X, y = data()
    theta = ej.run(ej.ekf(CORRELATED, form=form), X, y).state.theta
    assert theta[1] == 0
    close(theta[::2], ej.run(ej.ekf(CORRELATED[::2, ::2]), X[:, ::2], y).state.theta)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("make", "prior"),
    [
        (ej.ekf, 0 * KNOWN),
        (ej.sos, KNOWN),
        (lambda prior: ej.ekf(prior, form="diagonal"), KNOWN),
        (lambda prior: ej.ekf(prior, forgetting=0.9), KNOWN),
    ],
)
def test_a_zero_that_is_refused_outside_jit_clears_ok_inside(make, prior):
    with pytest.raises(ValueError, match="positive definite"):
        make(prior)
    assert not jax.jit(lambda prior: ej.run(make(prior), *data(), fast=False).ok)(prior)


def by_differences(function):
    """The slope at 1.5, in float64."""
    with jax.enable_x64(True):
        return (function(1.5 + 1e-5) - function(1.5 - 1e-5)) / 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options", "kept_bytes"),
    [
        (ej.ekf, {}, 2**22),
        (ej.ekf, {"fast": False, "checkpoints": [7, 8, 41]}, 1),
        (ej.sos, {"comparator": "hindsight", "checkpoints": [30]}, 2**22),
    ],
)
def test_reverse_mode_through_a_study(make, options, kept_bytes, monkeypatch):
    def regret(prior):
        return study(learner=make(prior), **options).mean("it").sum()

    value, slope = regret(1.5), by_differences(regret)
    monkeypatch.setattr("ekf_jax.executor.plain._KEPT_BYTES", kept_bytes)
    close(jax.value_and_grad(regret)(1.5), (value, slope), 1e-7)


@pytest.mark.default_jax
def test_reverse_mode_through_a_study_keeps_few_of_its_states():
    stream, trials, steps = ej.streams.logistic(ej.streams.WS2), 100, 10**6

    def regret(prior):
        return study(stream, ej.ekf(prior), trials=trials, steps=steps).mean("it")[-1]

    memory = jax.jit(jax.grad(regret)).lower(1.0).compile().memory_analysis()
    assert 0 < memory.temp_size_in_bytes < 1000 * trials * 4 * (11 + 11**2)


@pytest.mark.slow
def test_reverse_mode_through_a_sweep():
    def regret(prior):
        learners, grid = {"it": lambda scale: ej.ekf(scale * prior)}, {"scale": [1, 2]}
        return ej.sweep(learners, STREAM, grid, **SIZE).mean("it").sum()

    close(jax.grad(regret)(1.5), by_differences(regret), 1e-7)


@pytest.mark.slow
def test_statistics_of_a_traced_result():
    def statistics(key):
        result = study(key=key)
        summaries = result.mean("it"), result.quantile("it", 0.3), result.estimate("it")
        return summaries, result.slope("it"), result.slope_band("it")

    key = jax.random.key(0)
    close(jax.jit(statistics)(key), statistics(key))
