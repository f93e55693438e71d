"""Learners that draw random numbers get a key for each trial."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ekf_jax as ej
from tests.support import SIZE, STREAM, close, data, interrupted_after, study

SAME_ROWS = ej.streams.replay(*data(60), shuffle=False)


class Memory(NamedTuple):
    theta: jax.Array
    key: jax.Array


class Langevin(NamedTuple):
    noise: float

    def init(self, dim, key):
        key, used = jax.random.split(key)
        return Memory(self.noise * jax.random.uniform(used, (dim,)), key)

    def predict(self, state, x):
        return state.theta @ x

    def update(self, state, x, y):
        key, used = jax.random.split(state.key)
        shock = self.noise * (jax.random.uniform(used, x.shape) - 0.5)
        return Memory(state.theta + y * x * jax.nn.sigmoid(-y * state.theta @ x) / 9 + shock, key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class RandomStart(ej.Learner):
    key: jax.Array | None = None
    family = ej.families.logistic()

    def with_key(self, key):
        return RandomStart(key)

    def start(self, dim, horizon, dtype):
        return Memory(jax.random.uniform(self.key, (dim,), dtype), self.key)

    def step(self, state, x, target, weight):
        return state


def test_each_trial_has_its_own_noise_on_a_fast_path_and_a_run_repeats_it():
    with ej.paths_taken() as paths:
        losses = study(SAME_ROWS, Langevin(0.1), trials=64).loss["it"][:5, -1]
    assert (len(np.unique(losses)), paths[0].name) == (5, "lanes")
    X, y = ej.rows(SAME_ROWS, key=0, trial=range(5), steps=60)
    close(ej.run(Langevin(0.1), X, y, key=0).losses.sum(1), losses)
    alone = ej.run(Langevin(0.1), X[3], y[3], key=jax.random.fold_in(jax.random.key(0), 3))
    close(alone.losses.sum(), losses[3])
    close(study(SAME_ROWS, Langevin(0.1), first_trial=3).loss["it"][:2, -1], losses[3:])


def test_the_key_leaves_the_rows_alone_and_is_independent_of_them():
    size = {"trials": 2000, "steps": 1, "record": lambda state: state.theta}
    result = study(learner=RandomStart(), **size)
    X, y = map(np.asarray, ej.rows(STREAM, key=0, trial=range(2000), steps=1))
    theta = result.recorded["it"][:, 0]
    close(result.loss["it"], np.logaddexp(0, -y * (X[:, 0] * theta).sum(1, keepdims=True)))
    assert abs(np.corrcoef(theta.T, np.c_[X[:, 0, 1:], y].T)[:3, 3:]).max() < 0.08


@pytest.mark.slow
def test_a_study_of_such_learners_is_swept_and_resumed(tmp_path):
    def sweep(**options):
        return ej.sweep(
            {"it": Langevin}, STREAM, {"noise": [0.0, 0.1]}, **SIZE | {"steps": 400} | options
        )

    with interrupted_after(255):
        sweep(resume=tmp_path / "file")
    assert ej.load(tmp_path / "file")["jobs"][0]["flying"]
    close(sweep(resume=tmp_path / "file").regret, sweep(fast=False).regret)


@pytest.mark.parametrize("make", [Langevin, lambda _: RandomStart()])
def test_wrappers_pass_the_key_on_and_each_member_gets_its_own(make):
    def first(learner, key=0):
        return learner.init(3, key=key)

    alone = first(ej.averaged(make(1.0)))
    assert not np.allclose(alone.theta, first(ej.averaged(make(1.0)), 1).theta)
    close(alone.theta, first(ej.bandits.greedy(ej.delayed(make(1.0), 2, batch=2))).theta, 0)
    for members in [make(1.0)] * 2, [make(1.0), make(1.0), ej.ogd()]:
        thetas = first(ej.mixture(members)).for_each_member(lambda state: state.theta)
        assert not np.allclose(thetas[0], thetas[1])


def test_no_key_is_guessed():
    class WithDefault(Langevin):
        def init(self, dim, key=None):
            return Memory(jnp.full(dim, 1.0 * (key is None)), jax.random.key(0))

    class PassesOn(Langevin):
        def init(self, dim, **options):
            return WithDefault.init(self, dim, options.get("key"))

    with pytest.raises(ValueError, match="Langevin draws random numbers: pass key="):
        ej.run(Langevin(0.1), *data())
    with pytest.raises(ValueError, match="key= is for a new state"):
        ej.run(ej.ekf(), *data(), state=ej.ekf().init(3), key=0)
    assert ej.averaged(WithDefault(0.0)).init(1).theta == 1
    assert ej.averaged(WithDefault(0.0)).init(1, key=0).theta == 0
    assert ej.averaged(PassesOn(0.0)).init(1, key=0).theta == 1
