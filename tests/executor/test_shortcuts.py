"""Blocks of rows and closed-form derivatives, for every filter, in runs and in studies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax.drivers.study import job
from ekf_jax.executor import Team
from ekf_jax.executor.outlook import MIN_BLOCK_DIM
from tests.support import STREAM, Descent, OwnEKF, close, data, literal, study, with_path

pytestmark = pytest.mark.usefixtures("one_core")
WIDE, STEPS = MIN_BLOCK_DIM, 75  # Two blocks and a part of one.
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def noise_of(rank, dim):
    return [0.01, np.linspace(0, 0.02, dim), (np.eye(dim) + 0.5) / 100][rank]


def with_gaps(dim, trials=()):
    """Rows, soft labels of which some are NaN, weights of which some are 0, and NaN padding."""
    X, y = data(STEPS, dim, trials)
    mask = np.broadcast_to(np.arange(STEPS) < 70, y.shape)
    labels = np.where(np.arange(STEPS) % 7 == 3, np.nan, 0.5 + 0.4 * y)
    return np.where(mask[..., None], X, np.nan), labels, np.resize([1.0, 0, 2, 1], y.shape), mask


@pytest.mark.parametrize("dim", [3, WIDE])
def test_a_drifting_truncated_filter_and_its_slopes_are_those_of_the_printed_loop(dim):
    (X, y), direction = data(STEPS, dim), data(STEPS, dim, seed=1)[0]

    def printed(prior, noise, shift):
        options = {"floor": lambda t: t**-0.49, "before": lambda P: P + noise * np.eye(dim)}
        z, theta, P = literal(X + shift * direction, y, 0 * X[0], prior * np.eye(dim), **options)
        return np.logaddexp(0, -y * z).sum() + theta.sum() + (P**2).sum()

    def ours(prior, noise, shift):
        learner = ej.truncated_ekf(prior, process_noise=noise)
        fit = ej.run(learner, X + shift * direction, y)
        return fit.losses.sum() + fit.state.theta.sum() + (fit.state.covariance**2).sum()

    point = np.array([2.0, 0.01, 0.0])
    (value, slopes), path = with_path(jax.jit(jax.value_and_grad(ours, (0, 1, 2))), *point)
    assert path.name == "tangent"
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
    ("name", "noise_rank", "dim", "trials"),
    [
        pytest.param("ekf", 2, 3, 13, marks=slow),
        pytest.param("matching", 1, WIDE, 2, marks=slow),
        *(
            pytest.param(name, rank, dim, 2, marks=exhaustive)
            for name in FILTERS
            for rank in range(3)
            for dim in (3, 21, WIDE)
        ),
    ],
)
def test_derivatives_in_everything_equal_the_plain_paths(name, noise_rank, dim, trials):
    X, labels, weights, mask = with_gaps(dim, (trials,))

    def loss(X, labels, weights, prior, noise, fast):
        learner = FILTERS[name](prior, process_noise=noise)
        fit = ej.run(learner, X, labels, weights=weights, mask=mask, fast=fast)
        return fit.losses.sum() + fit.state.theta.sum() + (fit.state.covariance**2).sum()

    both = jax.jit(jax.value_and_grad(loss, range(5)), static_argnums=5)
    arguments = X, labels, weights, np.linspace(1, 2, dim), noise_of(noise_rank, dim)
    fast, path = with_path(both, *arguments, True)
    assert path.name == "tangent"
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
def test_second_derivatives_of_blocks_under_vmap(outer, inner):
    X, y = data(40, WIDE, (2,))

    def loss(numbers, X, y):
        return ej.run(ej.ekf(numbers[0], process_noise=numbers[1]), X, y).losses.sum()

    def printed(prior, noise):
        P, Q = prior * np.eye(WIDE), noise * np.eye(WIDE)
        z = literal(X[1], y[1], np.zeros(WIDE), P, before=lambda P: P + Q)[0]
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
        pytest.param(WIDE, None, True, marks=exhaustive),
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


@exhaustive
def test_so_does_a_studys():
    def regret(prior, dtype):
        size = {"steps": 100_000, "checkpoints": [100_000], "dtype": dtype}
        return study(learner=ej.moment_matching(prior), **size).expected_regret["it"]

    single, double = (jax.jacrev(regret)(1e4, dtype) for dtype in ("float32", "float64"))
    np.testing.assert_allclose(single, double, rtol=1e-3)


@pytest.mark.default_jax
def test_reverse_mode_keeps_few_of_the_blocks_covariances():
    def loss(noise, X, y):
        return ej.run(ej.ekf(process_noise=noise), X, y).losses.sum()

    X, y = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((102_400, 500), (102_400,)))
    memory = jax.jit(jax.grad(loss, (0, 1))).lower(0.1, X, y).compile().memory_analysis()
    # One for each block would take 1600 MB, beside a few arrays of X's 205 MB.
    assert 0 < memory.temp_size_in_bytes < 900e6


def test_a_bad_row_in_a_block_leaves_the_earlier_predictions():
    X, y = data(STEPS, WIDE)
    expected = literal(X[:40], y[:40], np.zeros(WIDE), np.eye(WIDE))[0]
    X[40, 5] = np.inf
    fit, path = with_path(jax.jit(lambda X: ej.run(ej.ekf(), X, y)), X)
    assert (path.name, bool(fit.ok)) == ("blocks", False)
    close(fit.logits[:40], expected)
    assert not np.isfinite(fit.logits[40:]).any()


@slow
@pytest.mark.parametrize("drift", [False, pytest.param(True, marks=exhaustive)])
def test_auto_in_blocks(drift):
    X, labels, weights, mask = with_gaps(2 * WIDE)
    X = X * np.geomspace(1e-3, 1e3, 2 * WIDE) + 5
    X[:50, :9], X[60, 20] = 0, 1e4  # Columns that begin late, and a wild value.
    run = functools.partial(ej.run, ej.auto(drift=drift), X, labels, weights=weights, mask=mask)
    fit, path = with_path(run)
    assert path.name == "blocks"
    close(fit, run(fast=False), 1e-8)


THETA = np.resize([0.3, -0.2], WIDE)
LEAPS = {"trials": 2, "steps": 150, "checkpoints": [1, 37, 150]}


def test_a_study_in_blocks_has_the_rows_of_its_key():
    stream = ej.streams.logistic(THETA)
    result, path = with_path(study, stream, **LEAPS)
    assert path.name == "blocks"
    X, y = map(np.asarray, ej.rows(stream, key=0, trial=1, steps=150))
    logits = literal(X, y, np.zeros(WIDE), np.eye(WIDE))[0]
    lost = np.logaddexp(0, -y * logits) - np.logaddexp(0, -y * (X @ THETA))
    close(result.regret["it"][1], lost.cumsum()[[0, 36, 149]])


def test_the_slices_of_a_study_in_blocks_change_no_bit(monkeypatch):
    whole = study(ej.streams.logistic(THETA), **LEAPS)
    monkeypatch.setattr(Team, "first_steps", lambda *_: 45)
    monkeypatch.setattr(job, "_GROWTH", 1)
    close(study(ej.streams.logistic(THETA), **LEAPS), whole, 0)


@pytest.mark.parametrize(
    ("stream", "learner", "options"),
    [
        pytest.param(ej.streams.drifting(THETA, 0.01), ej.ekf(process_noise=1e-3), {}, marks=slow),
        pytest.param(
            ej.streams.replay(*data(150, WIDE)),
            ej.moment_matching(),
            {"record": lambda state: state.theta},
            marks=exhaustive,
        ),
        pytest.param(ej.streams.logistic(np.tile(THETA, 2)), ej.auto(), {}, marks=exhaustive),
    ],
)
def test_other_studies_in_blocks(stream, learner, options):
    with ej.paths_taken() as paths:
        result = study(stream, learner, **LEAPS, **options)
    assert "blocks" in {path.name for path in paths}
    plain = study(stream, learner, **LEAPS, **options, fast=False)
    close(jax.tree.leaves(result), jax.tree.leaves(plain), 1e-8)


def test_a_study_with_close_checkpoints_takes_no_blocks():
    def regret():
        return study(ej.streams.logistic(THETA), checkpoints=range(1, 61)).regret

    assert with_path(jax.eval_shape, regret)[1].name == "serial"


def slope_by_differences(function):
    return (function(0.5 + 1e-6) - function(0.5 - 1e-6)) / 2e-6


@pytest.mark.parametrize(
    ("make", "stream", "size", "name"),
    [
        (OwnEKF, STREAM, {"trials": 13}, "lanes"),
        pytest.param(lambda a: ej.from_optax(optax.adam(a)), STREAM, {}, "lanes", marks=slow),
        pytest.param(ej.ekf, ej.streams.logistic(THETA), LEAPS, "tangent", marks=slow),
    ],
)
def test_a_studys_gradient_in_one_number_takes_a_fast_path(make, stream, size, name):
    @jax.jit
    def regret(number):
        return study(stream, make(number), **size).mean("it").sum()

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
