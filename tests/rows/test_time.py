"""Drift by the time between rows."""

import copy
import datetime
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from ekf_jax.inputs import clock
from tests.support import OwnEKF, close, data, with_path

X, y = data(24)
X[:9, 2] = 0  # The last feature is a newcomer.
y[[4, 15]] = np.nan
GAPS = np.random.default_rng(0).integers(0, 4, 24) / 4 * (np.arange(24) > 0)
TIMES = 1.7e9 + GAPS.cumsum()
LEARNER = ej.ekf(process_noise=0.1)


def by_hand(X, y, gaps, noise=0.1, forgetting=1.0, waits=False):
    """The logits, and the θ and P after each row."""
    dim, logits, thetas, covariances = X.shape[1], [], [], []
    theta, P, started = np.zeros(dim), np.eye(dim), np.full(dim, not waits)
    for x, label, gap in zip(X, y, gaps, strict=True):
        growth = forgetting ** (gap * started / -2)
        P = P * np.outer(growth, growth) + np.diag(noise * gap * started)
        logits.append(theta @ x)
        if not np.isnan(label):
            p = expit(theta @ x)
            P = np.linalg.inv(np.linalg.inv(P) + p * (1 - p) * np.outer(x, x))
            theta, started = theta + P @ x * ((label > 0) - p), started | (x != 0)
        thetas.append(theta), covariances.append(P)
    return np.array(logits), np.array(thetas), np.array(covariances)


def ends(*arguments, **options):
    logits, thetas, covariances = by_hand(*arguments, **options)
    return logits, thetas[-1], covariances[-1]


def numbers(fit):
    return fit.logits, fit.state.theta, fit.state.covariance


@pytest.mark.parametrize(
    "form", ["covariance", pytest.param("square_root", marks=pytest.mark.exhaustive)]
)
def test_noise_and_forgetting_go_by_the_gaps(form):
    close(
        numbers(ej.run(ej.ekf(process_noise=0.1, form=form), X, y, times=TIMES)), ends(X, y, GAPS)
    )
    learner = ej.ekf(process_noise=0.1, forgetting=0.95, drift_from="first_use", form=form)
    expected = ends(X, y, GAPS, forgetting=0.95, waits=True)
    close(numbers(ej.run(learner, X, y, times=TIMES)), expected)


def test_without_times_a_newcomer_waits_too():
    fit = ej.run(ej.ekf(process_noise=0.1, drift_from="first_use"), X, y)
    close(numbers(fit), ends(X, y, ~np.isnan(y), waits=True))
    with pytest.raises(ValueError, match="diagonal process_noise"):
        ej.ekf(process_noise=np.eye(3), drift_from="first_use")


def test_forgetting_keeps_its_ceiling_over_any_gap_and_rests_at_equal_times():
    learner, unlabelled = ej.ekf(forgetting=0.5), np.full(24, np.nan)
    states = [
        ej.run(learner, X[:n], unlabelled[:n], times=1e9 * (np.arange(n) > 0)).state
        for n in (2, 24)
    ]
    close(states[0].inner, states[1].inner, 0)
    close(states[0].variances, np.array([10, 20, 20]))  # One is brought back, and the others wait.


@pytest.mark.default_jax
def test_epoch_seconds_lose_nothing_in_float32():
    close(numbers(ej.run(LEARNER, X, y, times=TIMES)), ends(X, y, GAPS), 1e-5)
    whole = (1.7e9 + 4 * GAPS.cumsum()).astype(np.int32)

    @jax.jit
    def gaps(times):
        first, after = clock.read(times[:9], None, None, (9,))
        return jnp.concatenate([first.time, clock.read(times[9:], None, after, (15,))[0].time])

    close(gaps(whole), 4 * GAPS, 0)
    # JAX has rounded these before they arrive.
    assert np.isnan(gaps(TIMES)).all()
    with pytest.raises(ValueError, match="too large for float32"):
        ej.run(LEARNER, X, y, times=jnp.asarray(TIMES))


