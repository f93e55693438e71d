"""Sparse rows give the numbers of dense ones, and cost by their non-zeros."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from scipy.special import expit

import ekf_jax as ej
from ekf_jax.inputs.sparse_input import as_features
from tests.support import Belief, Descent, close, compilations, with_path

STEPS, DIM = 40, 12
rng = np.random.default_rng(0)
# With repeated indices, explicit zeros, an empty row and a missing label.
INDICES = rng.integers(0, DIM, (STEPS, 5))
VALUES = rng.normal(size=(STEPS, 5)) * (rng.random((STEPS, 5)) < 0.7)
VALUES[3] = 0
X = np.zeros((STEPS, DIM))
np.add.at(X, (np.arange(STEPS)[:, None], INDICES), VALUES)
y = np.where(np.arange(STEPS) == 5, np.nan, rng.random(STEPS) < expit(X.sum(1)))
CSR, PADDED = scipy.sparse.csr_array(X), ej.sparse(INDICES, VALUES, DIM)
TIMES = 1.7e9 + rng.integers(0, 3, STEPS).cumsum() / 2
NOISE = rng.random(DIM) / 10
DIAGONAL = ej.ekf(0.5, form="diagonal", process_noise=NOISE)
THREE = ej.families.multinomial(3)
extra = pytest.mark.exhaustive


def by_hand(X, y, noise, gaps=None):
    """The diagonal filter, with the noise added to every coefficient at every row."""
    theta, P, logits = np.zeros(X.shape[1]), np.full(X.shape[1], 0.5), []
    for x, label, gap in zip(X, y, ~np.isnan(y) if gaps is None else gaps, strict=True):
        P = P + noise * gap
        logits.append(theta @ x)
        if not np.isnan(label):
            p = expit(logits[-1])
            theta = theta + P * x * (label - p) / (1 + p * (1 - p) * P @ x**2)
            P = 1 / (1 / P + p * (1 - p) * x**2)
    return np.array(logits), theta, P


def numbers(fit):
    return fit.logits, fit.state.theta, fit.state.variances


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_every_format_gives_the_literal_filter():
    places = np.arange(STEPS).repeat(5), INDICES.ravel()
    repeats = scipy.sparse.csr_matrix(
        (VALUES.ravel(), places[1], 5 * np.arange(STEPS + 1)), X.shape
    )
    formats = [CSR.asformat(name) for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")]
    formats += [repeats, PADDED, BCOO.fromdense(X, nse=CSR.nnz + 3), BCSR.fromdense(X)]
    for rows in formats:
        fit, path = with_path(ej.run, DIAGONAL, rows, y)
        close(numbers(fit), by_hand(X, y, NOISE))
        assert (path.name, path.fused) == ("sparse", True)
    np.testing.assert_equal(repeats.indices, INDICES.ravel())  # The caller's is left alone.


def test_noise_in_time_is_exact_and_a_run_goes_on():
    first = ej.run(DIAGONAL, CSR[:17], y[:17], times=TIMES[:17])
    rest = ej.run(DIAGONAL, CSR[17:], y[17:], times=TIMES[17:], state=first.state)
    logits, *state = by_hand(X, y, NOISE, np.diff(TIMES, prepend=TIMES[0]))
    close(numbers(rest), (logits[17:], *state))


@pytest.mark.default_jax
def test_a_short_gap_late_in_a_run_keeps_its_digits_in_float32():
    times, rows = np.array([0, 1e9, 1e9 + 0.25]), scipy.sparse.csr_array(np.eye(2)[[1, 0, 0]])
    learner = ej.ekf(form="diagonal", process_noise=1.0)
    fit = ej.run(learner, rows, [1, 1, np.nan], times=times)
    close(fit.state.variances[0], 1 / (1e-9 + 0.25) + 0.25, 1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("learner", "path"),
    [
        (ej.ogd(family=THREE), "sparse"),
        (ej.mixture([ej.ekf(form="diagonal", process_noise=q) for q in (0.1, 0.01)]), "sparse"),
        (
            ej.truncated_ekf(
                form="diagonal", compensated=True, process_noise=0.1, drift_from="first_use"
            ),
            "sparse",
        ),
        (Descent(0.3), None),
        pytest.param(
            ej.ekf(form="diagonal", family=THREE, process_noise=0.1), "sparse", marks=extra
        ),
        pytest.param(ej.moment_matching(form="diagonal", process_noise=0.1), "sparse", marks=extra),
        pytest.param(ej.iterated_ekf(form="diagonal"), "sparse", marks=extra),
        pytest.param(ej.mixture([DIAGONAL, ej.auto(sparse=True)]), "sparse", marks=extra),
        pytest.param(ej.ekf(form="diagonal", forgetting=0.9), None, marks=extra),
        pytest.param(ej.ogd(radius=0.5), None, marks=extra),
        pytest.param(ej.sos(), None, marks=extra),
        pytest.param(ej.auto(), None, marks=extra),
    ],
)
def test_learners_give_the_numbers_of_dense_rows(learner, path):
    options = {"mask": np.arange(STEPS) % 7 != 2}
    options |= {} if isinstance(learner, Descent) else {"weights": 1 + np.arange(STEPS) % 2}
    fit, taken = with_path(ej.run, learner, CSR, y, **options)
    close(fit, ej.run(learner, X, y, **options, fast=False))
    assert (taken.name == "sparse") == (path == "sparse")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fading(ej.Learner):
    """A user's learner, whose coefficients fade in time but not by rows."""

    rate: float
    family, drifts = ej.families.logistic(), True

    def start(self, dim, horizon, dtype):
        return Belief(jnp.zeros(dim, dtype), jnp.ones((), dtype))

    def step(self, state, x, target, weight):
        residual = self.family.residual(self.logit(state, x), target)
        return state._replace(theta=state.theta + self.rate * weight * residual * x)

    def elapse(self, state, gap):
        return state._replace(theta=state.theta * 0.9**gap.time)

    def coefficient_arrays(self, state):
        return [state.theta]


