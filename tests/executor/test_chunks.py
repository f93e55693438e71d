"""The path that a GPU takes without a kernel, run on the CPU, gives the plain path's numbers."""

import contextlib
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ekf_jax as ej
from ekf_jax.core.branching import early_branch
from ekf_jax.executor import Path, WorkerPool, step_plan
from ekf_jax.executor.gpu import branches, chunks
from ekf_jax.executor.jaxpr.traced import Traced, for_platform
from ekf_jax.executor.parallel import hardware
from ekf_jax.fitting import batches
from ekf_jax.numerics import history
from tests.executor import composed
from tests.executor.composed import ARITHMETIC, DIM, OTHERS, Recipe
from tests.support import Descent, as_on_a_gpu, close, data, interrupted_after, literal, with_path

pytestmark = pytest.mark.slow
STREAM = ej.streams.drifting([0.5, -1.0, 1.0], 0.01)
SIZE = {"key": 0, "trials": 33, "steps": 150, "checkpoints": [3, 40, 41]}


@pytest.fixture
def short_chunks(monkeypatch):
    """A chunk's steps are unrolled, so a long one takes long to compile."""
    monkeypatch.setattr(step_plan, "_LENGTHS", (1, 2, 4))


def agrees(function, *arguments, tolerance=1e-9, name="chunks", **options):
    with as_on_a_gpu(None), ej.paths_taken() as paths:
        fast = function(*arguments, **options)
    assert {path.name for path in paths} == {name}
    plain = function(*arguments, **options, fast=False)
    close(jax.tree.leaves(fast), jax.tree.leaves(plain), tolerance)


@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (ej.ekf(), {"diagnostics": ej.diagnostics(samples=0)}),
        (ej.ogd(), {"comparator": "hindsight"}),
        (ej.sos(), {}),
        (ej.sos(tolerance=0.5), {}),
        (ej.ons(0.5), {}),
        (ej.auto(), {"tolerance": 1e-7}),
    ],
)
def test_studies(learner, options, request):
    if "diagnostics" not in options:
        request.getfixturevalue("short_chunks")
    agrees(ej.study, {"it": learner}, STREAM, **SIZE, **options)


def test_a_sweep_that_is_interrupted(tmp_path, short_chunks):
    def sweep(**options):
        size = SIZE | {"trials": 3, "steps": 700, "checkpoints": range(5, 700, 5)}
        return ej.sweep({"it": ej.ogd}, STREAM, {"learning_rate": [0.1, 1.0]}, **size, **options)

    with as_on_a_gpu(None), interrupted_after(100):
        sweep(resume=tmp_path / "file")
    with as_on_a_gpu(None):
        close(sweep(resume=tmp_path / "file").regret, sweep(fast=False).regret)


