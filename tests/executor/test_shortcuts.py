"""Blocks of rows and closed-form derivatives, for every filter, in runs and in studies."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax.drivers.study import job
from ekf_jax.executor import WorkerPool
from ekf_jax.executor.path import forcing
from ekf_jax.executor.step_plan import MIN_BLOCK_DIM
from tests.support import STREAM, Descent, OwnEKF, close, data, literal, study, with_path

pytestmark = pytest.mark.usefixtures("one_core")
DIM, STEPS = 4, 75  # Two blocks and a part of one.
SIZE = {"trials": 2, "steps": 150, "checkpoints": [1, 37, 150]}
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def noise_of(rank, dim):
    return [0.01, np.linspace(0, 0.02, dim), (np.eye(dim) + 0.5) / 100][rank]


def with_gaps(dim, trials=()):
    """Rows, soft labels of which some are NaN, weights of which some are 0, and NaN padding."""
    X, y = data(STEPS, dim, trials)
    mask = np.broadcast_to(np.arange(STEPS) < 70, y.shape)
    labels = np.where(np.arange(STEPS) % 7 == 3, np.nan, 0.5 + 0.4 * y)
    return np.where(mask[..., None], X, np.nan), labels, np.resize([1.0, 0, 2, 1], y.shape), mask


@pytest.mark.parametrize(
    ("learner", "least"), [(ej.ekf(), MIN_BLOCK_DIM), (ej.auto(), 2 * MIN_BLOCK_DIM)]
)
def test_blocks_are_taken_unasked_for_many_features(learner, least):
    def in_a_run(dim):
        return ej.run(learner, *data(STEPS, dim)).ok

    def in_a_study(dim):
        return study(ej.streams.logistic(np.ones(dim)), learner, **SIZE).ok

    for driver in in_a_run, in_a_study:
        for dim in least - 1, least:
            path = with_path(jax.eval_shape, functools.partial(driver, dim))[1]
            assert (path.name == "blocks") == (dim == least)


@pytest.mark.parametrize("strategy", ["tangent", "blocks"])
def test_a_drifting_truncated_filter_and_its_slopes_are_those_of_the_printed_loop(strategy):
    (X, y), direction = data(STEPS, DIM), data(STEPS, DIM, seed=1)[0]

    def printed(prior, noise, shift):
        options = {"floor": lambda t: t**-0.49, "before": lambda P: P + noise * np.eye(DIM)}
        z, theta, P = literal(X + shift * direction, y, 0 * X[0], prior * np.eye(DIM), **options)
        return np.logaddexp(0, -y * z).sum() + theta.sum() + (P**2).sum()

    def ours(prior, noise, shift):
        learner = ej.truncated_ekf(prior, process_noise=noise)
        fit = ej.run(learner, X + shift * direction, y)
        return fit.losses.sum() + fit.state.theta.sum() + (fit.state.covariance**2).sum()

    point = np.array([2.0, 0.01, 0.0])
    with forcing(strategy):
        (value, slopes), path = with_path(jax.jit(jax.value_and_grad(ours, (0, 1, 2))), *point)
    assert (path.name, "in blocks" in path.reason) == ("tangent", strategy == "blocks")
    close(value, printed(*point))
    close(
        slopes, [(printed(*point + h) - printed(*point - h)) / 2e-6 for h in 1e-6 * np.eye(3)], 1e-6
    )


FILTERS = {
    "ekf": ej.ekf,
    "matching": ej.moment_matching,
    "iterated": ej.iterated_ekf,
    "poisson": functools.partial(ej.ekf, family="poisson"),
}


@pytest.mark.parametrize(
    ("name", "noise_rank", "strategy", "dim", "trials"),
    [
        pytest.param("ekf", 2, "tangent", 3, 13, marks=slow),
        pytest.param("matching", 1, "blocks", DIM, 2, marks=slow),
        *(
            pytest.param(name, rank, *way, 2, marks=exhaustive)
            for name in FILTERS
            for rank in range(3)
            for way in (("tangent", 3), ("tangent", 21), ("blocks", MIN_BLOCK_DIM))
        ),
    ],
)
def test_derivatives_in_everything_equal_the_plain_paths(name, noise_rank, strategy, dim, trials):
    X, labels, weights, mask = with_gaps(dim, (trials,))

    def loss(X, labels, weights, prior, noise, fast):
        learner = FILTERS[name](prior, process_noise=noise)
        fit = ej.run(learner, X, labels, weights=weights, mask=mask, fast=fast)
        return fit.losses.sum() + fit.state.theta.sum() + (fit.state.covariance**2).sum()

    both = jax.jit(jax.value_and_grad(loss, range(5)), static_argnums=5)
    arguments = X, labels, weights, np.linspace(1, 2, dim), noise_of(noise_rank, dim)
    with forcing(strategy):
        fast, path = with_path(both, *arguments, True)
    assert (path.name, "in blocks" in path.reason) == ("tangent", strategy == "blocks")
    close(fast, both(*arguments, False), 1e-8)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        pytest.param(jax.jacrev, jax.jacrev, marks=slow),
        pytest.param(jax.jacfwd, jax.jacrev, marks=exhaustive),
        pytest.param(jax.jacrev, jax.jacfwd, marks=exhaustive),
        pytest.param(jax.jacfwd, jax.jacfwd, marks=exhaustive),
    ],
)
def test_second_derivatives_of_blocks_under_vmap(outer, inner, in_blocks):
    X, y = data(40, DIM, (2,))

    def loss(numbers, X, y):
        return ej.run(ej.ekf(numbers[0], process_noise=numbers[1]), X, y).losses.sum()

    def printed(prior, noise):
        P, Q = prior * np.eye(DIM), noise * np.eye(DIM)
        z = literal(X[1], y[1], np.zeros(DIM), P, before=lambda P: P + Q)[0]
        return np.logaddexp(0, -y[1] * z).sum()

    point, steps = np.array([2.0, 0.1]), 1e-4 * np.eye(2)
    expected = [
        [
            sum(s * t * printed(*point + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    second = jax.jit(jax.vmap(outer(inner(loss)), (None, 0, 0)))(point, X, y)
    close(second[1], np.array(expected) / 4e-8, 1e-4)


@pytest.mark.parametrize(
    ("dim", "noise", "fast"),
    [
        pytest.param(4, None, True, marks=[slow, pytest.mark.optimised]),
        pytest.param(4, None, False, marks=exhaustive),
        pytest.param(16, 1e-6, True, marks=exhaustive),
        pytest.param(MIN_BLOCK_DIM, None, True, marks=exhaustive),
    ],
)
def test_derivatives_stay_accurate_in_float32(dim, noise, fast):
    """Over 10⁵ rows under a prior of 10⁴, P shrinks by a factor of 10⁷ before it is rebuilt.

    The EKF itself is chaotic under that prior, so its derivatives mean nothing in any precision.
    """
    X, y = data(100_000, dim)
    X = X.astype("float32")

    def slopes(X, fast):
        def loss(X, prior):
            learner = ej.moment_matching(prior, process_noise=noise)
            return ej.run(learner, X, y, fast=fast).losses.sum()

        return jax.jit(jax.grad(loss, (0, 1)))(X, X.dtype.type(1e4))

    (by_rows, by_prior), path = with_path(slopes, X, fast)
    assert (path.name, by_rows.dtype) == ("tangent" if fast else "plain", "float32")
    exact_by_rows, exact_by_prior = slopes(X.astype("float64"), False)
    np.testing.assert_allclose(by_prior, exact_by_prior, rtol=1e-4)
    for rows in slice(10), slice(10, 1000), slice(1000, None):
        error = np.linalg.norm(by_rows[rows] - exact_by_rows[rows])
        assert error < 1e-4 * np.linalg.norm(exact_by_rows[rows])


@slow
@pytest.mark.optimised
def test_a_studys_derivative_stays_accurate_in_float32():
    def regret(prior, dtype):
        size = {"steps": 100_000, "checkpoints": [100_000], "dtype": dtype}
        return study(learner=ej.moment_matching(prior), **size).expected_regret["it"]

    single, double = (jax.jacrev(regret)(1e4, dtype) for dtype in ("float32", "float64"))
    np.testing.assert_allclose(single, double, rtol=1e-3)


@slow
@pytest.mark.default_jax
def test_reverse_mode_keeps_few_of_the_blocks_covariances():
    def loss(noise, X, y):
        return ej.run(ej.ekf(process_noise=noise), X, y).losses.sum()

    X, y = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((102_400, 500), (102_400,)))
    memory = jax.jit(jax.grad(loss, (0, 1))).lower(0.1, X, y).compile().memory_analysis()
    # One for each block would take 1600 MB, beside a few arrays of X's 205 MB.
    assert 0 < memory.temp_size_in_bytes < 900e6


def test_a_bad_row_in_a_block_leaves_the_earlier_predictions(in_blocks):
    X, y = data(STEPS, DIM)
    expected = literal(X[:40], y[:40], np.zeros(DIM), np.eye(DIM))[0]
    X[40, 2] = np.inf
    fit, path = with_path(jax.jit(lambda X: ej.run(ej.ekf(), X, y)), X)
    assert (path.name, bool(fit.ok)) == ("blocks", False)
    close(fit.logits[:40], expected)
    assert not np.isfinite(fit.logits[40:]).any()


@slow
@pytest.mark.parametrize("drift", [False, pytest.param(True, marks=exhaustive)])
def test_auto_in_blocks(drift, in_blocks):
    X, labels, weights, mask = with_gaps(DIM)
    X = X * np.geomspace(1e-3, 1e3, DIM) + 5
    X[:50, 0], X[60, 2] = 0, 1e4  # A column that begins late, and a wild value.
    run = functools.partial(ej.run, ej.auto(drift=drift), X, labels, weights=weights, mask=mask)
    fit, path = with_path(run)
    assert path.name == "blocks"
    close(fit, run(fast=False), 1e-8)


THETA = np.resize([0.3, -0.2], DIM)


def test_a_study_in_blocks_has_the_rows_of_its_key(in_blocks):
    stream = ej.streams.logistic(THETA)
    result, path = with_path(study, stream, **SIZE)
    assert path.name == "blocks"
    X, y = map(np.asarray, ej.rows(stream, key=0, trial=1, steps=150))
    logits = literal(X, y, np.zeros(DIM), np.eye(DIM))[0]
    lost = np.logaddexp(0, -y * logits) - np.logaddexp(0, -y * (X @ THETA))
    close(result.regret["it"][1], lost.cumsum()[[0, 36, 149]])


def test_the_slices_of_a_study_in_blocks_change_no_bit(monkeypatch, in_blocks):
    whole = study(ej.streams.logistic(THETA), **SIZE)
    monkeypatch.setattr(WorkerPool, "first_steps", lambda *_: 45)
    monkeypatch.setattr(job, "_GROWTH", 1)
    close(study(ej.streams.logistic(THETA), **SIZE), whole, 0)


@pytest.mark.parametrize(
    ("stream", "learner", "options"),
    [
        pytest.param(ej.streams.drifting(THETA, 0.01), ej.ekf(process_noise=1e-3), {}, marks=slow),
        pytest.param(
            ej.streams.replay(*data(150, DIM)),
            ej.moment_matching(),
            {"record": lambda state: state.theta},
            marks=exhaustive,
        ),
        pytest.param(ej.streams.logistic(THETA), ej.auto(), {}, marks=exhaustive),
    ],
)
def test_other_studies_in_blocks(stream, learner, options, in_blocks):
    with ej.paths_taken() as paths:
        result = study(stream, learner, **SIZE, **options)
    assert "blocks" in {path.name for path in paths}
    plain = study(stream, learner, **SIZE, **options, fast=False)
    close(jax.tree.leaves(result), jax.tree.leaves(plain), 1e-8)


def test_a_study_with_close_checkpoints_takes_no_blocks():
    def regret():
        return study(ej.streams.logistic(np.ones(MIN_BLOCK_DIM)), checkpoints=range(1, 61)).regret

    assert with_path(jax.eval_shape, regret)[1].name == "serial"


def slope_by_differences(function):
    return (function(0.5 + 1e-6) - function(0.5 - 1e-6)) / 2e-6


@pytest.mark.parametrize(
    ("make", "stream", "size", "name"),
    [
        (OwnEKF, STREAM, {"trials": 13}, "lanes"),
        pytest.param(lambda a: ej.from_optax(optax.adam(a)), STREAM, {}, "lanes", marks=slow),
        pytest.param(ej.ekf, ej.streams.logistic(THETA), SIZE, "tangent", marks=slow),
    ],
)
def test_a_studys_gradient_in_one_number_takes_a_fast_path(make, stream, size, name):
    @jax.jit
    def regret(number):
        return study(stream, make(number), **size).mean("it").sum()

    with forcing("blocks") if name == "tangent" else contextlib.nullcontext():
        slope, path = with_path(jax.grad(regret), 0.5)
    assert path.name == name
    close(slope, slope_by_differences(regret), 1e-6)


@slow
def test_a_studys_second_derivatives_in_its_learner_and_its_stream():
    def regret(numbers, fast):
        stream = ej.streams.logistic(numbers[1] * np.array([1, -1.0, 2]))
        return study(stream, Descent(numbers[0]), steps=9, fast=fast).expected_regret["it"].sum()

    second = jax.jit(jax.jacrev(jax.grad(regret)), static_argnums=1)
    close(second(np.array([0.5, 1.0]), True), second(np.array([0.5, 1.0]), False), 1e-8)


@slow
def test_reverse_mode_is_kept_for_many_numbers_and_for_a_users_own_rule():
    @jax.custom_vjp
    def doubled_slope(a):
        return a

    doubled_slope.defvjp(lambda a: (a, None), lambda _, cotangent: (2 * cotangent,))

    class Ruled(Descent):
        def update(self, state, x, y):
            return Descent(doubled_slope(self.rate)).update(state, x, y)

    def regret(make, numbers):
        return study(learner=make(numbers), steps=9).mean("it").sum()

    slope = jax.jit(jax.grad(regret, 1), static_argnums=0)
    close(slope(Ruled, 0.5), 2 * slope_by_differences(functools.partial(regret, Descent)), 1e-6)
    path = with_path(jax.eval_shape, functools.partial(slope, ej.ekf), jnp.eye(3))[1]
    assert str(path) == "plain: it is differentiated"
