"""Labels that each come at a time of their own."""

import heapq

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit

import ekf_jax as ej
from tests.rows.test_time import LEARNER, numbers
from tests.support import ROOT, Descent, close, data, with_path

X, y = data(24)
y[[4, 15]] = np.nan


def schedule(seed):
    """Many are equal, and seconds since 1970 need more digits than float32 has."""
    rng = np.random.default_rng(seed)
    times = 1.7e9 + rng.integers(0, 3, 24).cumsum()
    return times, times + rng.choice([0, 0, 1, 2, 5, 9, 40, np.inf, np.nan], 24)


TIMES, KNOWN_AT = schedule(0)


def by_a_queue(X, y, times, known_at, weights=None, noise=0.1):
    """The logits, and the last θ and P."""
    theta, P, queue, logits = np.zeros(X.shape[1]), np.eye(X.shape[1]), [], []
    for t, now in enumerate([*times, times[-1]]):
        while queue and queue[0][0] <= now:
            i = heapq.heappop(queue)[1]
            p, w = expit(theta @ X[i]), 1 if weights is None else weights[i]
            P = np.linalg.inv(np.linalg.inv(P) + w * p * (1 - p) * np.outer(X[i], X[i]))
            theta = theta + P @ X[i] * w * ((y[i] > 0) - p)
        if t < len(y):
            P = P + noise * (now - times[max(t - 1, 0)]) * np.eye(len(P))
            logits.append(theta @ X[t])
            if not np.isnan(y[t] + known_at[t]):
                heapq.heappush(queue, (known_at[t], t))
    return np.array(logits), theta, P


def run(X=X, y=y, times=TIMES, known_at=KNOWN_AT, learner=LEARNER, **options):
    return ej.run(learner, X, y, times=times, known_at=known_at, **options)


def test_each_label_is_learnt_when_it_arrives_and_no_sooner():
    for times, known_at in map(schedule, range(8)):
        fit = run(X, y, times, known_at)
        close(numbers(fit), by_a_queue(X, y, times, known_at))
        close(fit.losses, np.nan_to_num(np.log1p(np.exp(-y * fit.logits))))
        for t in range(24):
            has_arrived = (known_at <= times[t]) & (np.arange(24) < t)
            other = run(X, np.where(has_arrived, y, -y), times, known_at)
            close(other.logits[: t + 1], fit.logits[: t + 1], 0)


@pytest.mark.default_jax
def test_float32_keeps_the_order_of_times_and_of_datetimes():
    expected = by_a_queue(X, y, TIMES, KNOWN_AT)
    close(numbers(run()), expected, 1e-5)
    dates = [pd.to_datetime(np.where(np.isinf(a), np.nan, a), unit="s") for a in (TIMES, KNOWN_AT)]
    in_utc = dates[0].tz_localize("UTC")
    elsewhere = pd.Series(dates[1]).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    with_none = [None if date is pd.NaT else date.to_pydatetime() for date in dates[1]]
    for pair in (dates[0], dates[1].as_unit("ms")), (in_utc, elsewhere), (dates[0], with_none):
        close(numbers(run(X, y, *pair, time_unit="second")), expected, 1e-5)
    assert not run(X, y, dates[0], [None] * 24, time_unit="second").logits.any()


def test_chunks_that_are_saved_in_between_equal_the_whole(tmp_path):
    state, logits = None, []
    for part in np.split(np.arange(24), [1, 1, 7, 8, 16]):
        labels = y[part] if len(part) % 2 else (y[part] + 1) / 2  # Each call has its own coding.
        fit = run(X[part], labels, TIMES[part], KNOWN_AT[part], state=state)
        ej.save(tmp_path / "state", fit.state)
        state, logits = ej.load(tmp_path / "state"), [*logits, *fit.logits]
    close((np.array(logits), state.theta, state.covariance), by_a_queue(X, y, TIMES, KNOWN_AT))
    assert len(state.awaited.y) == (np.isfinite(KNOWN_AT) & (TIMES[-1] < KNOWN_AT)).sum() > 0
    close(LEARNER.predict(state, X[0]), state.theta @ X[0])
    # A later row needs no known_at of its own for them to arrive.
    end = [np.append(a, last, 0) for a, last in [(X, X[:1]), (y, [np.nan]), (TIMES, [2e9])]]
    rest = ej.run(LEARNER, end[0][24:], end[1][24:], times=end[2][24:], state=state)
    close(rest.state.theta, by_a_queue(*end, np.append(KNOWN_AT, np.nan))[1])
    assert rest.state.awaited is None
    for go_on in lambda: LEARNER.update(state, X[0], 1), lambda: ej.run(LEARNER, X, y, state=state):
        with pytest.raises(ValueError, match="awaits labels"):
            go_on()