@pytest.mark.parametrize("steps", [1, 70])
def test_padding_costs_at_most_one_chunk(steps, short_chunks, first_use, monkeypatch):
    """The estimator and `ekf-jax fit` pad their rows to 8192."""
    turns, take_chunk = [], chunks.take_chunk

    def counted(*arguments):
        jax.debug.callback(lambda: turns.append(None))
        return take_chunk(*arguments)

    monkeypatch.setattr(chunks, "take_chunk", counted)
    (X, y), learner = data(steps), ej.ekf()
    with as_on_a_gpu(None):
        state, logits, _ = batches.learn(learner, learner.init(3), X, y, np.ones(steps))
    assert len(turns) == -(-steps // 4)
    close((logits, state.theta), literal(X, y, np.zeros(3), np.eye(3))[:2])


@pytest.mark.parametrize(("trials", "steps"), [((), 1), ((3,), 77)])
def test_stored_rows_with_gaps_and_a_record(trials, steps):
    X, y = data(steps, 3, trials)
    mask = np.random.default_rng(0).random(y.shape) < 0.9
    agrees(ej.run, ej.ekf(), X, y, mask=mask, record=lambda s: (s, 3, s.theta[0] > 0, s.theta[:0]))


def test_blocks_of_a_wide_ekf():
    agrees(ej.run, ej.ekf(), *data(43, 73, (2,)), name="blocks")


def test_composed_programs(program_seed, short_chunks):
    rng = np.random.default_rng(program_seed)
    recipe = Recipe(tuple(rng.choice(ARITHMETIC + OTHERS, 2)))
    if program_seed % 2:
        agrees(ej.run, composed.Learner(recipe), *data(11, DIM, (9,)))
    else:
        size = {"key": 0, "trials": 9, "steps": 11, "checkpoints": [4]}
        agrees(ej.study, {"it": Descent(0.1)}, composed.Stream(recipe), **size)


class Relay(Descent):
    """Cheap and costly parts of the state, which feed each other in every order."""

    def init(self, dim):
        one = jnp.ones(dim)
        return dict.fromkeys(("w", "late", "sum", "between", "last", "a", "fixed"), one) | {
            "b": -one
        }

    def update(self, state, x, y):
        first = super().update(state, x + state["late"] * state["a"] / 9, y)["w"]
        swapped = {"a": state["b"], "b": state["a"], "late": x, "fixed": jnp.zeros_like(x)}
        last = state["last"] / 2 + jnp.tanh(state["last"] @ state["between"])
        after = {"between": state["w"] + state["fixed"], "sum": state["sum"] + last}
        return swapped | after | {"w": first, "last": last}


def test_every_order_of_dependence_in_chunks_that_memory_shortens(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 10_000)
    agrees(ej.run, Relay(0.1), *data(23, 3, (3,)))


def test_an_early_branch_that_is_taken_late_is_still_taken():
    class Late(Descent):
        def update(self, state, x, y):
            return early_branch(
                x[0] > 9, lambda: {"w": -x}, lambda: Descent.update(self, state, x, y)
            )

    X, y = data(150, 3, (3,))
    X[1, 140, 0] = 10
    agrees(ej.run, Late(0.1), X, y)


@pytest.mark.parametrize(("taking", "computed"), [(0, 0), (2, 2), (3, 16), (16, 16), (17, 64)])
def test_a_costly_branch_runs_for_little_more_than_those_that_take_it(taking, computed):
    seen = []

    def costly(x):
        note = lambda a: seen.append(a.size) or -a  # noqa: E731
        return jax.pure_callback(note, x, x, vmap_method="expand_dims")

    x = np.arange(64, dtype="float32")
    program = jax.make_jaxpr(lambda i, x: lax.switch(i, [jnp.square, costly], x))(0, x[0])
    branch = branches.only_where_taken(program.eqns[-1])
    taken = np.random.default_rng(0).permutation(64) < taking
    (results,) = jax.jit(jax.vmap(branch))(taken.astype("int32"), x)
    close(results, np.where(taken, -x, x**2))
    assert sum(seen) == computed


@pytest.mark.parametrize("rows", [0, 5, 8192, 8193, 10_000])
def test_a_long_history_is_read_many_blocks_at_a_time(rows):
    X = np.random.default_rng(0).normal(size=(10_000, 2))
    kept = history.History.of(jnp.asarray(X), jnp.ones(len(X)), jnp.ones(len(X)))
    total = Traced.of(lambda own, n: own.total(history.squares_term, None, n), kept, np.int32(0))
    on_a_gpu = total.rewritten(functools.partial(for_platform, "gpu"))
    assert "512,2" not in str(on_a_gpu.closed)
    assert "16,2,512" in str(on_a_gpu.closed)
    close(on_a_gpu(kept, np.int32(rows)), ((X[:rows] ** 2).sum(0), rows))


def test_the_fit_in_hindsight_is_batched_except_on_a_cpu():
    def regret():
        return ej.study({"it": ej.ogd()}, STREAM, **SIZE, comparator="hindsight").regret

    def batches(platform):
        module = jax.export.export(jax.jit(regret), platforms=[platform])().mlir_module()
        return "tensor<33x3x3xf64>" in module

    assert (batches("cuda"), batches("cpu")) == (True, False)


def test_a_chunk_suits_the_checkpoints():
    assert step_plan.chunk_length(range(1000)) == 1
    assert step_plan.chunk_length(range(0, 1000, 8)) == 8
    assert step_plan.chunk_length([0, 1, 10, 100, 10**6]) == 64


def test_memory_limits_come_from_the_device(monkeypatch):
    class Outline:
        trial = jax.ShapeDtypeStruct((1_000_000,), "uint8")
        path = Path("chunks", "")

    def plan(gigabytes):
        stats = {"bytes_limit": gigabytes * 10**9}
        gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        monkeypatch.setattr(hardware, "local_devices", lambda: (gpu,))
        return WorkerPool.plan(lambda *_: Outline, 10**6, 100, fast=False)[0]

    assert [plan(gigabytes).shard_size for gigabytes in (2.4, 240)] == [100, 10_000]
    with pytest.raises(ej.TooLargeError, match="one trial would need"):
        plan(0.003)
    with pytest.raises(ej.TooLargeError, match="the learner's state would need"):
        ej.run(ej.ekf(), *data(2, 1000))


@pytest.mark.parametrize(("on_a_gpu", "first"), [(False, 256), (True, 4)])
def test_slices_of_time_start_small_and_grow(on_a_gpu, first, monkeypatch, short_chunks):
    lengths, call = [], WorkerPool.call

    def noting(pool, function, static, shared, own):
        if function.__name__ == "advance" and shared[2]:  # A call that only compiles has no stop.
            lengths.append(shared[1][shared[2]] - shared[1][0])
        return call(pool, function, static, shared, own)

    monkeypatch.setattr(WorkerPool, "call", noting)
    monkeypatch.setattr("ekf_jax.drivers.study.job._SLICE", 1e9)
    with as_on_a_gpu(None) if on_a_gpu else contextlib.nullcontext():
        with_path(ej.study, {"it": ej.ogd()}, STREAM, key=0, trials=1, steps=90_000)
    assert lengths[:3] == [first, 16 * first + 1, 256 * first + 17]
    assert sum(lengths) == 90_000
