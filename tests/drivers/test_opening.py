"""A study's trials, one by one: their rows, their records, and tables of them."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ekf_jax as ej
from tests.released.cases import all_streams
from tests.support import SIZE, STREAM, as_on_a_gpu, close, literal, study


def theta(state):
    return state.theta


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "name",
    [
        name
        if name in ("correlated", "poisson", "drifting", "replay", "adaptive")
        else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in all_streams()
    ],
)
def test_a_run_on_a_trials_rows_repeats_it(name):
    stream = all_streams()[name]
    learner = ej.ekf(family=getattr(stream, "family", "logistic"))
    result = study(stream, learner, steps=12, first_trial=15, record=theta)
    X, y = ej.rows(stream, key=0, trial=17, steps=12, learner=learner)
    path = ej.run(learner, X, y, record=theta).recorded
    close(result.recorded["it"][2], path[result.steps - 1])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(None, 1e-10), ("float32", 1e-5)])
def test_the_regret_follows_from_the_rows(dtype, tolerance):
    dtype = dtype or jnp.zeros(()).dtype
    result, key = study(dtype=dtype), jax.random.key(0)
    X, y = ej.rows(STREAM, key=key, trial=[4, 1], steps=60, dtype=dtype)
    assert (X.shape, X.dtype) == ((2, 60, 3), dtype)
    for trial, features, labels in zip([4, 1], np.float64(X), np.float64(y), strict=True):
        logits = literal(features, labels, np.zeros(3), np.eye(3))[0], features @ STREAM.theta
        ours, truths = np.logaddexp(0, -labels * logits)
        close(result.regret["it"][trial], (ours - truths).cumsum()[result.steps - 1], tolerance)
    close(ej.rows(STREAM, key=0, trial=1, steps=7, dtype=dtype), (X[1, :7], y[1, :7]), 0)


def test_rows_under_vmap():
    mapped = jax.vmap(lambda trial: ej.rows(STREAM, key=0, trial=trial, steps=60))(jnp.arange(2))
    close(mapped, ej.rows(STREAM, key=0, trial=[0, 1], steps=60))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"stream": ej.streams.adaptive(2)}, ValueError, "adaptive.*Pass learner="),
        ({"stream": all_streams()["replay"]}, ValueError, "has 12 rows"),
        ({"trial": -1}, ValueError, "trial must be a whole number"),
        ({"trial": 2**31}, ValueError, "trial must be below"),
        ({"trial": range(10**5), "steps": 10**9}, ej.TooLargeError, "the rows would need"),
    ],
)
def test_bad_requests_for_rows(options, error, message):
    with pytest.raises(error, match=message):
        ej.rows(**{"stream": STREAM, "key": 0, "trial": 0, "steps": 60} | options)


def test_the_whole_state_is_kept_and_can_go_on():
    """It is so large that a call stops at fewer checkpoints than there are."""
    result = study(learner=ej.sos(), record=lambda state: state, checkpoints=range(1, 61))
    X, y = ej.rows(STREAM, key=0, trial=3, steps=60)
    half, last = (jax.tree.map(lambda a, i=i: a[3, i], result.recorded["it"]) for i in (29, 59))
    close(ej.run(ej.sos(), X[30:], y[30:], state=half).state, last)


@pytest.mark.slow
def test_every_path_records_the_same():
    def recorded(**options):
        def keep(state):
            return {"P": state.covariance, "is positive": state.theta[0] > 0}

        return study(trials=30, record=keep, **options).recorded

    plain = recorded(fast=False)
    assert plain["it"]["is positive"].dtype == bool
    close(recorded(), plain)
    close(jax.jit(recorded)(), plain)
    with as_on_a_gpu():
        close(recorded(), plain)


class Memory(NamedTuple):
    weights: jax.Array
    key: jax.Array


class Noisy:
    def init(self, dim):
        return Memory(jnp.zeros(dim), jax.random.key(0))

    def predict(self, state, x):
        return state.weights @ x

    def update(self, state, x, y):
        key, used = jax.random.split(state.key)
        return Memory(state.weights + y * x * jax.random.uniform(used) / 9, key)


def test_a_record_of_ones_own_classes_is_saved_loaded_and_joined(tmp_path):
    learners, keep = {"ekf": ej.ekf(), "own": Noisy()}, {"own": lambda state: state}
    first, second = (ej.study(learners, STREAM, **SIZE, record=keep, first_trial=n) for n in (0, 5))
    assert list(first.recorded) == ["own"]
    assert first.recorded["own"].key.shape == (5, len(first.steps), 2)
    first.save(tmp_path / "file")
    both = ej.load(tmp_path / "file").join(second).recorded["own"]
    close(both["weights"], np.concatenate([r.recorded["own"].weights for r in (first, second)]), 0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"record": "theta"}, TypeError, "record must be a function"),
        ({"record": {"other": theta}}, ValueError, "record names 'other'"),
        ({"record": theta, "learner": Noisy()}, ValueError, "state of 'it', a Memory.*theta"),
        ({"record": lambda state: "text"}, ValueError, "must give arrays"),
        ({"record": lambda state: jnp.zeros((10**6, 10**6))}, ej.TooLargeError, "record less"),
    ],
)
def test_bad_records(options, error, message):
    with pytest.raises(error, match=message):
        study(**options)


@pytest.fixture
def swept():
    learners, grid = {"ekf": ej.ekf, "ogd": ej.ogd()}, {"prior_variance": [1, 2]}
    return ej.sweep(learners, STREAM, grid, **SIZE, first_trial=10, record={"ekf": theta})


def test_to_pandas(swept):
    frame = swept.to_pandas()
    assert len(frame) == 2 * 2 * 5 * len(swept.steps)
    row = frame.set_index(["learner", "prior_variance", "trial", "step"]).loc["ekf", 2, 13, 60]
    assert row["regret"] == swept.regret["ekf"][1, 3, -1]
    assert row["recorded[2]"] == swept.recorded["ekf"][1, 3, -1, 2]
    assert frame.ok.dtype == bool
    assert frame.query("learner == 'ogd'")["recorded[0]"].isna().all()
    means = frame.query("step == 60").groupby(["learner", "prior_variance"]).squared_error.mean()
    close(means["ogd"].to_numpy(), swept.mean("ogd", "squared_error")[:, -1])


def test_to_xarray(swept):
    data = swept.to_xarray()
    assert data.regret.dims == ("learner", "prior_variance", "trial", "step")
    own = data.sel(learner="ekf", prior_variance=2, trial=13)
    close(own.expected_regret.values, swept.expected_regret["ekf"][1, 3], 0)
    close(own.recorded.sel(step=60).values, swept.recorded["ekf"][1, 3, -1], 0)
    assert swept.sel(prior_variance=1).to_xarray().regret.shape == (2, 5, len(swept.steps))


def test_a_missing_library_is_named(swept, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        swept.to_xarray()