def test_trials_masks_weights_and_records():
    (Xs, ys), weights = data(24, trials=(2,)), np.linspace(0.5, 2, 48).reshape(2, 24)
    times, known_at = np.transpose([schedule(1), schedule(2)], (1, 0, 2))
    mask = np.arange(24) % np.array([[5], [23]]) != 0
    rows = np.where(mask[..., None], Xs, np.nan), ys, np.where(mask, times, np.nan), known_at
    fit = run(*rows, mask=mask, weights=weights, record=lambda state: state.theta, fast=False)
    for k, own in enumerate(mask):
        expected = by_a_queue(*(a[k][own] for a in (Xs, ys, times, known_at, weights)))
        close((fit.logits[k][own], fit.state.theta[k], fit.state.covariance[k]), expected)
        close((fit.recorded[k][own][:-1] * Xs[k][own][1:]).sum(1), expected[0][1:])


def test_under_jit_and_grad():
    times, known_at = TIMES - 1.7e9, KNOWN_AT - 1.7e9

    @jax.jit
    @jax.value_and_grad
    def loss(noise, known_at):
        fit = run(X, y, times, known_at, ej.ekf(process_noise=noise))
        return jax.numpy.where(fit.ok, fit.losses.sum(), -1)

    def literal(noise):
        return np.nansum(np.log1p(np.exp(-y * by_a_queue(X, y, times, known_at, noise=noise)[0])))

    slope = (literal(0.1 + 1e-6) - literal(0.1 - 1e-6)) / 2e-6
    with jax.numpy_dtype_promotion("strict"):
        found, too_early = loss(0.1, known_at), loss(0.1, known_at - 1)
    close(found, (literal(0.1), slope), 1e-7)
    assert too_early[0] == -1


@pytest.mark.slow
def test_tuning():
    tuned = ej.tune(ej.ekf, {"process_noise": 0.1}, X, y, times=TIMES, known_at=KNOWN_AT, steps=3)
    close(tuned.losses[0], np.nanmean(np.log1p(np.exp(-y * by_a_queue(X, y, TIMES, KNOWN_AT)[0]))))


def test_sparse_rows_still_cost_by_their_non_zeros():
    rows, learner = scipy.sparse.csr_array(X * (X > 0)), ej.ekf(form="diagonal", process_noise=0.1)
    whole = run(rows.toarray(), learner=learner, fast=False)
    first, path = with_path(run, rows[:12], y[:12], TIMES[:12], KNOWN_AT[:12], learner)
    rest = run(rows[12:], y[12:], TIMES[12:], KNOWN_AT[12:], learner, state=first.state)
    close(np.append(first.logits, rest.logits), whole.logits)
    close(rest.state.variances, whole.state.variances)
    assert path.name == "sparse"


@pytest.mark.slow
def test_the_kind_of_rows_may_change_between_calls():
    listed = ej.sparse(np.tile([2, 0, 1], (24, 1)), X[:, [2, 0, 1]], 3)
    kinds = X, listed, scipy.sparse.csr_array(X)
    for first, second in np.ndindex(3, 3):
        state = run(kinds[first][:12], y[:12], TIMES[:12], KNOWN_AT[:12]).state
        rest = run(kinds[second][12:], y[12:], TIMES[12:], KNOWN_AT[12:], state=state)
        close(rest.logits, by_a_queue(X, y, TIMES, KNOWN_AT)[0][12:])


@pytest.mark.slow
@pytest.mark.parametrize("learner", [ej.sos(), ej.auto(), Descent(0.3)], ids=["sos", "auto", "own"])
def test_a_fixed_wait_is_a_delay(learner):
    labels, times = np.nan_to_num(y, nan=1), np.arange(24)
    delayed = ej.run(ej.delayed(learner, 3), X, labels)
    close(run(X, labels, times, times + 4, learner).logits, delayed.logits, 1e-8)