@pytest.mark.parametrize("times", [TIMES, pytest.param(None, marks=extra)])
def test_a_users_learner_can_cost_by_the_non_zeros(times):
    fit, path = with_path(ej.run, Fading(0.3), CSR, y, times=times)
    close(fit, ej.run(Fading(0.3), X, y, times=times, fast=False))
    assert path.name == "sparse"


def test_single_steps_and_uncertainty():
    for learner in (ej.ekf(form="diagonal"), ej.ekf()):
        state = learner.update(learner.init(DIM), X[0], 1)
        close([learner.predict(state, own) for own in (CSR, PADDED)], [X @ state.theta] * 2)
        close(ej.uncertainty.logit_variance(state, CSR), (X @ state.covariance * X).sum(1))
        rows = CSR[[1]], PADDED[1]
        close([learner.update(state, x, 0) for x in rows], [learner.update(state, X[1], 0)] * 2)


def test_derivatives_under_vmap_and_jit_without_a_copy_of_the_table():
    def loss(scale, values, dim=DIM):
        learner = ej.ekf(0.5, form="diagonal", process_noise=scale * np.resize(NOISE, dim))
        return ej.run(learner, ej.sparse(INDICES, values, dim), y).losses.sum()

    def literal(scale, values):
        rows = np.zeros_like(X)
        np.add.at(rows, (np.arange(STEPS)[:, None], INDICES), values)
        logits = by_hand(rows, y, scale * NOISE)[0]
        return np.nansum(np.logaddexp(0, logits) - y * logits)

    gradient = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2).lower(1.0, VALUES, 1000).compile()
    (by_scale, by_values), way = gradient(1.0, VALUES), rng.normal(size=VALUES.shape)
    ends = [literal(1 + h, VALUES + h * way) for h in (1e-6, -1e-6)]
    close(by_scale + (by_values * way).sum(), (ends[0] - ends[1]) / 2e-6, 1e-7)
    assert "f64[1001,5]" in gradient.as_text()
    assert not re.search(r"f64\[1001,5\]\S* copy\(", gradient.as_text())
    losses, path = with_path(jax.jit(jax.vmap(loss, (0, None))), jnp.array([1.0, 2.0]), VALUES)
    close(losses, np.array([literal(scale, VALUES) for scale in (1, 2)]))
    assert path.name == "sparse"


