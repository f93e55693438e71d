"""Labels that come a number of rows late, or in batches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ekf_jax as ej
from tests.rows.test_time import TIMES, by_hand
from tests.support import STREAM, Descent, close, data, interrupted_after, study, with_path

X, y = data(24)
LATE = ej.delayed(ej.ekf(), 5)


def known(labels, delay=0, batch=1):
    """For each row, the last row whose label has arrived, or -1."""
    learnt = np.append(np.flatnonzero(~np.isnan(labels)), -1)
    before = np.append(0, (~np.isnan(labels)).cumsum()[:-1])
    return learnt[np.maximum(before - delay, 0) // batch * batch - 1]


def late_logits(X, y, gaps=None, noise=0.0, **lateness):
    thetas = by_hand(X, y, np.zeros(len(y)) if gaps is None else gaps, noise)[1]
    return (X * np.vstack([thetas, 0 * X[0]])[known(y, **lateness)]).sum(1)


@pytest.mark.parametrize(
    "lateness",
    [{"delay": 5}, {"batch": 4}]
    + [pytest.param(own, marks=pytest.mark.exhaustive) for own in ({"delay": 1}, {"delay": 30})],
    ids=str,
)
def test_a_row_is_predicted_from_the_labels_that_have_arrived(lateness):
    learner = ej.delayed(ej.ekf(), **lateness)
    for labels in y, np.where(np.arange(24) % 5 == 2, np.nan, y):
        close(ej.run(learner, X, labels).logits, late_logits(X, labels, **lateness))
    logits = ej.run(learner, X, y).logits
    for t, last in enumerate(known(y, **lateness)):
        other = ej.run(learner, X, np.where(np.arange(24) > last, -y, y)).logits
        close(other[: t + 1], logits[: t + 1], 0)


def test_no_delay_is_the_learner_itself():
    learner = ej.ekf()
    assert ej.delayed(learner, 0) is learner
    assert ej.delayed(learner, batch=1) is learner


def test_the_waiting_rows_are_saved_and_single_steps_go_on(tmp_path):
    ej.save(tmp_path / "model", (LATE, ej.run(LATE, X[:12], y[:12]).state))
    learner, state = ej.load(tmp_path / "model")
    for x, label, logit in zip(X[12:], y[12:], late_logits(X, y, delay=5)[12:], strict=True):
        close(learner.predict(state, x), logit)
        state = learner.update(state, x, label)
    _, thetas, covariances = by_hand(X, y, 0 * y)
    close((state.theta, state.covariance), (thetas[18], covariances[18]))


def test_a_users_learner_in_late_batches_on_sparse_rows():
    rows, w, thetas = X * (X > 0), np.zeros(3), []
    for x, label in zip(rows, y, strict=True):
        thetas.append(w := w + 0.3 * label * x / (1 + np.exp(label * w @ x)))
    fit = ej.run(ej.delayed(Descent(0.3), 3, batch=4), scipy.sparse.csr_array(rows), y, fast=False)
    close(fit.logits, (rows * np.vstack([thetas, 0 * w])[known(y, 3, 4)]).sum(1))


def test_a_drifting_filter_meets_the_gaps_late_and_predicts_for_the_present():
    labels = np.where(np.arange(24) % 7 == 3, np.nan, y)
    plain = ej.moment_matching(process_noise=0.1)
    fit = ej.run(ej.delayed(plain, 3, batch=2), X, labels, times=TIMES, fast=False)
    for t, last in enumerate(known(labels, 3, 2)):
        hidden = np.where(np.arange(24) > last, np.nan, labels)
        close(fit.logits[t], ej.run(plain, X, hidden, times=TIMES, fast=False).logits[t])


@pytest.mark.slow
def test_several_classes_with_weights_and_a_learner_that_keeps_rows():
    labels, weights = np.arange(24) % 3, np.linspace(0.5, 2, 24)
    learner = ej.sos(family=ej.families.multinomial(3))
    thetas = ej.run(learner, X, labels, weights=weights, record=lambda s: s.theta).recorded
    fit = ej.run(ej.delayed(learner, 2, batch=2), X, labels, weights=weights)
    close(fit.logits[4:], np.einsum("tcd,td->tc", thetas[known(y, 2, 2)[4:]], X[4:]))


def test_a_mixture_of_delayed_learners_maps_their_rings():
    fit, path = with_path(ej.run, ej.mixture([LATE, LATE]), X, y)
    close(fit.logits, late_logits(X, y, delay=5))
    assert path.name != "plain"


def test_derivatives():
    labels, direction = np.where(np.arange(24) == 9, np.nan, y), data(24, seed=1)[0]

    def literal(step):
        logits = late_logits(X + step * direction, labels, delay=5)
        return np.logaddexp(0, (-labels * logits)[~np.isnan(labels)]).sum()

    slopes = jax.jit(jax.grad(lambda X: ej.run(LATE, X, labels).losses.sum()))(X)
    close((slopes * direction).sum(), (literal(1e-6) - literal(-1e-6)) / 2e-6, 1e-7)


def test_bad_input():
    for arguments in {"delay": -1}, {"delay": 1.5}, {"batch": 0}:
        with pytest.raises(ValueError, match="must be a whole number"):
            ej.delayed(ej.ekf(), **arguments)
    with pytest.raises(ej.TooLargeError, match=r"the rows that wait.*known_at="):
        ej.delayed(ej.ekf(form="diagonal"), 10**7).init(10**7)
    with pytest.raises(ValueError, match="perhaps of the learner inside it"):
        LATE.update(ej.ekf().init(3), X[0], 1)
    with pytest.raises(ValueError, match="features must be finite"):  # Long before its turn.
        LATE.update(LATE.init(3), [1, np.nan, 0], 1)


class Gappy:
    """A stream that leaves labels out, so that the trials' rings fall out of step."""

    dim, draws = 3, 5

    def draw(self, state, noise):
        label = jnp.where(noise.uniform[4] < 0.2, jnp.nan, noise.uniform[3] < noise.uniform[0])
        return state, ej.streams.Row(noise.uniform[:3], label)

    def comparator(self, state):
        return jnp.zeros(3)


