"""What format 1 saved of `ej.auto` opens, predicts the same, and goes on as today's learner."""

import shutil

import jax
import numpy as np
import pytest

import ekf_jax as ej
from tests.released import cases
from tests.support import FIXTURES, close

TODAYS = {"drift": ej.auto(drift=True), "mixed": ej.mixture([ej.auto(), ej.ogd()])}
TODAYS |= dict.fromkeys(["classes", "trials"], ej.auto(family=ej.families.multinomial(3)).apart)


def shapes(tree):
    return jax.tree.structure(tree), [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


@pytest.mark.slow
def test_the_same_answers_even_for_wild_rows(tmp_path):
    saved = ej.load(FIXTURES / "autos-v1.npz")
    ej.save(tmp_path / "again", saved)
    close(ej.load(tmp_path / "again"), saved, 0)
    assert len(saved) == 8
    for name, (learner, state, answers) in saved.items():
        assert shapes(learner) == shapes(TODAYS.get(name, ej.auto()))
        close(cases.auto_answers(learner, state), answers, 1e-4 if name == "float32" else 1e-9)


@pytest.mark.slow
def test_float64_keeps_its_digits_where_jax_is_in_32_bit_mode():
    with jax.enable_x64(False):
        narrow = ej.load(FIXTURES / "autos-v1.npz")["classes"]
    close(narrow, ej.load(FIXTURES / "autos-v1.npz")["classes"], 0)


@pytest.mark.parametrize("name", ["no rows", "one row", "plain"])
def test_an_old_state_learns_on_and_survives_an_odd_value(name):
    state = ej.load(FIXTURES / "autos-v1.npz")[name][1]
    X, y = cases.auto_rows(1000)
    X[:, 3] = (np.arange(1000) >= 50) * (2 * y - 1 + 2 * np.cos(np.arange(1000) ** 1.5))
    X[50, 3] = 1e7
    resumed, fresh = (ej.run(ej.auto(), X, y, state=s) for s in (state, ej.auto().init(4)))
    assert abs(resumed.losses.sum() - fresh.losses.sum()) < 15
    assert abs(resumed.state.theta[3] - fresh.state.theta[3]) < 0.2 * fresh.state.theta[3]


def test_inside_a_users_own_container():
    saved = ej.load(FIXTURES / "autos-v1.npz")
    like = {name: cases.Holder(*saved[name][:2], 0.0) for name in ("plain", "classes", "mixed")}
    held = ej.load(FIXTURES / "held-autos-v1.npz", like=jax.tree.map(np.zeros_like, like))
    for name, (learner, state, rate) in held.items():
        assert shapes((learner, state)) == shapes(saved[name][:2])
        close((learner, state, rate), (*saved[name][:2], 0.5), 0)


@pytest.mark.slow
def test_in_a_checkpoint_only_its_trials_start_again(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-with-auto-v1.npz", tmp_path)
    saved = ej.load(path)
    saved["jobs"][1]["outputs"]["regret"][:] = 42
    ej.save(path, saved)
    with pytest.warns(UserWarning, match="'auto' come from an earlier ej.auto"):
        resumed = cases.study_with_auto(path)
    assert (resumed.regret["ogd"] == 42).all()
    close(resumed.regret["auto"], cases.study_with_auto().regret["auto"])
    close(ej.load(f"{path}.format-1")["jobs"], saved["jobs"], 0)
