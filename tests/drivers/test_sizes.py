"""Work of many sizes shares a few programs, and gives the numbers of programs that fit exactly."""

import concurrent.futures
import contextlib
import threading

import jax
import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.drivers.run import pieces
from ekf_jax.executor.parallel import spread
from ekf_jax.executor.path import forcing
from tests.support import (
    Descent,
    close,
    compilations,
    data,
    interrupted_after,
    literal,
    set_cores,
    study,
    with_path,
)

SIZES = np.geomspace(3, 3000, 20).astype(int)


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_MOST_ROWS", 64)


@pytest.mark.slow
def test_studies_of_twenty_sizes(monkeypatch):
    set_cores(monkeypatch, 2)
    whole = study(trials=SIZES[-1], steps=SIZES[-1], checkpoints=SIZES, fast=False).regret["it"]
    with compilations() as seen:
        for trials, (place, steps) in zip(SIZES[::-1], enumerate(SIZES), strict=True):
            close(study(trials=trials, steps=steps).regret["it"][:, -1], whole[:trials, place])
    # For each size of wave, a short program begins it and a long one advances it.
    assert seen.count("jit(program)") <= 2 * 4


@pytest.mark.slow
def test_other_steps_cost_a_study_that_keeps_rows_nothing():
    options = {"learner": ej.sos(), "comparator": "hindsight"}
    longer = study(steps=90, checkpoints=[7, 33], **options)
    with compilations() as seen:
        close(study(steps=33, **options).regret["it"][:, -1], longer.regret["it"][:, 1], 1e-7)
    assert not seen


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("make", "longest"), [(ej.ekf, 70_000), (ej.sos, 500)])
def test_runs_of_twenty_lengths(make, longest):
    X, y = data(longest)
    whole = np.asarray(ej.run(make(), X, y, fast=False).logits)
    with compilations() as seen:
        for steps in np.geomspace(1, longest, 20).astype(int):
            close(ej.run(make(), X[:steps], y[:steps]).logits, whole[:steps], 1e-9)
    assert len([name for name in seen if name != "jit(count)"]) <= 4


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("learner", "shape", "path"),
    [
        (ej.ekf(), (150, 3, ()), "serial"),
        (ej.ekf(), (150, 4, ()), "blocks"),
        (ej.ekf(), (128, 3, (26,)), "lanes"),
        (ej.aioli(), (150, 3, (4,)), "plain"),
        (ej.mixture([ej.sos(1.0), ej.sos(2.0)]), (600, 3, (2,)), "serial"),
    ],
)
def test_pieces_give_the_whole(learner, shape, path, short_pieces, monkeypatch):
    set_cores(monkeypatch, 2)
    monkeypatch.setattr(spread, "THREADED_WORK", 0)
    X, y = data(*shape)
    options = {"mask": X[..., 0] < 0.5, "weights": abs(X[..., 1])}
    with forcing(path) if path == "blocks" else contextlib.nullcontext():
        fit, taken = with_path(ej.run, learner, X, y > 0, **options)
    whole = ej.run(learner, X, y > 0, **options, fast=False)
    assert taken.name == path
    assert jax.tree.structure(fit) == jax.tree.structure(whole)
    assert all(isinstance(a, jax.Array) for a in jax.tree.leaves(fit))
    close(fit, whole, 1e-9)


def test_a_record_and_a_fault_across_pieces(short_pieces):
    X, y = data(150)
    fit = ej.run(ej.ekf(), X, y, record=lambda state: state.theta)
    close(fit.recorded[99], literal(X[:100], y[:100], np.zeros(3), np.eye(3))[1])
    with pytest.raises(ValueError, match="mix -1 with 0"):
        ej.run(ej.ekf(), X, np.r_[y[:64], y[64:] > 0])


def test_padding_is_not_scored():
    """The exponential family, whose logit must be negative."""
    family = ej.families.custom(lambda z: -jax.numpy.log(-z), steep=True)
    X, y, learner = np.ones((5, 1)), np.ones(5), ej.ekf(0.01, prior_mean=-1.0, family=family)
    close(ej.run(learner, X, y), ej.run(learner, X, y, fast=False))


@pytest.mark.slow
def test_a_learner_that_reads_its_horizon_gets_the_true_one():
    class Tuned(Descent):
        def init(self, dim, horizon):
            return {"w": np.full(dim, 1.0 * horizon)}

    X, y = data(7)
    close(ej.run(Tuned(0.0), X, y).state["w"], np.full(3, 7))
    assert (study(learner=Tuned(0.0), record=lambda state: state["w"]).recorded["it"] == 60).all()
    close(study(learner=Tuned(0.0)).regret, study(learner=Tuned(0.0), record=len).regret)


def test_a_state_may_hold_plain_numbers(short_pieces):
    class Counting(Descent):
        def init(self, dim):
            return 0.0

        def predict(self, state, x):
            return state

        def update(self, state, x, y):
            return state + 1

    close(ej.run(Counting(0.0), *data(70), state=5.0).logits, 5 + np.arange(70))


@pytest.mark.default_jax
def test_threads_compile_a_program_once():
    X, y = data(40, 6)
    barrier, learner = threading.Barrier(3), ej.ogd(radius=2.0)

    def run(_):
        barrier.wait()
        return ej.run(learner, X, y).logits

    with compilations() as seen, concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert len([*pool.map(run, range(3))]) == 3
    assert seen.count("jit(program)") == 1


@pytest.mark.slow
def test_waves_in_flight_go_on_in_their_own_width(tmp_path, monkeypatch):
    options = {"learner": ej.sos(), "steps": 400, "trials": 3, "resume": tmp_path / "file"}
    set_cores(monkeypatch, 1)
    with monkeypatch.context() as exact:  # As earlier releases cut them.
        exact.setattr("ekf_jax.executor.parallel.pool._SHORT_STUDY", 0)
        exact.setattr("ekf_jax.learners.horizons._ROOMS", ())
        with interrupted_after(1):
            study(**options)
    monkeypatch.setattr("ekf_jax.drivers.study.programs.begin", None)
    resumed = study(**options).regret
    monkeypatch.undo()
    close(resumed, study(**options | {"resume": None}).regret)