@pytest.mark.slow
@pytest.mark.parametrize("batch", [0, pytest.param(1, marks=extra)])
def test_a_traced_bcoo(batch):
    matrix = BCOO.fromdense(X, n_batch=batch)
    run = jax.jit(lambda rows: ej.run(DIAGONAL, rows, y))
    close(numbers(run(matrix)), by_hand(X, y, NOISE))
    state = run(matrix).state
    close(jax.jit(DIAGONAL.predict)(state, matrix), X @ state.theta)
    assert not run(BCOO((matrix.data, matrix.indices + 1), shape=X.shape)).ok


@pytest.mark.parametrize("width", [3, 70])
def test_merging_keeps_the_sums_and_repeats_no_index(width):
    indices, values = rng.integers(0, 9, (6, width)), rng.normal(size=(6, width))
    merged = jax.device_get(jax.jit(lambda own: own.merged())(ej.sparse(indices, values, 9)))
    for row in range(6):
        is_real = merged.indices[row] < 9
        assert sorted(merged.indices[row, is_real]) == sorted(set(indices[row]))
        sums = np.bincount(merged.indices[row], merged.values[row], 10)
        close(sums, np.bincount(indices[row], values[row], 10))


@pytest.mark.optimised
def test_rows_of_very_different_lengths_are_not_padded_to_the_longest():
    counts = np.where(np.arange(3000) % 1000 == 500, 5000, rng.choice([2, 100], 3000, p=[0.9, 0.1]))
    indices = np.concatenate([rng.choice(6000, count, replace=False) for count in counts])
    values = rng.normal(size=len(indices)) / counts.repeat(counts) ** 0.5
    rows = scipy.sparse.csr_array((values, indices, np.append(0, counts.cumsum())), (3000, 6000))
    labels, learner = rng.random(3000) // 0.5, ej.ekf(0.5, form="diagonal", process_noise=1e-3)
    assert as_features("X", rows).widths == (8, 128, 6000)
    fit, path = with_path(ej.run, learner, rows, labels)
    close(numbers(fit), by_hand(rows.toarray(), labels, 1e-3))
    close(learner.predict(fit.state, rows), rows @ np.asarray(fit.state.theta))
    assert path.fused


