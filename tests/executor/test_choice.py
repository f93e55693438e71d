"""Which path is taken, and what happens when a fast one is not there."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax.cli import main
from ekf_jax.core import limits
from ekf_jax.executor import Path, WorkerPool, strategies
from ekf_jax.executor.cpu import hints
from ekf_jax.executor.jaxpr import admission, deferred
from ekf_jax.executor.jaxpr.rewrite import all_equations
from ekf_jax.executor.parallel import spread
from ekf_jax.tracing import cache
from tests.learners.test_contract import LEARNERS
from tests.released.cases import all_streams, learners
from tests.support import (
    Descent,
    close,
    data,
    finish,
    interrupted_after,
    literal,
    set_cores,
    start_python,
    study,
    with_path,
)

X, y = data(10, 3, (4,))
STREAM = ej.streams.logistic([0.5, -1.0, 1.0])


def traced_path(function, *arguments):
    """Nothing is compiled."""
    return with_path(jax.eval_shape, lambda *a: function(*a), *arguments)[1]


@pytest.mark.slow
def test_no_stream_of_the_library_is_refused():
    for name, stream in all_streams().items():
        learner = ej.ogd(family=getattr(stream, "family", "logistic"))
        with ej.paths_taken() as paths:
            jax.eval_shape(
                lambda s=stream, it=learner: ej.study({"it": it}, s, key=0, trials=50, steps=9).ok
            )
        assert paths
        assert "plain" not in {path.name for path in paths}, (name, paths)


@pytest.mark.slow
def test_no_learner_of_the_library_is_refused():
    Xs, ys = data(9, 3, (13,))
    for name, learner in ({n: make(1.0) for n, make in LEARNERS.items()} | learners()).items():
        path = traced_path(lambda it=learner: ej.run(it, Xs, ys > 0).ok)
        assert path.name != "plain", (name, path)


@pytest.mark.slow
def test_the_commands_studies_run_on_their_tuned_paths(tmp_path, monkeypatch):
    set_cores(monkeypatch, 2)
    monkeypatch.chdir(tmp_path)
    rows, labels = data(30)
    np.savetxt("t.csv", np.c_[rows, labels], "%g", ",", header="a,b,c,y", comments="")
    with ej.paths_taken() as paths:
        assert main(["study", "--steps", "30"]) == 0
        assert main(["study", "--data", "t.csv", "--target", "y"]) == 0
    assert [path.name for path in paths] == ["lanes", "serial", "lanes", "serial", "serial"]
    assert [path.fused for path in paths] == [True, True, False, True, True]


def test_the_path_follows_the_callers_transformations():
    def loss(p, X=X[0], y=y[0]):
        return ej.run(ej.ekf(p), X, y).losses.sum()

    for _ in range(2):  # JAX's caches must not hide the second answer.
        assert traced_path(loss, 1.0).name == "serial"
        assert traced_path(jax.vmap(loss), np.ones(50)).name == "lanes"
        assert traced_path(jax.grad(loss), 1.0).name == "tangent"
    assert "empty" in traced_path(jax.vmap(loss), np.ones(0)).reason
    with ej.paths_taken() as paths:
        jax.export.export(jax.jit(loss), platforms=["cuda"])(1.0)
    assert [*map(str, paths)] == ["chunks: rows are read from memory"]


def test_one_export_for_two_platforms():
    logits = jax.jit(lambda X: ej.run(ej.ekf(), X, y[0]).logits)
    exported = jax.export.export(logits, platforms=["cpu", "cuda"])(X[0])
    close(exported.call(X[0]), literal(X[0], y[0], np.zeros(3), np.eye(3))[0])


def test_a_record_may_hold_constants_and_empty_arrays():
    fit, path = with_path(ej.run, ej.ekf(), X[0], y[0], record=lambda s: (3, None, s.theta[:0]))
    assert path.name == "serial"
    assert (fit.recorded[0].tolist(), fit.recorded[2].shape) == ([3] * 10, (10, 0))


def test_a_call_that_is_compiled_already_is_still_reported():
    with ej.paths_taken() as outer:
        ej.run(ej.ekf(), X, y)
        with ej.paths_taken() as inner:
            ej.run(ej.ekf(), X, y)
    assert outer == inner * 2 != []


def test_vmap_does_not_copy_large_shared_rows(monkeypatch):
    monkeypatch.setattr(deferred, "_MAX_COPIED_BYTES", X.nbytes)
    logits, path = with_path(jax.vmap(lambda p: ej.run(ej.ekf(p), X, y).logits), np.array([1.0, 2]))
    assert "too large to copy" in path.reason
    close(logits[1, 3], literal(X[3], y[3], np.zeros(3), 2 * np.eye(3))[0])


def test_printing_takes_the_plain_path(capsys):
    class Talkative(Descent):
        def update(self, state, x, y):
            jax.debug.print("a row")
            return super().update(state, x, y)

    assert "side effects" in with_path(ej.run, Talkative(0.1), X[0], y[0])[1].reason
    jax.effects_barrier()
    assert capsys.readouterr().out.count("a row") == 10


def test_a_closure_over_a_traced_value_takes_a_fast_path():
    def logits(rate):
        return ej.run(ej.from_optax(optax.sgd(rate)), X, y).logits

    found, path = with_path(jax.vmap(logits), np.array([0.1, 0.2]))
    assert path.name != "plain"
    close(found[1], ej.run(Descent(0.2), X, y).logits)


@pytest.mark.parametrize(
    ("learner", "dim", "trials", "is_taken"),
    [
        (ej.ekf(), 11, 12, True),
        (ej.ekf(), 32, 12, False),
        (ej.ekf(), 32, 20, True),
        (ej.ogd(), 50, 64, False),
    ],
)
def test_a_tile_is_taken_only_if_it_is_full_enough_for_its_step(learner, dim, trials, is_taken):
    path = traced_path(lambda *rows: ej.run(learner, *rows).ok, *data(9, dim, (trials,)))
    assert (path.width > 1) == is_taken


def test_a_short_study_of_a_few_wide_trials_is_not_padded_to_a_tile(one_core):
    stream = ej.streams.logistic(np.full(64, 0.1))
    assert with_path(study, stream, Descent(0.1), trials=6, steps=3000)[1].name == "serial"


@pytest.mark.slow
def test_a_key_in_the_state_survives_a_checkpoint(tmp_path):
    def study(**options):
        learner = ej.from_optax(optax.noisy_sgd(0.1, key=0))
        size = {"key": 0, "trials": 30, "steps": 500, "checkpoints": range(1, 500)}
        return ej.study({"it": learner}, STREAM, **size, **options).regret

    with interrupted_after(200):
        study(resume=tmp_path / "file")
    close(study(resume=tmp_path / "file"), study(fast=False))


def both_drivers():
    with warnings.catch_warnings(record=True) as caught, ej.paths_taken() as paths:
        warnings.simplefilter("always")
        for _ in range(2):
            fit = ej.run(ej.ekf(), X[0], y[0])
            result = ej.study({"it": ej.ekf()}, STREAM, key=0, trials=1, steps=10)
    close(fit.logits, literal(X[0], y[0], np.zeros(3), np.eye(3))[0])
    close(
        result.regret,
        ej.study({"it": ej.ekf()}, STREAM, key=0, trials=1, steps=10, fast=False).regret,
    )
    (warning,) = caught
    return str(warning.message), {path.name for path in paths}


@pytest.mark.slow
def test_a_compiler_option_that_is_gone_costs_one_warning(first_use, monkeypatch):
    monkeypatch.setattr(hints, "WIDE_VECTORS", {"xla_cpu_no_such_option": 512})
    message, names = both_drivers()
    assert "xla_cpu_no_such_option" in message
    assert names == {"serial"}


def test_a_fast_path_that_fails_to_compile_costs_one_warning(first_use, monkeypatch):
    follow = strategies.take_steps

    def unknown_to_the_compiler(*arguments):
        carry, outputs = follow(*arguments)
        return jax.tree.map(lambda a: jax.ffi.ffi_call("no_such_call", a)(a), carry), outputs

    monkeypatch.setattr(strategies, "take_steps", unknown_to_the_compiler)
    message, names = both_drivers()
    assert "a fast path failed" in message
    assert names == {"plain"}


def test_a_fast_path_that_fails_to_trace_costs_one_warning_even_under_jit(first_use, monkeypatch):
    monkeypatch.delattr(hints, "_hinted")
    monkeypatch.setattr(hints, "probe", lambda _: None)
    with pytest.warns(RuntimeWarning, match="a fast path failed .NameError"):
        fit, path = with_path(jax.jit(lambda: ej.run(ej.ekf(), X[0], y[0])))
    assert path.name == "plain"
    close(fit.logits, literal(X[0], y[0], np.zeros(3), np.eye(3))[0])


def test_a_learners_own_error_is_raised_as_it_is():
    class Faulty(Descent):
        def update(self, state, x, y):
            raise LookupError("mine")

    with pytest.raises(LookupError, match="mine"):
        ej.run(Faulty(0.1), X, y)
    with pytest.raises(LookupError, match="mine"):
        ej.study({"it": Faulty(0.1)}, STREAM, key=0, trials=1, steps=1)


@pytest.mark.slow
def test_the_plain_path_needs_nothing_experimental_or_unstable():
    """It runs in a thread that outlives the main one, where Python's pools take no work."""
    script = """
import json, re, sys, threading, warnings, jax, jax.core, jax.extend.core
sys.modules["jax.experimental.xla_metadata"] = None  # As if it were gone.
import jax.experimental.checkify  # JAX loads this for itself.
from tests.support import Descent
for name in [name for name in sys.modules if name.startswith("ekf_jax")]:
    del sys.modules[name]
before = set(sys.modules)
unstable = {module: dict(vars(module)) for module in (jax.core, jax.extend.core)}
for module in unstable:
    for name in [n for n in vars(module) if n[0] != "_" and n != "ShapedArray"]:  # jaxlib uses it.
        delattr(module, name)
import ekf_jax as ej
def both(fast):
    fit = ej.run(ej.ekf(), [[1.0], [1.0]], [1, 1], fast=fast)
    stream = ej.streams.logistic([1.0])
    result = ej.study({"it": ej.ekf()}, stream, key=0, trials=2, steps=2, fast=fast)
    return fit.logits.tolist(), result.regret["it"].tolist()
def work():
    threading.main_thread().join()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = both(False)
        own = ej.mixture([Descent(0.1), ej.sos()])  # It has a batch of factorisations.
        assert ej.run(own, [[[1.0]], [[2.0]]], [[1], [0]], fast=False).ok.all()
        new = set(sys.modules) - before
        fast = r"executor\\.(strategies|gpu|jaxpr\\.(?!rewrite)|cpu\\.(?!workarounds))"
        loaded = [m for m in new if "experimental" in m or re.search(fast, m)]
        early = len(caught)
        for module, names in unstable.items():
            vars(module).update(names)
        same = both(True) == both(True) == plain
    print(json.dumps([loaded, early, same, [str(warning.message) for warning in caught]]))
ej.run, ej.study
threading.Thread(target=work).start()
"""
    loaded, early, same, (warning,) = json.loads(finish(start_python("-c", script)))
    assert (loaded, early, same) == ([], 0, True)
    assert "xla_metadata" in warning


