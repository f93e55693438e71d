"""`ej.auto` with several classes. Most tests share one program: 600 rows, 3 columns, 4 classes."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import log_softmax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import ekf_jax as ej
from tests.released.cases import Holder
from tests.support import FIXTURES, close, study

pytestmark = pytest.mark.float64
RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 3))
y = (X @ RNG.normal(size=(3, 4)) + RNG.gumbel(size=(600, 4))).argmax(1) * 1.0
LEARNER = ej.auto(family=ej.families.multinomial(4))


def run(X, y, state=None):
    return ej.run(LEARNER, X, y, state=LEARNER.init(3, dtype=X.dtype) if state is None else state)


def loss(logits, y):
    return -log_softmax(np.asarray(logits), 1)[np.arange(len(y)), y.astype(int)].mean()


@pytest.mark.slow
def test_its_posterior_is_that_of_statsmodels():
    state, peer = run(X, y).state, sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
    against_first = np.kron(np.eye(4)[1:] - np.eye(4)[0], np.eye(3))
    errors = against_first @ np.ravel(state.theta) - peer.params[1:].T.ravel()
    covariance, deviations = np.asarray(state.covariance), peer.bse[1:].T.ravel()
    assert (abs(errors) < deviations).all()
    ours = np.diag(against_first @ covariance @ against_first.T) ** 0.5
    assert abs(ours / deviations - 1).max() < 0.15
    close(state.variances, np.diag(covariance).reshape(4, 3))
    draws = ej.uncertainty.sample(state, jax.random.key(0), 4000)
    assert abs(np.var(draws, 0) / state.variances - 1).max() < 0.15
    low, high = ej.uncertainty.logit_interval(state, X)
    close((low + high) / 2, X @ state.theta.T + state.intercept[None])


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_it_is_sure_of_a_middle_class(dtype):
    labels = np.arange(600) * 7 % 4 * 1.0
    line = (X + np.outer(labels, [4, 0, 0])).astype(dtype)
    state = run(line, labels).state
    logits = LEARNER.predict(state, line)
    peer = LogisticRegression(C=1e4, max_iter=999).fit(line, labels).decision_function(line)
    assert loss(logits, labels) < loss(peer, labels) + 0.02
    assert (
        abs(loss(line @ state.theta.T + state.intercept[None], labels) - loss(logits, labels))
        < 0.02
    )


@pytest.mark.slow
def test_units_and_the_names_of_the_classes_do_not_matter():
    fit = run(X, y)
    close(run((X + np.array([50, -3, 0])) * [1e6, -1e-6, 3], y).logits, fit.logits, 1e-7)
    close(run(X, 3 - y).logits, fit.logits[:, ::-1], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("row", [1, 5, 300])
@pytest.mark.parametrize("value", [1e9, -100])
def test_an_odd_value_costs_little_whatever_its_label(row, value):
    odd, clean = X.copy(), run(X, y).losses.sum()
    odd[row, 0] = value
    for label in range(4):
        losses = run(odd, np.where(np.arange(600) == row, label, y)).losses
        assert losses.max() < 16
        assert losses.sum() < clean + 30


def test_skipped_rows_saving_and_going_on(tmp_path):
    first, second = (np.where((np.arange(600) < 200) == half, y, np.nan) for half in (True, False))
    ej.save(tmp_path / "half", (LEARNER, run(X, first).state))
    learner, state = ej.load(tmp_path / "half")
    close(ej.run(learner, X, second, state=state).state, run(X, y).state)


@pytest.mark.slow
def test_a_state_that_gains_features_is_as_if_they_had_been_0():
    narrow = X * [1, 1, 0]
    state = LEARNER.with_features(ej.run(LEARNER, X[:, :2], y).state, 3)
    close(run(X, y, state).logits, run(X, y, run(narrow, y).state).logits, 1e-8)


def test_the_size_decides_how_a_state_begins():
    def members(classes, dim):
        learner = ej.auto(family=ej.families.multinomial(classes))
        return jax.eval_shape(lambda: learner.init(dim)).log_weights.shape

    sizes = [(3, 4), (26, 16), (10, 64), (3, 1200), (10, 300), (100, 2)]
    assert [members(*size) for size in sizes] == [(11,), (4,), (3,), (3,), (10, 8), (100, 8)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        ej.averaged,
        pytest.param(lambda own: own, marks=pytest.mark.exhaustive),
        pytest.param(
            lambda own: ej.mixture([own, ej.ekf(family=own.family)]), marks=pytest.mark.exhaustive
        ),
    ],
)
def test_a_state_of_each_class_against_the_rest_goes_on_as_that(wrap):
    old = wrap(LEARNER.apart)
    fit = ej.run(old, X, y, state=old.init(3))
    close(ej.run(wrap(LEARNER), X, y, state=old.init(3)).logits, fit.logits)


@pytest.mark.slow
def test_in_a_checkpoint_trials_of_each_class_against_the_rest_start_again(tmp_path):
    stream, path = ej.streams.replay(X[:60], y[:60], family=LEARNER.family), tmp_path / "saved"
    old = study(stream, LEARNER.apart, resume=path)
    with pytest.warns(UserWarning, match="come from an earlier ej.auto.*format-2"):
        new = study(stream, LEARNER, resume=path)
    close(new.regret, study(stream, LEARNER).regret)
    assert (new.regret["it"] != old.regret["it"]).any()


@pytest.mark.slow
def test_a_blank_of_today_opens_a_users_class_of_an_earlier_release():
    saved = ej.load(FIXTURES / "autos-v1.npz")
    like = {name: Holder(*saved[name][:2], 0.0) for name in ("plain", "mixed")}
    today = ej.auto(family=ej.families.multinomial(3))
    like["classes"] = Holder(today, today.init(4), 0.0)
    learner, state, _ = ej.load(FIXTURES / "held-autos-v1.npz", like=like)["classes"]
    close((learner, state), saved["classes"][:2], 0)


@pytest.mark.slow
def test_derivatives_against_differences():
    def total(step):
        weights = 1 + step * np.cos(np.arange(20))
        return ej.run(LEARNER, X[:20] + step * X[20:40], y[:20], weights=weights).losses.sum()

    both = jax.jit(jax.value_and_grad(total))
    close(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, 1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_ten_classes_of_64_columns():
    pixels, digits = load_digits(return_X_y=True)
    rows, learner = RNG.permutation(len(digits)), ej.auto(family=ej.families.multinomial(10))
    train, test = rows[:1200], rows[1200:]
    logits = learner.predict(ej.run(learner, pixels[train], digits[train]).state, pixels[test])
    peer = LogisticRegression(max_iter=999).fit(scale(pixels)[train], digits[train])
    theirs = peer.decision_function(scale(pixels)[test])
    assert loss(logits, digits[test]) < loss(theirs, digits[test]) + 0.03
