"""Learners that users write, with three methods or with the whole contract."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ekf_jax as ej
from tests.support import Descent, OwnEKF, close, data, literal, with_path

X, y = data()


def test_the_whole_contract_gives_weights_soft_labels_and_studies():
    close(ej.run(OwnEKF(2.0), X, y).logits, literal(X, y, np.zeros(3), 2 * np.eye(3))[0])
    soft, weights = 0.5 + 0.3 * y, np.resize([1.0, 0, 2], 40)
    own, ours = (ej.run(make(2.0), X, soft, weights=weights) for make in (OwnEKF, ej.ekf))
    close(own.losses, ours.losses)
    learners = {"own": lambda variance: OwnEKF(variance), "ekf": lambda variance: ej.ekf(variance)}
    stream, grid = ej.streams.logistic([1, -1]), {"variance": [0.5, 2.0]}
    result = ej.sweep(learners, stream, grid, key=0, trials=2, steps=9)
    close(result.squared_error["own"], result.squared_error["ekf"])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Counting(ej.Learner):
    """It answers every optional question, and its state has no `theta`."""

    family = ej.families.logistic()

    def start(self, dim, horizon, dtype):
        return jnp.zeros(horizon, dtype), jnp.int32(0)

    def logit(self, state, x):
        return state[0].sum()

    def step(self, state, x, target, weight):
        return state[0].at[state[1]].set(weight * x[0]), state[1] + 1

    def kept_rows(self, state):
        return [(state[1], state[0].shape[-1])]

    def check_cost(self, dim, steps):
        if steps > 1000:
            raise ej.TooLargeError("too long for me")

    def check_rows(self, labels, weights):
        if (weights > 5).any():
            raise ValueError("too heavy for me")

    def is_sound(self, state):
        return super().is_sound(state) & (abs(state[0]) < 100).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("wrap", [lambda it: it, lambda it: ej.mixture([it, ej.ogd()])])
def test_drivers_ask_the_optional_questions(wrap):
    learner, Xs, ys = wrap(Counting()), *data(trials=(13,))
    assert with_path(ej.run, learner, Xs, ys)[1].name == "serial"
    with pytest.raises(ValueError, match="past its horizon of 39"):
        ej.run(learner, X, y, horizon=39)
    with pytest.raises(ValueError, match="too heavy for me"):
        ej.run(learner, X, y, weights=np.full(40, 1e4))
    with pytest.raises(ej.TooLargeError, match="too long for me"):
        ej.study({"it": learner}, ej.streams.logistic([1]), key=0, trials=1, steps=1001)


def test_what_the_whole_contract_needs_is_named():
    class NoPytree(OwnEKF):
        pass

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class NoFamily(OwnEKF):
        family = None

    with pytest.raises(TypeError, match="NoPytree must be a pytree"):
        ej.run(NoPytree(1.0), X, y)
    with pytest.raises(TypeError, match="NoFamily needs a family"):
        ej.run(NoFamily(1.0), X, y)


@pytest.mark.slow
def test_dataclasses_with_the_same_fields_are_told_apart():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Downhill:
        rate: float
        init, predict, update = Descent.init, Descent.predict, Descent.update

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Uphill(Downhill):
        def update(self, state, x, y):
            return Descent(-self.rate).update(state, x, y)

    for learner, rate in ((Downhill(0.1), 0.1), (Uphill(0.1), -0.1)):
        close(ej.run(learner, X, y).logits, ej.run(Descent(rate), X, y).logits)
    both, expected = [Downhill(0.1), Uphill(0.1)], [Descent(0.1), Descent(-0.1)]
    close(ej.run(ej.mixture(both), X, y).logits, ej.run(ej.mixture(expected), X, y).logits)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "learner", [ej.ekf(), ej.ekf(form="square_root", compensated=True), ej.auto()]
)
def test_more_features_are_as_if_they_had_been_0(learner):
    widened = jax.jit(learner.with_features, static_argnums=1)(
        ej.run(learner, X[:, :2], y).state, 3
    )
    padded = ej.run(learner, X * [1, 1, 0], y).state
    close((widened.theta, widened.covariance), (padded.theta, padded.covariance))
    close(ej.run(learner, X, y, state=widened).logits, ej.run(learner, X, y, state=padded).logits)


@pytest.mark.parametrize(
    "learner", [ej.ekf(form="diagonal"), ej.ekf(form="square_root", forgetting=0.9), ej.ogd()]
)
def test_other_learners_refuse_more_features(learner):
    with pytest.raises(ValueError, match="take more features"):
        learner.with_features(learner.init(2), 3)