class Stop(BaseException):
    pass


def takes_wide_vectors(call, monkeypatch):
    """For the call's first long program. That one is not compiled."""
    judge, verdicts = admission.takes_wide_vectors, []

    def noting(program):
        verdicts.append(judge(program))
        if any(eqn.primitive.name in ("while", "scan") for eqn in all_equations(program)):
            raise Stop
        return verdicts[-1]

    monkeypatch.setattr(admission, "takes_wide_vectors", noting)
    monkeypatch.setattr(cache, "_entries", {})
    with pytest.raises(Stop):
        call()
    return verdicts[-1]


@pytest.mark.parametrize(
    ("function", "is_wide"),
    [
        (jnp.tanh, True),
        (jnp.arctan, False),
        (jnp.arccos, False),
        (lambda v: jnp.log(1 + 1j * v).imag, False),
        (lambda v: jnp.real((1 + 1j * v) ** 0.3), False),
    ],
)
def test_wide_vectors_are_only_for_what_is_known_to_be_right(function, is_wide, monkeypatch):
    def run():
        ej.run(ej.ogd(), X[0], y[0], record=lambda state: function(state.theta))

    assert takes_wide_vectors(run, monkeypatch) == is_wide


@pytest.mark.slow_after_first
@pytest.mark.parametrize("learner", [ej.ekf(), ej.sos(), ej.auto()])
def test_the_librarys_studies_have_wide_vectors(learner, monkeypatch):
    stream = ej.streams.logistic([0.5, -1.0], "gaussian")
    assert takes_wide_vectors(lambda: study(stream, learner, trials=64), monkeypatch)


