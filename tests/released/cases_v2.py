"""The calls behind the files of format 2, which commit 5716f61 wrote. Never edit one."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ekf_jax as ej
from ekf_jax import streams
from tests.released import cases
from tests.released.cases import THETA, X


class Keyed(NamedTuple):
    """A user's stream that draws with `jax.random`."""

    scale: float
    dim: int = 3

    def init(self, key):
        return jax.random.normal(key, (3,), jnp.float32)

    def draw(self, theta, noise):
        first, second = jax.random.split(noise.key)
        x = self.scale * jax.random.normal(first, (3,), jnp.float32)
        chance = jax.nn.sigmoid(theta @ x).astype(jnp.float32)
        return theta, streams.Row(x, jax.random.bernoulli(second, chance))


def all_streams():
    return cases.all_streams() | {"own": Keyed(0.5)}


def rows_of(stream, dtype):
    return ej.rows(stream, key=11, trial=[0, 2**30], steps=12, dtype=dtype, learner=ej.ogd())


def learners():
    plain = {
        "ekf": ej.ekf(),
        "known": ej.ekf([1.0, 0, 1], prior_mean=0.5),
        "diagonal": ej.ekf(form="diagonal", process_noise=0.01),
        "binomial": ej.ekf(family=ej.families.binomial(4)),
        "gaussian": ej.ekf(family=ej.families.gaussian(2.0)),
        "sos": ej.sos(),
        "ftl": ej.ftl(),
        "moment_matching": ej.moment_matching(),
        "ons": ej.ons(),
        "ftal": ej.ftal(),
        "aioli": ej.aioli(),
        "auto": ej.auto(),
        "auto_classes": ej.auto(family=ej.families.multinomial(3)),
        "optax_made": ej.from_optax(optax.adam(0.1)),
        "optax_options": ej.from_optax(optax.sgd, learning_rate=0.1, momentum=0.5, nesterov=True),
    }
    return plain | cases.learners()


def next_logit(learner, state):
    return learner.predict(learner.update(state, X[10], 1), X[11])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Snapshot:
    state: object
    rate: float
    name: str = dataclasses.field(metadata={"static": True})


def swept(**options):
    """Over numbers and structures, with a record and the Bayesian yardstick."""
    grid = {"prior_variance": [0.5, 2.0], "form": ["covariance", "square_root"]}
    options = {"trials": 2, "first_trial": 3, "record": {"ekf": lambda s: s.theta}} | options
    learners = {"ekf": ej.ekf, "bayes": ej.bayes()}
    return ej.sweep(learners, streams.logistic(THETA), grid, key=7, steps=20, **options)


def resumable_study(path):
    """Its checkpoint has a finished learner, one in mid-flight, and a fit that has not begun."""
    learners = {"own": cases.ReadsAGlobal(), "auto": ej.auto()}
    size = {"key": 3, "trials": 2, "steps": 400, "checkpoints": [10, 280, 350]}
    options = {"comparator": "hindsight", "record": {"own": lambda state: state}}
    return ej.study(learners, streams.logistic(THETA), resume=path, **size, **options)


def sweep_of_one_setting(setting, **options):
    """Both settings are 0.5 in the first cell, so its files cannot tell which of them varies."""
    learner = lambda value: ej.ogd(**{"learning_rate": 0.5, "decay": 0.5, setting: value})  # noqa: E731
    size = {"key": 0, "trials": 2, "steps": 20} | options
    return ej.sweep({"ogd": learner}, streams.logistic(THETA), {"value": [0.5, 0.1, 1]}, **size)


def table():
    """As CSV text, with a target of two classes and one of three."""
    t = np.arange(150.0)
    size, towns = np.exp(np.cos(t**2) + 3), np.array(["Oslo", "Lima", "Pune"])[t.astype(int) % 3]
    score = np.cos(t**2) + (towns == "Lima") + np.sin(t**3)
    kinds = np.array(["low", "middle", "high"])[np.digitize(score, [-0.2, 0.9])]
    cells = zip(size, towns, np.where(score > 0.3, "yes", "no"), kinds, strict=True)
    lines = [f"{'' if a > 54 else round(a, 2)},{b},{c},{d}" for a, b, c, d in cells]
    return "\n".join(["size,town,two,three", *lines, ""])