@pytest.mark.parametrize("seed", range(5))
def test_gaps_are_exact_in_any_pieces_and_skip_masked_rows(seed):
    rng = np.random.default_rng(seed)
    times = rng.integers(-(2**62), 2**62) + rng.integers(0, 10**seed + 1, (2, 30)).cumsum(1)
    mask, after, found = rng.random((2, 30)) < 0.7, None, []
    for part in np.split(np.arange(30), np.sort(rng.integers(0, 30, 3))):
        given = np.where(mask, times, 0)[:, part]
        gaps, after = clock.read(given, None, after, given.shape, mask[:, part])
        found.append(gaps)
    for gaps, in_rows, own, used in zip(*np.concatenate(found, -1), times, mask, strict=True):
        expected = np.diff(own[used], prepend=own[used][0])
        close((gaps[used], gaps[~used].sum()), (expected, 0), 0)
        close(in_rows[used], expected * np.arange(used.sum()) / np.maximum(expected.cumsum(), 1))


def test_datetimes_of_every_kind():
    dates = pd.Timestamp("2024-03-30") + pd.to_timedelta(GAPS.cumsum(), "D")
    zoned = dates.tz_localize("UTC").tz_convert("Europe/Paris")  # Its clocks go forward meanwhile.
    kinds = dates, pd.Series(zoned), list(zoned.to_pydatetime()), dates.to_numpy("datetime64[h]")
    units = "day", "days", datetime.timedelta(1), np.timedelta64(24, "h")
    for times, unit in zip(kinds, units, strict=True):
        fit = ej.run(LEARNER, X, y, times=times, time_unit=unit)
        close(numbers(fit), ends(X, y, GAPS))
    later = LEARNER.update(fit.state, X[0], np.nan, time=dates[-1] + pd.Timedelta(10, "D"))
    close(later.variances, fit.state.variances + 1)
    for options, message in [
        ({"times": dates}, "need time_unit="),
        ({"times": dates, "time_unit": "month"}, "time_unit must be one of"),
        ({"times": dates, "time_unit": np.timedelta64(1, "M")}, "time_unit must be one of"),
        ({"times": TIMES, "time_unit": "day"}, "is for datetimes"),
        ({"times": dates, "time_unit": "year", "state": fit.state}, "earlier times were datetimes"),
        ({"times": dates.insert(3, pd.NaT)[:24], "time_unit": "day"}, "finite, but row 3"),
        ({"times": dates.astype(str)}, "numbers or datetimes"),
        ({"times": TIMES[1:]}, "must have shape"),
        ({"state": fit.state}, "need times too"),
    ]:
        with pytest.raises(ValueError, match=message):
            ej.run(LEARNER, X, y, **options)


def gaps_of(*pieces):
    """The gaps of times that come in several calls."""
    after, found = None, []
    for times in pieces:
        gaps, after = clock.read(times, None, after, (len(times),), needs_unit=False)
        found += gaps.time.tolist()
    return found[1:]


def test_whole_numbers_keep_their_digits_beside_a_gap():
    given, mask = [2**60 + 1, None, 2**60 + 4], np.array([True, False, True])
    hidden = np.ma.array([2**60 + 1, 0, 2**60 + 4], mask=~mask)
    columns = pd.Series(given, dtype="Int64"), pd.array(given, "int64[pyarrow]"), pl.Series(given)
    for times in given, [given[0], np.nan, given[2]], hidden, pa.array(given), *columns:
        assert clock.read(times, None, None, (3,), mask)[0].time.tolist() == [0, 0, 3]
    with pytest.raises(ValueError, match="too large for float64"):
        gaps_of(2.0**60 + np.arange(1000))
    with pytest.raises(ValueError, match="fit in int64"):
        gaps_of([2**70, 2**70 + 1])


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_datetimes_keep_their_digits_in_any_year(zone):
    far = [datetime.datetime(year, 1, 1, tzinfo=zone and datetime.UTC) for year in (2, 9999)]
    series = pd.Series(far, dtype=f"datetime64[us{', UTC' if zone else ''}]")
    for times in far, series, pa.array(far), pl.Series(far), pd.Series(far, dtype=object):
        assert gaps_of(times) == [(far[1] - far[0]).total_seconds()]
    near = pd.Timestamp("2024-01-01 00:00:00.123456789", tz=zone) + pd.to_timedelta([0, 1, 1, 4])
    close(
        np.array(gaps_of([near[0]], near[1:2], [near[2]], pa.array(near[3:]))) * 1e9,
        np.array([1, 0, 3]),
        1e-3,
    )
    assert gaps_of([np.datetime64(0, "ns"), np.datetime64("9999")]) == [253370764800]


