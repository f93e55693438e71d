"""Filters that users make of two scalars, or of `ej.Gaussian`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from tests.support import STREAM, close, compilations, data, study, with_path

pytestmark = pytest.mark.usefixtures("one_core")
X, y = data()
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def flattened(scale, logit, variance):
    return logit / jnp.sqrt(1 + scale * variance)


def rvga(scale, logit, variance, target):
    """The explicit R-VGA, if the scale is π/8."""
    p = jax.nn.sigmoid(flattened(scale, logit, variance))
    return p * (1 - p) / jnp.sqrt(1 + scale * variance), target - p


def own(scale=0.4, prior=2.0, **options):
    return ej.custom_filter(
        Partial(rvga, scale), prior, predict=Partial(flattened, scale), **options
    )


def by_numpy(X, y, scale=0.4, prior=2.0, noise=0.0, gaps=None):
    """The logits, θ and P, by explicit inverses."""
    theta, P, logits = np.zeros(X.shape[1]), prior * np.eye(X.shape[1]), []
    for t, x in enumerate(X):
        before, P = P, P + noise * (1 if gaps is None else gaps[t]) * np.eye(len(x))
        logits.append(theta @ x / np.sqrt(1 + scale * x @ (before if gaps is None else P) @ x))
        k = 1 / np.sqrt(1 + scale * x @ P @ x)
        p = expit(k * theta @ x)
        P = np.linalg.inv(np.linalg.inv(P) + k * p * (1 - p) * np.outer(x, x))
        theta = theta + P @ x * ((y[t] > 0) - p)
    return np.array(logits), theta, P


def outcome(fit):
    return fit.logits, fit.state.theta, fit.state.covariance


class ByHand(NamedTuple):
    """The same with three methods."""

    form: str
    rank: int | None = None

    def init(self, dim):
        return ej.Gaussian.of(jnp.zeros(dim), 2.0, form=self.form, rank=self.rank)

    def predict(self, state, x):
        return flattened(0.4, *state.logit_moments(x))

    def update(self, state, x, y):
        return state.absorb(x, *rvga(0.4, *state.logit_moments(x), (y + 1) / 2))


@pytest.mark.parametrize(
    "learner",
    [
        own(),
        ByHand("square_root"),
        pytest.param(own(form="low_rank", rank=3), marks=exhaustive),
        pytest.param(ByHand("covariance"), marks=exhaustive),
        pytest.param(ByHand("low_rank", 3), marks=exhaustive),
    ],
)
def test_it_is_the_literal_loop_on_a_fast_path_and_knows_its_uncertainty(learner):
    (fit, path), (logits, theta, P) = with_path(ej.run, learner, X, y), by_numpy(X, y)
    assert path.name in ("lanes", "serial")
    close(outcome(fit), (logits, theta, P), 1e-9)
    close(ej.uncertainty.logit_variance(fit.state, X[0]), X[0] @ P @ X[0], 1e-9)


def test_other_numbers_in_its_terms_need_no_compilation():
    ej.run(own(), X, y)
    with compilations() as seen:
        fit = ej.run(own(3.0), X, y)
    assert seen == []
    close(outcome(fit), by_numpy(X, y, 3.0))


@pytest.mark.parametrize("strategy", ["tangent", pytest.param("blocks", marks=slow)])
def test_its_derivatives_have_the_closed_form(strategy):
    def printed(scale, prior, noise):
        return np.logaddexp(0, -y * by_numpy(X, y, scale, prior, noise)[0]).sum()

    def ours(scale, prior, noise):
        return ej.run(own(scale, prior, process_noise=noise), X, y).losses.sum()

    point = np.array([0.4, 2.0, 0.01])
    with forcing(strategy):
        slopes, path = with_path(jax.jit(jax.grad(ours, (0, 1, 2))), *point)
    assert path.name == "tangent"
    differences = [(printed(*point + h) - printed(*point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    close(slopes, differences, 1e-6)


def gaussian_family(read):
    return ej.ekf(family=ej.families.custom(lambda z: read() * z**2 / 2))


def with_terms(read):
    return ej.custom_filter(lambda logit, variance, target: (read(), target - read() * logit))


@pytest.mark.parametrize("make", [with_terms, pytest.param(gaussian_family, marks=exhaustive)])
def test_blocks_take_the_code_as_it_was_at_the_call(make, in_blocks):
    """JAX compiles them after the loop, when the function reads its last value."""
    targets, setting = (y + 1) / 2, {}

    @jax.jit
    def first_of_two(X):
        setting["curvature"] = 0.5
        theta = ej.run(make(lambda: setting["curvature"]), X, targets).state.theta
        setting["curvature"] = 3.0
        return theta

    theta, path = with_path(first_of_two, X)
    assert path.name == "blocks"
    close(theta, np.linalg.solve(np.eye(3) + 0.5 * X.T @ X, X.T @ targets), 1e-8)


@slow
def test_a_number_that_its_terms_close_over_has_a_derivative():
    def loss(scale):
        terms, predict = (functools.partial(f, scale) for f in (rvga, flattened))
        return ej.run(ej.custom_filter(terms, 2.0, predict=predict), X, y).logits.sum()

    above, below = (by_numpy(X, y, 0.4 + h)[0].sum() for h in (1e-6, -1e-6))
    close(jax.grad(loss)(0.4), (above - below) / 2e-6, 1e-6)


@pytest.mark.parametrize("strategy", ["serial", pytest.param("blocks", marks=slow)])
def test_padding_is_skipped_and_a_negative_w_is_reported(strategy):
    mask = np.arange(40) % 3 != 0

    def run(X, w):
        terms = Partial(lambda w, logit, variance, target: (w / variance, target), w)
        with forcing(strategy):
            return ej.run(ej.custom_filter(terms), np.where(mask[:, None], X, np.nan), y, mask=mask)

    precision = np.eye(3)
    for x in X[mask]:
        precision += np.outer(x, x) * 0.1 / (x @ np.linalg.solve(precision, x))
    close(run(X, 0.1).state.covariance, np.linalg.inv(precision), 1e-9)
    with pytest.warns(ej.BreakdownWarning):
        assert not run(X, -0.1).ok


@slow
def test_it_goes_with_times_sparse_rows_delays_mixtures_and_smoothing():
    from scipy.sparse import csr_array

    gaps = np.append(0, np.resize([0.0, 1, 3], 39))
    drifting = own(process_noise=0.01)
    timed = ej.run(drifting, X, y, times=gaps.cumsum())
    close(outcome(timed), by_numpy(X, y, noise=0.01, gaps=gaps))
    close(ej.smooth(drifting, X, y).theta[-1], by_numpy(X, y, noise=0.01)[1])
    thin = np.where(X > 0, X, 0)
    fit, path = with_path(ej.run, own(form="diagonal"), csr_array(thin), y)
    assert path.name == "sparse"
    close(outcome(fit), outcome(ej.run(ByHand("diagonal"), thin, y)))
    close(ej.run(ej.delayed(own(), 5), X, y).state.theta, by_numpy(X[:-5], y[:-5])[1])
    losses = [np.logaddexp(0, -y * by_numpy(X, y, scale)[0]).sum() for scale in (0.4, 3.0)]
    mixed = ej.run(ej.mixture([own(), own(3.0)]), X, y).losses.sum()
    close(mixed, -np.log(np.exp(-np.array(losses)).mean()))


@slow
@pytest.mark.parametrize("strategy", ["lanes", "blocks"])
def test_a_sweep_over_its_terms(strategy):
    stream, size = ej.streams.logistic(np.ones(3) / 3), {"key": 0, "steps": 60}
    with ej.paths_taken() as paths, forcing(strategy):
        result = ej.sweep(
            {"it": own}, stream, {"scale": [0.4, 3]}, trials=2, checkpoints=[], **size
        )
    assert paths[0].name == strategy
    X, y = map(np.asarray, ej.rows(stream, trial=1, **size))
    lost = np.logaddexp(0, -y * by_numpy(X, y, 3)[0]) - np.logaddexp(0, -y * X.mean(1))
    close(result.regret["it"][1, 1, -1], lost.sum(), 1e-8)


def test_it_is_saved_with_its_numbers(tmp_path):
    ej.save(path := tmp_path / "own.npz", own(3.0, 5.0))
    close(ej.load(path, like=own()), own(3.0, 5.0), 0)


def test_counts_never_replace_it_by_a_logistic_fit():
    assert ej.ekf().refit_rule(None) is not None
    assert own().refit_rule(None) is None


def test_a_wrapper_with_features_of_its_own_has_no_squared_error():
    class FirstOnly(NamedTuple):
        inner: ej.Learner

        def init(self, dim):
            return self.inner.init(1)

        def predict(self, state, x):
            return self.inner.predict(state, x[:1])

        def update(self, state, x, y):
            return self.inner.update(state, x[:1], y)

    found = jax.eval_shape(lambda: study(STREAM, FirstOnly(ej.ekf())))
    assert (list(found.regret), list(found.squared_error)) == (["it"], [])


def stepped(terms, **options):
    learner = ej.custom_filter(terms, **options)
    return learner.update(learner.init(3), X[0], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ej.custom_filter(1.0), "terms must be a function"),
        (lambda: ej.custom_filter(rvga, predict=1), "predict must be a function"),
        (lambda: own(family=ej.families.multinomial(3)), "does not support the multinomial"),
        (lambda: stepped(lambda z, v, t: z), "terms must return two numbers"),
        (lambda: stepped(lambda z, v, t: (jnp.ones(3), z)), "terms must return two numbers"),
        (lambda: ej.run(ej.custom_filter(Partial(rvga, 1.0), predict=divmod), X, y), "one number"),
        (lambda: ej.Gaussian(np.zeros(2), np.eye(2)), "Gaussian.of"),
        (lambda: ej.ekf([1, 0], form="root"), "form must be one of"),
        (lambda: ej.Gaussian.of([0, 0], [1, 0], form="root"), "form must be one of"),
        (lambda: ej.Gaussian.of(0.0), "theta must be a vector"),
        (lambda: ej.Gaussian.of([0, 0], np.eye(3)), "there are 2 parameters"),
        (lambda: ej.Gaussian.of([0, 0], -1), "positive definite"),
        (lambda: ej.Gaussian.of([0, 0], np.eye(2), form="diagonal"), "scalar or a diagonal"),
        (lambda: ej.Gaussian.of([0, 0], form="low_rank"), "rank= and"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