@pytest.mark.parametrize(
    ("trials", "megabytes", "threads"), [(1, 25_000, 1), (1000, 25_000, 125), (1000, 450, 2)]
)
def test_many_cores_share_the_memory_that_there_is(trials, megabytes, threads, monkeypatch):
    class Outline:
        trial = jax.ShapeDtypeStruct((50_000_000,), "uint8")
        path = Path("serial", "")

    set_cores(monkeypatch, 256)
    monkeypatch.setattr(limits, "memory", lambda: megabytes * 1e6)
    pool = WorkerPool.plan(lambda *_: Outline, trials, 10**6, fast=True)[0]
    assert (pool.threads, pool.shard_size) == (threads, 1)
    monkeypatch.setattr(limits, "memory", lambda: 199e6)
    with pytest.raises(ej.TooLargeError, match="one trial would need"):
        WorkerPool.plan(lambda *_: Outline, trials, 10**6, fast=True)


def test_one_trial_runs_on_a_host_with_many_cores(monkeypatch):
    set_cores(monkeypatch, 256)
    monkeypatch.setattr(limits, "memory", lambda: 1e5)
    assert ej.study({"it": ej.sos()}, STREAM, key=0, trials=1, steps=60).ok["it"].all()


@pytest.mark.default_jax
def test_worker_threads_get_the_callers_settings(monkeypatch):
    seen = []

    class Spy(Descent):
        def update(self, state, x, y):
            names = "numpy_rank_promotion", "enable_x64", "threefry_partitionable"
            seen.append([getattr(jax.config, f"jax_{name}") for name in names])
            return super().update(state, x, y)

    set_cores(monkeypatch, 2)
    monkeypatch.setattr(spread, "THREADED_WORK", 0)
    with jax.numpy_rank_promotion("warn"), jax.enable_x64(True), jax.threefry_partitionable(False):
        ej.run(Spy(0.1), X, y)
        ej.study({"it": Spy(0.1)}, STREAM, key=0, trials=2, steps=2)
    assert len(seen) >= 3
    assert seen == [["warn", True, False]] * len(seen)
