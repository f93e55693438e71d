import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import ekf_jax as ej
from ekf_jax.executor.parallel import pool
from tests.support import Descent, close, compilations, data, literal, study

X, y = data(60)


class Recorded:
    """A user's stream: fixed rows, with θ* = 1."""

    dim = 3

    def draw(self, state, noise):
        # Copies, since JAX remembers the dtype that it gave an array even when its mode changes.
        x, label = (jnp.asarray(rows.copy())[noise.step] for rows in (X, y))
        return state, ej.streams.Row(x, label, jax.nn.sigmoid(x.sum()))

    def comparator(self, state):
        return jnp.ones(3)


def test_all_three_metrics_equal_their_definitions():
    result, (z, theta, _) = (
        study(Recorded(), checkpoints=range(1, 61)),
        literal(X, y, np.zeros(3), np.eye(3)),
    )
    truth = X.sum(1)
    close(result.regret["it"][4], np.cumsum(np.logaddexp(0, -y * z) - np.logaddexp(0, -y * truth)))
    divergence = stats.entropy([expit(truth), expit(-truth)], [expit(z), expit(-z)])
    close(result.expected_regret["it"][4], divergence.cumsum())
    close(result.squared_error["it"][4, -1], ((theta - 1) ** 2).sum())


def test_regret_in_hindsight_at_each_checkpoint():
    result, z = (
        study(Recorded(), checkpoints=[30], comparator="hindsight"),
        literal(X, y, np.zeros(3), np.eye(3))[0],
    )
    for n, regret in zip(result.steps, result.regret["it"][0], strict=True):
        best = (
            LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10)
            .fit(X[:n], y[:n])
            .decision_function(X[:n])
        )
        close(
            regret, (np.logaddexp(0, -y[:n] * z[:n]) - np.logaddexp(0, -y[:n] * best)).sum(), 1e-8
        )
    assert result.converged["it"].all()


def test_a_trial_depends_only_on_the_key_and_its_number(monkeypatch):
    few, many = study(trials=3), study(trials=150, steps=200, checkpoints=range(1, 200))
    close(few.regret["it"], many.regret["it"][:3, few.steps - 1])
    assert len(np.unique(many.regret["it"][:, -1])) == 150
    monkeypatch.setattr(pool, "BYTES_IN_FLIGHT", 1)
    close(study(trials=3, key=jax.random.key(0)).regret, few.regret)
    assert not np.allclose(study(trials=3, key=1).regret["it"], few.regret["it"])


def test_under_the_callers_jit():
    close(jax.jit(lambda key: study(key=key).regret)(jax.random.key(0)), study().regret)


def test_other_numbers_need_no_compilation():
    study()
    with compilations() as seen:
        study(ej.streams.logistic([1, 2, 3]), ej.ekf(5.0), steps=61, key=3, checkpoints=[7])
    assert not seen


@pytest.mark.optimised
def test_float32_sums_over_ten_million_steps():
    class Steady:
        dim = 1

        def draw(self, state, noise):
            return state, ej.streams.Row(jnp.ones(1), 1.0, 1.0)

        def comparator(self, state):
            return jnp.ones(1)

    result = study(Steady(), ej.ogd(1e-30), trials=1, steps=10**7, dtype="float32")
    assert result.regret["it"][0, -1] == pytest.approx(
        1e7 * (np.log(2) - np.logaddexp(0, -1)), rel=1e-6
    )


def test_saving(tmp_path):
    result = study()
    result.save(tmp_path / "result")
    loaded = ej.load(tmp_path / "result")
    assert loaded.table() == result.table()
    assert loaded.settings["versions"]["jax"] == jax.__version__
    assert "5 trials of 60 steps" in str(loaded)


def test_failed_trials_are_counted_and_left_out():
    class Spiky(Recorded):
        draws = 1

        def draw(self, state, noise):
            row = super().draw(state, noise)[1]
            return state, row._replace(x=row.x * jnp.where(noise.uniform[0] < 0.01, jnp.nan, 1))

    with pytest.warns(ej.BreakdownWarning, match="trials of 'it' failed"):
        result = study(Spiky(), trials=20)
    assert 0 < result.failed["it"] == np.isnan(result.regret["it"][:, -1]).sum() < 20
    close(result.mean("it"), study(Recorded()).mean("it"))
    assert result.table()[-1]["failed"] == result.failed["it"]


@pytest.mark.slow
def test_assumptions_approach_their_limits():
    # With θ* = 0 and standard features, t P_t tends to 4 I.
    stream = ej.streams.logistic([0, 0], "gaussian", False)
    measured = study(stream, steps=5000, diagnostics=ej.diagnostics(samples=20_000)).diagnostics[
        "it"
    ]
    close((measured["m1"][:, -1].mean(), measured["m2"][:, -1].mean()), (4, 32), 0.05)
    assert (measured["unlocalised"][:, -1] < 200).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"trials": 0}, ValueError, "trials must be"),
        ({"checkpoints": [61]}, ValueError, "must not exceed"),
        ({"key": "seed"}, TypeError, "key must be"),
        ({"stream": X}, TypeError, "not a stream"),
        ({"stream": ej.streams.replay(X[:9], y[:9])}, ValueError, "has 9 rows"),
        ({"learner": ej.ekf(family="poisson")}, ValueError, "poisson family"),
        ({"learner": ej.sos(), "steps": 10**9}, ej.TooLargeError, "operations"),
        ({"trials": 10**12}, ej.TooLargeError, "GB of memory"),
        ({"first_trial": -1}, ValueError, "first_trial must be"),
        ({"first_trial": 2**31 - 3}, ValueError, "last trial's number must be below"),
        ({"step": 3}, TypeError, "'step'"),
    ],
)
def test_bad_requests(options, error, message):
    with pytest.raises(error, match=message):
        study(**options)


def test_progress_tells_of_compiling_only_if_asked():
    plain, told, was_told = [], [], threading.Event()

    class Slow(Descent):
        def update(self, state, x, y):
            """A worker's first call lasts until it is reported."""
            assert threading.current_thread() is threading.main_thread() or was_told.wait(60)
            return {"w": state["w"] + 0.0123 * x}

    def progress(name, done, compiling):
        told.append((name, done, compiling))
        if compiling and len(told) > 2:  # The first two are for tracing.
            was_told.set()

    study(progress=lambda name, done: plain.append((name, done)))
    study(learner=Slow(0.1), progress=progress)
    assert was_told.is_set()
    assert (plain[0], plain[-1]) == (("it", 0), ("it", 1))
    assert (told[0], told[-1]) == (("it", 0, True), ("it", 1, False))