@pytest.mark.optimised
@pytest.mark.default_jax
def test_many_features_take_a_fused_loop_and_no_memory_for_a_dense_row():
    dim = 2**22
    rows, learner = ej.sparse(INDICES * (dim // DIM), VALUES, dim), ej.ogd(0.5)
    with ej.paths_taken() as paths:
        program = jax.jit(lambda own: ej.run(learner, own, y).logits).lower(rows).compile()
    close(program(rows), ej.run(learner, X, y).logits, 1e-5)
    assert paths[0].fused
    assert program.memory_analysis().temp_size_in_bytes < 3 * 4 * dim


def test_other_lengths_share_a_program():
    ej.run(DIAGONAL, CSR, y)
    with compilations() as seen:
        assert ej.run(DIAGONAL, CSR[:9], y[:9]).logits.shape == (9,)
    assert not seen
    assert ej.run(DIAGONAL, 0 * CSR[[3]], [1]).logits == 0
    assert ej.run(ej.ekf(), CSR[:0], y[:0]).ok


@pytest.mark.parametrize("index", [-1, DIM, 2**32])
def test_an_index_out_of_range(index):
    indices = INDICES.copy()
    indices[5, 2] = index  # The row has no label, so no loss would show it.
    rows = ej.sparse(indices, VALUES, DIM)
    for call in (
        lambda: ej.run(DIAGONAL, rows, y),
        lambda: ej.run(ej.ekf(), rows, y),
        lambda: ej.ekf().predict(ej.ekf().init(DIM), rows),
        lambda: ej.uncertainty.probability(ej.ekf().init(DIM), rows),
        lambda: ej.streams.replay(rows, y),
    ):
        with pytest.raises(ValueError, match="from 0 to 11, but row 5"):
            call()
    with pytest.raises(ValueError, match="from 0 to 11"):
        ej.ekf().update(ej.ekf().init(DIM), rows[5], np.nan)
    assert _is_ok(rows, np.arange(STEPS) != 5)
    assert not _is_ok(rows, np.ones(STEPS, bool))


@jax.jit
def _is_ok(rows, mask):
    return ej.run(ej.ogd(), rows, y, mask=mask).ok


def test_other_bad_input():
    bad = CSR.copy()
    bad.data[bad.indptr[8]] = np.inf
    with pytest.raises(ValueError, match=f"row 8, column {bad.indices[bad.indptr[8]]} .* is inf"):
        ej.run(DIAGONAL, bad, y)
    bad.indices[bad.indptr[9]] = DIM
    with pytest.raises(ValueError, match=r"row 9 .* has 12"):
        ej.run(DIAGONAL, bad, y)
    with pytest.raises(ValueError, match="must lie in the shape"):
        ej.run(DIAGONAL, BCOO((np.ones(1), np.array([[0, DIM]])), shape=X.shape), y)
    with pytest.raises(ValueError, match="whole numbers"):
        ej.sparse([[0.5]], [[1.0]], 3)
    with pytest.raises(ValueError, match="shape of indices"):
        ej.sparse([[0, 1]], [[1.0, 2.0, 3.0]], 3)
    with pytest.raises(ValueError, match="y must be dense"):  # NumPy would read it for ever.
        ej.run(DIAGONAL, CSR, BCOO.fromdense(y))
    with pytest.raises(ValueError, match="real numbers"):
        ej.run(DIAGONAL, CSR * 1j, y)


def test_what_needs_a_full_covariance_is_refused_at_once():
    wide, stream = ej.sparse([[0]] * 4, 1.0, 2**20), {"key": 0, "trials": 1, "steps": 4}
    calls = [lambda own=own: ej.run(own(), wide, [1] * 4) for own in (ej.ekf, ej.auto, ej.ftl)]
    calls += [lambda: ej.hindsight(wide, [1] * 4)]
    calls += [lambda: ej.study({"it": ej.ogd()}, ej.streams.replay(wide, [1] * 4), **stream)]
    with compilations() as seen:
        for call in calls:
            with pytest.raises(ej.TooLargeError, match=r"ej\.auto\(sparse=True\)"):
                call()
    assert not seen


def test_a_replay_draws_the_dense_rows():
    streams = (ej.streams.replay(own, y) for own in (CSR, PADDED, X))
    *drawn, dense = (ej.rows(own, key=0, trial=1, steps=STEPS)[0] for own in streams)
    close(drawn, [dense] * 2)


@pytest.mark.default_jax
def test_a_bcoo_of_trials_may_have_more_cells_than_int32_can_number():
    places = np.array([[0, 0, 5], [1, 1499, 900_000], [2, 0, 0]], np.int32)  # The last is padding.
    rows = as_features("X", BCOO((np.array([1.0, 2, 0]), places), shape=(2, 1500, 2**20)))
    assert (rows.indices[1, 1499, 0], rows.values[1, 1499, 0], rows.values.sum()) == (900_000, 2, 3)
