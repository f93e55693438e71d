"""What every learner promises, including each fault that users of other filters report."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ekf_jax as ej
from tests.support import OwnEKF, close, compilations, data, with_path


def scaled_auto(h):
    """`auto` takes no number, so this scales its members' prior variances."""
    learner = ej.auto()
    members = dataclasses.replace(learner.members, variance=learner.members.variance * h)
    return dataclasses.replace(learner, members=members)


# Each takes one positive hyperparameter.
LEARNERS = {
    "ekf": ej.ekf,
    "square_root": lambda h: ej.ekf(h, form="square_root", compensated=True, forgetting=0.98),
    "diagonal": lambda h: ej.ekf(h, form="diagonal", process_noise=0.01),
    "low_rank": lambda h: ej.ekf(h, form="low_rank", rank=2),
    "sos": ej.sos,
    "sos_tolerance": lambda h: ej.sos(h, tolerance=0.1),
    "ftl": ej.ftl,
    "lazy_ftl": lambda h: ej.lazy_ftl(h, slack=1.0),
    "truncated": ej.truncated_ekf,
    "iterated": ej.iterated_ekf,
    "moment_matching": ej.moment_matching,
    "ons": lambda h: ej.ons(h / 4),
    "ftal": ej.ftal,
    "aioli": ej.aioli,
    "ogd": lambda h: ej.ogd(h, radius=1.0),
    "averaged": lambda h: ej.averaged(ej.ekf(h)),
    "optax": lambda h: ej.from_optax(optax.adam, learning_rate=h / 10, eps_root=1e-12),
    "mixture": lambda h: ej.mixture([ej.ekf(h), ej.ogd()]),
    "auto": scaled_auto,
    "own": OwnEKF,
}
# Unless the suite is `--exhaustive`, only these get whole studies lowered, and a run in float32.
REPRESENTATIVES = ("ekf", "low_rank", "sos_tolerance", "ons", "optax", "mixture", "own")
X, y = data(24)
ALL = np.ones(24, bool)


@pytest.fixture(params=LEARNERS, scope="module")
def make(request):
    return LEARNERS[request.param]


def is_representative(request):
    return (
        request.config.option.exhaustive or request.node.callspec.params["make"] in REPRESENTATIVES
    )


@pytest.fixture
def learner(make):
    return make(1.0)


def run(learner, X, y, mask=ALL, state=None):
    """Always with the same signature, so that the tests share one program."""
    return ej.run(learner, X, y, mask=mask, state=state or learner.init(3, horizon=24))


def test_single_steps_equal_run(learner):
    fit, state, logits = run(learner, X, y), learner.init(3, horizon=24), []
    for row, label in zip(X, y, strict=True):
        logits.append(learner.predict(state, row))
        state = learner.update(state, row, label)
    close((np.array(logits), state), (fit.logits, fit.state), 1e-8)
    close(fit.losses, np.logaddexp(0, -y * fit.logits))
    assert fit.ok


@pytest.mark.slow_after_first
@pytest.mark.float64
def test_trials_under_jit_and_vmap_keep_float32(learner):
    Xs, ys = data(24, trials=(13,))
    batched, path = with_path(
        jax.jit(jax.vmap(lambda X, y: ej.run(learner, X, y))), Xs.astype("float32"), ys
    )
    assert path.name in ("lanes", "serial")
    assert {a.dtype.name for a in jax.tree.leaves(batched)} <= {"float32", "int32", "bool"}
    close(
        batched.logits[12],
        run(learner, Xs[12], ys[12]).logits,
        2e-2 if "FTAL" in repr(learner) else 1e-4,
    )


