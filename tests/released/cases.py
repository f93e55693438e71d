"""The calls behind the files in tests/fixtures. Add cases for a new release; never edit one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ekf_jax as ej
from ekf_jax import families, streams

THETA = np.array([0.5, -1.0, 1.0])
X = np.cos(np.arange(36.0) ** 2).reshape(12, 3)
LABELS = (np.arange(12) % 3 == 0) * 1.0


class Perceptron(NamedTuple):
    rate: float

    def init(self, dim):
        return {"w": jnp.zeros(dim), "seen": 0}

    def predict(self, state, x):
        return state["w"] @ x

    def update(self, state, x, y):
        return {"w": state["w"] + self.rate * y * x, "seen": state["seen"] + 1}


def _softplus(z):
    return jnp.log1p(jnp.exp(z))


def learners():
    """The kinds of learner and state that learners-v1.npz leaves out."""
    classes = families.multinomial(3)
    return {
        "auto_drift": ej.auto(drift=True, compensated=True),
        "noise": ej.truncated_ekf(
            np.eye(3) + 0.5, prior_mean=THETA, process_noise=0.1, form="square_root"
        ),
        "forgetting": ej.iterated_ekf(forgetting=0.9, form="low_rank", rank=2, compensated=True),
        "poisson": ej.ekf(family="poisson"),
        "classes_diagonal": ej.ekf(family=classes, form="diagonal"),
        "classes_low_rank": ej.ekf(family=classes, form="low_rank", rank=2),
        "classes_sos": ej.sos(family=classes, tolerance=0.1),
        "classes_mixture": ej.mixture([ej.ogd(h, family=classes) for h in (1, 2)], switching=0.1),
        "custom": ej.ekf(family=families.custom(_softplus)),
        "steep": ej.sos(family=families.custom(jnp.exp, steep=True)),
        "optax": ej.from_optax(optax.adam, learning_rate=0.1),
        "own_averaged": ej.mixture([Perceptron(0.1), ej.averaged(ej.ogd())]),
    }


def optimiser_step(state=None):
    optimiser, params = ej.ekf_optimiser(form="low_rank", rank=2), jnp.asarray(THETA)
    state = optimiser.init(params) if state is None else state
    return optimiser.update(jnp.asarray(X[0]), state, params, logit_fn=lambda theta: X[:2] @ theta)


def all_streams():
    return {
        "logistic": streams.logistic(THETA),
        "correlated": streams.logistic(THETA, "spherical", False, correlation=0.5),
        "poisson": streams.glm(THETA, "poisson", features="gaussian"),
        "binomial": streams.glm(THETA, families.binomial(4)),
        "gaussian": streams.glm(THETA, families.gaussian(2.0)),
        "classes": streams.glm(np.eye(3), families.multinomial(3)),
        "misspecified": streams.misspecified([THETA, -THETA], [3, 1]),
        "drifting": streams.drifting(THETA, 0.01),
        "switching": streams.switching([THETA, -THETA], 5),
        "replay": streams.replay(X, LABELS),
        "constant": streams.constant(THETA),
        "alternating": streams.alternating(THETA, 2),
        "separable": streams.separable(THETA, 0.1),
        "adaptive": streams.adaptive(3),
        "hard": streams.hazan_koren_levy(3, epsilon=0.2),
    }


def study_of(stream, **options):
    learner = ej.ekf(family=getattr(stream, "family", "logistic"))
    size = {"key": jax.random.key(11), "trials": 3, "steps": 12, "checkpoints": [5]}
    return ej.study({"ekf": learner}, stream, **size | options)


def resumable_study(path, **options):
    """Its checkpoint has one finished learner, one in mid-flight, and one not begun."""
    return ej.sweep(
        {"ogd": ej.ogd(), "ekf": ej.ekf, "auto": ej.auto()},
        streams.drifting(THETA, 0.01, correlation=0.5),
        {"prior_variance": [0.5, 2.0]},
        key=3,
        trials=1,
        steps=200,
        checkpoints=range(1, 200),
        resume=path,
        **options,
    )