def test_times_with_and_without_a_zone_never_mix(tmp_path):
    naive = pd.date_range("2024", periods=24, freq="h")
    zoned = naive.tz_localize("UTC")
    for first, second in (naive, zoned), (zoned, naive), (naive - naive[0], naive):
        ej.save(tmp_path / "state", ej.run(LEARNER, X, y, times=first, time_unit="day").state)
        with pytest.raises(ValueError, match="earlier times were d"):
            LEARNER.update(ej.load(tmp_path / "state"), X[0], 1, time=second[-1])
        with pytest.raises(ValueError, match="same kind"):
            ej.run(LEARNER, X, y, times=first, known_at=second, time_unit="day")
    with pytest.raises(ValueError, match="mixes datetimes with a zone"):
        gaps_of([naive[0], zoned[1]])


@pytest.mark.default_jax
def test_single_steps_under_jit_notice_rounded_times():
    update = jax.jit(LEARNER.update)

    def variances(times):
        state = update(LEARNER.init(3), X[0], np.nan, time=times[0])
        return update(state, X[0], np.nan, time=times[1]).variances

    assert np.isnan(variances([1.7e9, 1.7e9 + 10])).all()
    assert np.isnan(variances([1.7e9, 1.7e9 + 1000])).all()
    close(variances([1e6, 1e6 + 10]), np.full(3, 2), 1e-6)
    close(variances([1.7e9, 1.7e9 + 86400]), np.full(3, 8641), 1e-6)
    with pytest.raises(ValueError, match="too large for float32"):  # Days since 1970, by minutes.
        gaps_of((19700 + np.arange(99) / 1440).astype(np.float32))


def test_times_that_go_back_name_the_row_or_clear_ok():
    times = np.stack([TIMES, np.where(np.arange(24) == 15, TIMES[0], TIMES)])
    both = np.stack([X, X]), np.stack([y, y])
    with pytest.raises(ValueError, match="not go back, but trial 1, row 15"):
        ej.run(LEARNER, *both, times=times)
    with pytest.raises(ValueError, match="not go back, but row 0"):
        ej.run(LEARNER, X, y, times=TIMES, state=ej.run(LEARNER, X, y, times=TIMES).state)
    ok = jax.jit(lambda times: ej.run(ej.ogd(), *both, times=times, fast=False).ok)(times)
    assert ok.tolist() == [True, False]


def test_a_run_goes_on_from_a_saved_state_or_by_single_steps(tmp_path):
    state = ej.run(LEARNER, X[:10], y[:10], times=TIMES[:10]).state
    ej.save(tmp_path / "state", state)
    logits, *last = ends(X, y, GAPS)
    for own in (ej.load(tmp_path / "state"), pickle.loads(pickle.dumps(state)), copy.copy(state)):
        rest = ej.run(LEARNER, X[10:], y[10:], times=TIMES[10:], state=own)
        close(numbers(rest), (logits[10:], *last))
    for row in zip(X[10:], y[10:], TIMES[10:], strict=True):
        state = LEARNER.update(state, *row[:2], time=row[2])
    close(state, rest.state)
    close(ej.uncertainty.logit_variance(state, X[0]), X[0] @ last[1] @ X[0])
    with pytest.raises(ValueError, match="need times too"):
        LEARNER.update(state, X[0], 1)