@pytest.mark.parametrize("length", [1, 7, 100])
def test_chunks_equal_the_whole(learner, length):
    labels, state = np.where(np.arange(24) < 7, 1, y), None
    for start in range(0, 24, length):
        state = run(learner, X, labels, np.arange(24) // length == start // length, state).state
    close(state, run(learner, X, labels).state, 1e-8)


def test_missing_labels_and_masked_padding_are_skipped(learner):
    keep = np.arange(24) % 3 != 1
    state = learner.init(3, horizon=24)
    for row, label in zip(X[keep], y[keep], strict=True):
        state = learner.update(state, row, label)
    close(run(learner, X, np.where(keep, y, np.nan)).state, state, 1e-8)
    padded = run(learner, np.where(keep[:, None], X, np.nan), np.where(keep, y, 7), keep)
    close(padded.state, state, 1e-8)
    assert not padded.losses[~keep].any()


def test_label_codings(learner):
    signs = run(learner, X, y).state
    close(run(learner, X, (y + 1) / 2).state, signs, 0)
    first = learner.init(3, horizon=24)
    close(learner.update(first, X[0], False), learner.update(first, X[0], -1.0))
    with pytest.raises(ValueError, match="mix -1 with 0"):
        run(learner, X, np.resize([-1.0, 0, 1], 24))


@pytest.mark.slow_after_first
def test_gradient_with_nan_padding_equals_finite_differences(make):
    keep, direction = np.arange(24) < 20, np.random.default_rng(1).normal(size=X.shape)

    def loss(h, X):
        return run(make(h), X, y, keep).losses.sum()

    dh, dX = jax.jit(jax.grad(loss, (0, 1)))(1.0, np.where(keep[:, None], X, np.nan))
    step = 1e-4 if make is ej.ftal else 1e-6
    with jax.enable_x64(True):
        ends = (float(loss(1 + s, X + s * direction)) for s in (step, -step))
        numeric = (next(ends) - next(ends)) / (2 * step)
    close(dh + (dX * direction).sum(), numeric, 1e-2 if make is ej.ftal else 1e-5)
    assert not dX[~keep].any()


def test_other_hyperparameters_count_and_need_no_compilation(make):
    usual = run(make(1.0), X, y).logits
    with compilations() as seen:
        for h in np.linspace(0.5, 2, 20).tolist():
            other = run(make(h), X, y).logits
    assert not seen
    assert not np.allclose(other, usual)


def test_one_trace_under_the_callers_jit(make):
    chex.clear_trace_counter()
    predict = jax.jit(
        chex.assert_max_traces(lambda one: one.predict(one.init(3, horizon=2), X[0]), 1)
    )
    close([predict(make(h)) for h in (1.0, 2.0)], [0, 0], 1e-8)


def test_huge_logits_with_the_wrong_label_lose_a_finite_amount(learner):
    trained = run(learner, X, y, np.arange(24) < 20).state
    far = trained.theta * 1000 / (trained.theta @ trained.theta)
    fit = run(learner, np.tile(far, (24, 1)), -np.ones(24), np.arange(24) == 0, trained)
    assert fit.ok
    # `auto` reads such a row as one with missing values.
    assert (0.1 if "Auto" in repr(learner) else 0.5) < fit.losses[0] < 2000


def test_save_load_and_go_on(learner, tmp_path):
    half = np.arange(24) < 12
    saved = learner, run(learner, X, y, half).state
    ej.save(tmp_path / "model", saved)
    like = type(learner).__name__ in ("FromOptax", "OwnEKF")
    loaded, state = ej.load(tmp_path / "model", like=saved if like else None)
    close(run(loaded, X, y, ~half, state).state, run(learner, X, y).state, 1e-8)


@pytest.mark.slow_after_first
@pytest.mark.float64
def test_no_state_is_kept_for_each_step(learner):
    rows = jax.ShapeDtypeStruct((10_000, 500), "float32"), jax.ShapeDtypeStruct((10_000,), bool)
    program = str(jax.make_jaxpr(lambda X, y: ej.run(learner, X, y).losses)(*rows))
    assert "[10000,500]" in program
    assert "10000,500,500" not in program


@pytest.mark.slow
@pytest.mark.float64
def test_lowers_for_cuda_without_cpu_hints(learner, request):
    def both(key, X, y):
        if not is_representative(request):
            return ej.run(learner, X, y).losses
        stream = ej.streams.logistic([0.5, -1.0])
        study = ej.study({"it": learner}, stream, key=key, trials=16, steps=8, dtype="float32")
        return ej.run(learner, X, y).losses, study.regret

    Xs, ys = data(8, 13, trials=(16,))  # Shorter products may be written out as sums.
    exported = jax.export.export(jax.jit(both), platforms=["cuda"])(
        jax.random.key(0), jnp.float32(Xs), ys
    )
    module = exported.mlir_module()
    assert not any(word in module for word in ("xla_cpu", "inlineable", "callback"))
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
