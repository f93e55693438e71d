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


class Holder(NamedTuple):
    """A user's own container, of which a file keeps only a bare list of arrays."""

    learner: object
    state: object
    rate: float


def auto_rows(steps=40):
    """A constant, a skewed column, an indicator, and a column that is still 0."""
    t = np.arange(float(steps))
    X = np.column_stack([0 * t + 2, np.exp(2 * np.cos(t**2)), t % 3 == 0, 0 * t])
    return X, (np.cos(t**2) + np.sin(t**3) > 0) * 1.0


# Ordinary rows, wild ones, and the first values of columns that have not varied.
AUTO_QUESTIONS = np.array([[2, 1, 0, 0], [2, 1e6, 1, 0], [2, -40, 0, 7], [3, 0.5, 50, -1.0]])


def autos():
    """By name: an `ej.auto`, or a learner that holds one, and a state of it."""
    (X, y), auto = auto_rows(), ej.auto()
    classes = ej.auto(family=families.multinomial(3))
    drift, mixed = ej.auto(drift=True), ej.mixture([auto, ej.ogd()])
    return {
        "no rows": (auto, auto.init(4)),
        "one row": (auto, ej.run(auto, X, y, mask=np.arange(40) < 1).state),
        "plain": (auto, ej.run(auto, X, y).state),
        "float32": (auto, ej.run(auto, X.astype("float32"), y).state),
        "drift": (drift, ej.run(drift, X, y).state),
        "classes": (classes, ej.run(classes, X, y + X[:, 2]).state),
        "mixed": (mixed, ej.run(mixed, X, y).state),
        "trials": (classes, ej.run(classes, np.stack([X, -X]), np.stack([y, 2 * y])).state),
    }


def auto_answers(learner, state):
    def answers(state):
        return learner.predict(state, AUTO_QUESTIONS), state.theta

    return jax.vmap(answers)(state) if state.theta.ndim == 3 else answers(state)


def study_with_auto(path=None):
    learners = {"auto": ej.auto(), "ogd": ej.ogd()}
    return ej.study(learners, streams.logistic(THETA), key=0, trials=2, steps=20, resume=path)


OWN_SETTINGS = {"rate": 0.1}


class ReadsAGlobal:
    def init(self, dim):
        return jnp.zeros(dim)

    def predict(self, state, x):
        return state @ x

    def update(self, state, x, y):
        return state + OWN_SETTINGS["rate"] * y * x


def study_of_own_code(path=None):
    """In hindsight, so that its checkpoint has a job that belongs to no learner."""
    size = {"key": 0, "trials": 2, "steps": 300, "checkpoints": [10, 280]}
    stream = streams.logistic(THETA)
    return ej.study({"own": ReadsAGlobal()}, stream, comparator="hindsight", resume=path, **size)
