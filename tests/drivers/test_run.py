import jax
import numpy as np
import pytest

import ekf_jax as ej
from tests.support import Descent, close, data, literal

X, y = data()


def test_vmap_over_settings_and_trials():
    Xs, ys = data(trials=(7,))
    logits = jax.vmap(lambda p: ej.run(ej.ekf(p), Xs, ys).logits)(np.array([0.5, 2.0]))
    close(logits[1, 6], literal(Xs[6], ys[6], np.zeros(3), 2 * np.eye(3))[0])


@pytest.mark.slow
def test_trials_go_on_from_their_own_states_or_from_one():
    Xs, ys = data(trials=(2,))
    whole, first = ej.run(ej.sos(), Xs, ys), ej.run(ej.sos(), Xs[:, :9], ys[:, :9], horizon=40)
    close(ej.run(ej.sos(), Xs[:, 9:], ys[:, 9:], state=first.state).state, whole.state)
    close(ej.run(ej.sos(), Xs, ys, state=ej.sos().init(3, horizon=40)).state, whole.state)


@pytest.mark.float64
def test_the_same_rows_can_be_traced_in_both_precisions():
    def logits(prior_variance):
        return ej.run(ej.ekf(prior_variance), X, y).logits

    wide = jax.jit(logits)(1.0)
    with jax.enable_x64(False):
        narrow = jax.jit(logits)(1.0)
    assert (wide.dtype, narrow.dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(narrow, literal(X, y, np.zeros(3), np.eye(3))[0], atol=1e-5)


def test_no_rows():
    fit = ej.run(ej.ekf(), X[:0], y[:0])
    assert fit.ok
    close(fit.state, ej.ekf().init(3))


def test_weights_and_soft_labels():
    state = ej.run(ej.ekf(), [[2.0]], [0.75], weights=[3.0]).state
    close((state.covariance[0, 0], state.theta[0]), (1 / 4, 3 * 0.25 * 2 / 4))


@pytest.mark.slow
def test_a_learner_without_a_state():
    class Fixed(Descent):
        def init(self, dim):
            return None

        def predict(self, state, x):
            return self.rate * x.sum()

        def update(self, state, x, y):
            return None

    Xs, ys = data(trials=(2,))
    close(ej.run(Fixed(2.0), Xs, ys).logits, 2 * Xs.sum(-1))
    assert ej.run(Fixed(2.0), X, y).ok
    result = ej.study({"it": Fixed(2.0)}, ej.streams.logistic([2, 2]), key=0, trials=2, steps=9)
    close(result.mean("it"), 0)


class Awkward:
    """A user's learner that is no pytree, with loops, sorting and unused state."""

    def init(self, dim):
        return jax.numpy.zeros(dim), 0, 1.0

    def predict(self, state, x):
        return jax.numpy.sort(state[0] * x).cumsum()[-1]

    def update(self, state, x, y):
        step = 0.05 * y * x * jax.nn.sigmoid(-y * self.predict(state, x))
        return jax.lax.fori_loop(0, 2, lambda _, w: w + step, state[0]), state[1] + 1, state[2]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("trials", [1, 20])
@pytest.mark.parametrize("learner", [Descent(0.1), Awkward()])
def test_a_users_own_learner(learner, trials):
    Xs, ys = data(trials=(trials,))
    close(ej.run(learner, Xs, ys > 0).logits, ej.run(ej.ogd(0.1, decay=0), Xs, ys).logits)
    result = ej.study(
        {"own": learner, "ogd": ej.ogd(0.1, decay=0)},
        ej.streams.logistic([1, -1]),
        key=0,
        trials=trials,
        steps=30,
    )
    close(result.regret["own"], result.regret["ogd"])


def test_diagnostics_equal_their_definitions():
    truth = np.ones(3)
    fit = ej.run(
        ej.ekf(),
        X,
        y,
        record=lambda s: s.theta,
        diagnostics=ej.diagnostics(theta=truth, all_pairs=True),
    )
    thetas = np.vstack([np.zeros(3), fit.recorded[:-1]])
    expected = {
        "feature_bound": np.linalg.norm(X, axis=1).max(),
        "parameter_bound": np.linalg.norm(thetas, axis=1).max(),
        "logit_bound": abs(fit.logits).max(),
        "all_pairs_logit_bound": abs(np.tril(thetas @ X.T)).max(),
        "unlocalised": (abs(fit.logits - X @ truth) > 0.5).sum(),
    }
    close(fit.diagnostics, expected)


def test_assumptions_from_a_runs_own_rows():
    used = np.arange(40) % 4 != 0
    padded = np.where(used[:, None], X, np.nan)
    fit = ej.run(ej.ekf(), padded, y, mask=used, diagnostics=ej.diagnostics(samples=30))
    _, theta, P = literal(X[used], y[used], np.zeros(3), np.eye(3))
    gains = np.array([31 * literal(x[None], [1], theta, P)[2] @ x for x in X[used]])
    product = gains.T @ X[used] / 30
    close(fit.diagnostics["m1"], np.linalg.eigvalsh(product + product.T)[0] / 2)
    close(fit.diagnostics["m2"], (gains**2).sum(1).mean())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": X[:, 0]}, "X must have shape"),
        ({"y": y[:-1]}, r"y must have shape \(40,\)"),
        ({"y": y * 2}, "labels must be"),
        ({"y": ["a"] * 40}, "array of numbers"),
        ({"X": np.where(np.arange(120).reshape(40, 3) == 17, np.inf, X)}, "row 5, column 2"),
        ({"weights": -np.ones(40)}, "not negative"),
        ({"mask": [True]}, "mask must have shape"),
        ({"learner": Descent(0.1), "weights": np.full(40, 2.0)}, "takes weight="),
        ({"learner": Descent(0.1), "y": np.full(40, 0.3)}, "soft labels"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        ej.run(**{"learner": ej.ekf(), "X": X, "y": y} | changes)


def test_bad_learners_states_and_input_under_jit():
    with pytest.raises(TypeError, match="call it first"):
        ej.run(ej.ekf, X, y)
    with pytest.raises(ValueError, match="state does not fit"):
        ej.run(ej.ekf(), X, y, state=ej.ekf().init(4))
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        ej.ekf().update(ej.ekf().init(4), X[0], 1)
    assert not jax.jit(lambda y: ej.run(ej.ekf(), X, y).ok)(np.resize([-1, 0, 1], 40))


@pytest.mark.float64
def test_hindsight_on_separable_rows_follows_its_rule():
    labels = np.sign(X[:, 0])
    best = ej.hindsight(X, labels)
    pull = X.T @ (labels / (1 + np.exp(np.minimum(labels * (X @ best.theta), 700))))
    assert best.converged
    assert best.loss < 1e-2
    np.testing.assert_allclose(pull, 1e-8 * (X**2).mean(0) * best.theta, rtol=1e-4)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((2,), "labels must be"),
        (([1, 1],), "one label"),
        ((1, -1), "weight must be in"),
        ((np.nan, -1), "weight must be in"),
        ((1, np.inf), "weight must be finite"),
    ],
)
def test_a_single_update_names_its_bad_input(row, message):
    for learner in ej.ekf(), ej.ogd():
        with pytest.raises(ValueError, match=message):
            learner.update(learner.init(3), np.ones(3), *row)


@pytest.mark.float64
def test_run_and_tune_warn_of_a_heavy_weight():
    X, y = data()
    options = {"weights": np.where(np.arange(40) == 3, 100.0, 1)}
    for call in (
        lambda: ej.run(ej.ekf(), X, y, **options),
        lambda: ej.tune(ej.ekf, {"prior_variance": 1.0}, X, y, steps=1, **options),
    ):
        with pytest.warns(UserWarning, match="too large for one update") as caught:
            call()
        assert len(caught) == 1