def test_a_row_is_predicted_after_its_gap():
    learner = ej.moment_matching(process_noise=0.1)
    state = learner.update(learner.init(3), X[0], 1, time=0)
    mean, variance = X[1] @ state.theta, X[1] @ (state.covariance + 5 * np.eye(3)) @ X[1]
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    chance = weights @ expit(mean + variance**0.5 * nodes) / weights.sum()
    close(expit(learner.predict(state, X[1], time=50)), chance, 1e-4)
    close(expit(ej.run(learner, X[:2], [1, 1], times=[0, 50]).logits[1]), chance, 1e-4)


@jax.tree_util.register_pytree_node_class
class Wandering(OwnEKF):
    drifts = True

    def elapse(self, state, gap):
        return state._replace(P=state.P + 0.1 * gap.time * jnp.eye(len(state.P)))

    def tree_flatten(self):
        return (self.variance,), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


def test_wrappers_and_users_learners_drift_and_others_ignore_time():
    mixed = ej.mixture([Wandering(1.0), ej.averaged(LEARNER), ej.ekf()])
    own, averaged, still = ej.run(mixed, X, y, times=TIMES, fast=False).state.members
    close((own.P, averaged.inner.covariance), [ends(X, y, GAPS)[2]] * 2)
    close(still.covariance, ends(X, y, 0 * GAPS)[2])


def test_the_smoother():
    _, thetas, covariances = by_hand(X, y, GAPS)
    for t in reversed(range(23)):
        predicted = covariances[t] + 0.1 * GAPS[t + 1] * np.eye(3)
        gain = covariances[t] @ np.linalg.inv(predicted)
        thetas[t] += gain @ (thetas[t + 1] - thetas[t])
        covariances[t] += gain @ (covariances[t + 1] - predicted) @ gain.T
    close(ej.smooth(LEARNER, X, y, times=TIMES)[:2], (thetas, covariances))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("strategy", ["tangent", "blocks"])
def test_blocks_and_derivatives(strategy):
    rows = data(24, 4)[0] * (np.arange(24)[:, None] >= np.array([0, 1, 2, 19]))
    gaps = GAPS + (np.arange(24) > 0)

    def loss(noise, stretch):
        learner = ej.ekf(process_noise=noise, drift_from="first_use")
        return ej.run(learner, rows, y, times=stretch * gaps.cumsum()).losses.sum()

    def literal(noise):
        return np.logaddexp(
            0, (-y * by_hand(rows, y, gaps, noise, waits=True)[0])[~np.isnan(y)]
        ).sum()

    slope = (literal(0.1 + 1e-6) - literal(0.1 - 1e-6)) / 2e-6
    with forcing(strategy):
        found, path = with_path(jax.jit(jax.value_and_grad(lambda noise: loss(noise, 1.0))), 0.1)
    close(found, (literal(0.1), slope), 1e-7)
    assert (path.name, "in blocks" in path.reason) == ("tangent", strategy == "blocks")
    if strategy == "tangent":  # Stretching time is the same as adding noise.
        close(jax.jit(jax.grad(loss, 1))(0.1, 1.0), 0.1 * slope, 1e-7)


@pytest.mark.slow
def test_auto_goes_by_time_in_any_unit_and_survives_long_silences():
    rng, learner = np.random.default_rng(0), ej.auto(drift=True)
    rows, season = rng.normal(size=(1000, 3)), np.arange(1000) // 200
    labels = 3 * rows[:, 0] * (-1) ** season > rng.logistic(size=1000)
    times = np.arange(1000) + 2000.0 * season  # θ turns round in each break.
    timed, scaled, even = (
        ej.run(learner, rows, labels, times=own).losses
        for own in (times, 1e9 + 60 * times, np.arange(1000))
    )
    close(scaled, timed, 1e-8)
    assert timed.sum() < even.sum() - 10
    silent = np.where(np.arange(1000) < 990, np.nan, labels)
    assert ej.run(learner, rows, np.where(season == 0, labels, silent), times=times**3).ok


@pytest.mark.slow
def test_auto_in_blocks(in_blocks):
    rows, learner = data(24, 4)[0], ej.auto(drift=True)
    fit, path = with_path(ej.run, learner, rows, y, times=TIMES)
    close(fit.logits, ej.run(learner, rows, y, times=TIMES, fast=False).logits, 1e-9)
    assert path.name == "blocks"
