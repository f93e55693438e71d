"""What the drivers and the estimator make of a learner inside a wrapper, or of a user's EKF."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from ekf_jax.sklearn import KalmanClassifier
from tests.support import OwnEKF, close, data, literal, study, with_path

X, y = data()
SAMPLED = ej.diagnostics(samples=8)


@pytest.mark.slow
def test_the_average_of_auto_is_as_good_far_from_the_origin():
    rows, labels = data(1000)
    near, far = (ej.run(ej.averaged(ej.auto()), rows + shift, labels) for shift in (0, 40))
    of_the_truth = np.logaddexp(0, -labels * rows.sum(1))[500:].mean()
    assert max(near.losses[500:].mean(), far.losses[500:].mean()) < of_the_truth + 0.02
    # They differ only after the first row, when a coefficient of the shifted ones is an intercept.
    close(
        far.state.theta @ (rows[0] + 40) + far.state.intercept,
        near.state.theta @ rows[0] + near.state.intercept,
        0.01,
    )


@pytest.mark.slow
def test_a_mixtures_intercept_counts_a_member_without_one_as_0():
    model = KalmanClassifier(ej.mixture([ej.auto(), ej.ogd()]), fit_intercept=False).fit(X + 5, y)
    auto = model.state_.members[0]
    assert abs(auto.intercept) > 1
    close(model.intercept_, model.state_.weights[0] * auto.intercept)


def test_an_average_refuses_a_theta_of_other_features():
    class Squares(OwnEKF):
        def start(self, dim, horizon, dtype):
            return super().start(2 * dim, horizon, dtype)

    with pytest.raises(ValueError, match=r"has a theta, of shape \(3,\)"):
        ej.averaged(jax.tree_util.register_dataclass(dataclasses.dataclass(Squares))(1.0)).init(3)


@pytest.mark.parametrize(
    ("wrap", "learnt"),
    [
        (lambda it: ej.delayed(it, 2), 38),
        pytest.param(lambda it: ej.delayed(it, batch=7), 35, marks=pytest.mark.slow),
        pytest.param(ej.averaged, 40, marks=pytest.mark.slow),
        pytest.param(lambda it: ej.mixture([it, it]), 40, marks=pytest.mark.slow),
    ],
)
def test_a_wrapped_filter_has_m1_and_m2(wrap, learnt):
    found = ej.run(wrap(ej.ekf()), X, y, diagnostics=SAMPLED).diagnostics
    _, theta, P = literal(X[:learnt], y[:learnt], np.zeros(3), np.eye(3))
    draws = X[2::5]
    w = expit(draws @ theta) * expit(-draws @ theta)
    gains = 41 * draws @ P / (1 + w * ((draws @ P) * draws).sum(1))[:, None]
    close(found["m2"], (gains**2).sum(1).mean())
    close(found["m1"], np.linalg.eigvalsh(gains.T @ draws + draws.T @ gains)[0] / 16)


@pytest.mark.slow
def test_a_study_has_them_too():
    alone, averaged = (
        study(learner=it, diagnostics=SAMPLED) for it in (ej.ekf(), ej.averaged(ej.ekf()))
    )
    close(
        *([result.diagnostics["it"][name] for name in ("m1", "m2")] for result in (alone, averaged))
    )


def test_a_run_says_if_it_cannot_have_them():
    with pytest.warns(UserWarning, match="no m1 and m2, since Mixture is no Kalman filter"):
        jax.eval_shape(lambda: ej.run(ej.mixture([ej.ekf(), ej.ogd()]), X, y, diagnostics=SAMPLED))


def test_a_policy_sees_the_time_that_has_passed_for_a_delayed_member_of_a_mixture():
    """The first arm is known to be good. The other's bound overtakes it only as time passes."""
    late = ej.delayed(ej.ekf(0.01, prior_mean=[1.0, 0], process_noise=[0, 1.0]), 1)
    policy = ej.bandits.ucb(ej.mixture([late, late]))
    state = policy.update(policy.init(2), [1.0, 0], 1, time=0.0)
    assert [policy.choose(state, np.eye(2), 0, time=t).arm for t in (0.1, 10.0)] == [0, 1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Textbook(OwnEKF):
    def is_textbook_ekf(self):
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class OnAGaussian(Textbook):
    form: str = dataclasses.field(default="covariance", metadata={"static": True})

    def start(self, dim, horizon, dtype):
        return ej.Gaussian.of(jnp.zeros(dim, dtype), self.variance, form=self.form)

    def step(self, state, x, target, weight):
        z = state.theta @ x
        w, r = self.family.curvature(z), self.family.residual(z, target)
        return state.absorb(x, weight * w, weight * r)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Timid(OnAGaussian):
    def logit(self, state, x):
        return state.theta @ x / 2


@pytest.mark.parametrize(
    ("learner", "factor", "has_blocks"),
    [
        (Textbook(1.0), 1, False),
        (OnAGaussian(1.0), 1, True),
        (OnAGaussian(1.0, "square_root"), 1, False),
        (Timid(1.0), 0.5, False),
    ],
)
def test_a_users_textbook_ekf_gets_only_the_shortcuts_that_suit_it(learner, factor, has_blocks):
    with forcing("blocks"):
        fit, path = with_path(ej.run, learner, X, y)
    assert (path.name == "blocks") == has_blocks
    close(fit.logits, factor * literal(X, y, np.zeros(3), np.eye(3))[0])


@pytest.mark.slow
def test_a_users_textbook_ekf_has_the_ekfs_derivative_and_study():
    def slope(make):
        return jax.grad(lambda variance: ej.run(make(variance), X, y).losses.sum())(1.0)

    close([slope(Textbook), slope(OnAGaussian)], [slope(ej.ekf)] * 2)
    with forcing("blocks"):
        close(study(learner=Textbook(1.0)).regret, study().regret)