@pytest.mark.optimised
def test_a_long_ring_is_turned_in_a_fused_loop(one_core):
    learner, size = ej.delayed(ej.ekf(), 400), {"trials": 64, "steps": 700}
    result, path = with_path(study, Gappy(), learner, **size)
    assert (path.name, path.fused) == ("lanes", True)
    for trial in 0, 17, 63:
        rows, labels = map(np.asarray, ej.rows(Gappy(), key=0, trial=trial, steps=700))
        signs, is_used = np.where(labels > 0, 1, -1), ~np.isnan(labels)
        losses = np.logaddexp(0, -signs * late_logits(rows, labels, delay=400)) - np.log(2)
        close(result.regret["it"][trial, -1], losses[is_used].sum(), 1e-8)


@pytest.mark.slow
def test_a_sweep_over_the_delay_is_resumed(tmp_path):
    def sweep():
        late = {"it": lambda delay: ej.delayed(ej.ekf(), delay)}
        size = {"key": 0, "trials": 5, "steps": 600, "resume": tmp_path / "progress"}
        return ej.sweep(late, STREAM, {"delay": [300, 0]}, **size)

    with interrupted_after(100):
        sweep()
    rows, labels = map(np.asarray, ej.rows(STREAM, key=0, trial=4, steps=600))
    truth = np.logaddexp(0, -labels * (rows @ STREAM.theta)).sum()
    losses = [np.logaddexp(0, -labels * late_logits(rows, labels, delay=k)).sum() for k in (300, 0)]
    close(sweep().regret["it"][:, 4, -1], np.array(losses) - truth, 1e-8)


class Stretched(NamedTuple):
    scale: float
    dim, draws = 3, 4

    def draw(self, state, noise):
        x = self.scale * noise.uniform[:3]
        return state, ej.streams.Row(x, noise.uniform[3] < noise.uniform[0])

    def comparator(self, state):
        return jnp.zeros(3)


@pytest.mark.slow
@pytest.mark.parametrize("moves_the_rows", [False, True])
def test_the_derivative_of_a_study(moves_the_rows):
    def regret(a):
        stream, learner = Stretched(a if moves_the_rows else 1.0), ej.delayed(ej.ekf(a), 5, batch=2)
        return study(stream, learner, trials=40).regret["it"][:, -1].mean()

    close(jax.jit(jax.grad(regret))(1.0), (regret(1 + 1e-5) - regret(1 - 1e-5)) / 2e-5, 1e-6)