@pytest.mark.slow
def test_in_blocks(in_blocks):
    fit, path = with_path(run, X)
    close(numbers(fit), by_a_queue(X, y, TIMES, KNOWN_AT))
    assert path.name == "blocks"


@pytest.mark.default_jax
def test_arrivals_that_float32_has_rounded_are_refused_or_clear_ok():
    days = 1_700_000_000 + 86400 * np.arange(24)
    with pytest.raises(ValueError, match="too large for float32"):
        run(X, y, days, (days + 86400).astype(np.float32))
    ok = jax.jit(lambda known_at: run(X, y, days, known_at, fast=False).ok)
    assert not ok(days + 86400.0)


def test_a_single_step_never_passes_over_labels_that_are_due():
    policy, times = ej.bandits.greedy(ej.ekf()), np.arange(24)
    state = run(X, y > 0, times, times + 500, policy).state
    calls = (
        lambda time: policy.predict(state, X[0], time=time),
        lambda time: policy.choose(state, X[:2], 0, time=time).arm,
    )
    for call, failure in zip(calls, (np.nan, -1), strict=True):
        assert call(499) == jax.jit(call)(499) == 0
        with pytest.raises(ValueError, match="labels that are due"):
            call(500)
        np.testing.assert_equal(np.asarray(jax.jit(call)(500)), failure)


@pytest.mark.slow
def test_awaited_sparse_rows_cost_by_their_non_zeros(tmp_path):
    rows = scipy.sparse.vstack([scipy.sparse.eye_array(399, 2000), np.ones((1, 2000))], "csr")
    times, learner = np.arange(400), ej.ekf(form="diagonal")
    state = run(rows, times % 2, times, times + 400, learner).state
    assert sum(np.asarray(a).nbytes for a in jax.tree.leaves(state.awaited)) < 50_000
    ej.save(tmp_path / "state", state)
    last = run(rows[:1], [np.nan], [900], None, learner, state=ej.load(tmp_path / "state"))
    close(last.state.theta, ej.run(learner, rows, times % 2).state.theta)


@pytest.mark.slow
def test_equal_chunks_of_late_rows_share_a_program(caplog):
    rng, learner, times = np.random.default_rng(0), ej.ekf(form="diagonal"), np.arange(600)
    rows = ej.sparse(rng.integers(0, 50, (600, 4)), 1.0, 50), times % 2, times
    rows += (times + rng.integers(0, 200, 600),)
    state, logits = None, []
    for start in range(0, 600, 100):
        part = [jax.tree.map(lambda a, at=start: np.asarray(a)[at : at + 100], a) for a in rows]
        with jax.log_compiles(start >= 200):
            fit = run(*part, learner, state=state)
        state, logits = fit.state, [*logits, *np.asarray(fit.logits)]
    assert "Compiling" not in caplog.text
    close(np.array(logits), run(rows[0].todense(), *rows[1:], learner).logits)


def test_bad_input():
    never, dates = np.full(24, np.inf), pd.to_datetime(TIMES, unit="s")
    for arguments, message in [
        ({"times": None}, "known_at needs times="),
        ({"known_at": TIMES - (np.arange(24) == 7)}, r"before a row's own time.*row 7"),
        ({"known_at": KNOWN_AT[1:]}, "known_at must have shape"),
        ({"known_at": ["soon"] * 24}, "known_at must be numbers or datetimes"),
        ({"times": dates, "known_at": dates - dates[0], "learner": ej.ekf()}, "not delays"),
        ({"diagnostics": True}, "diagnostics= is for labels that come at once"),
        ({"X": np.where(np.arange(24)[:, None] == 9, np.nan, X), "known_at": never}, "row 9"),
        ({"y": np.where(np.arange(24) == 9, 3, y), "known_at": never}, "labels must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**arguments)


def test_flights_are_predicted_as_in_rivers_delayed_validation():
    path = ROOT / "tests" / "rows" / "flights.csv"
    flights = pd.read_csv(path, comment="#", parse_dates=["due", "landed"])
    rows = flights.iloc[:, 4:], flights.late, flights.due, flights.landed
    close(expit(run(*rows, ej.ogd(0.02, decay=0)).logits), flights.river.to_numpy())
