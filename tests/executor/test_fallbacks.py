"""On a GPU, whatever fails costs only its own path: the kernel, then chunks, then the plain one."""

import contextlib
import json
import sys
import warnings

import jax
import numpy as np
import pytest
from jax import lax

import ekf_jax as ej
from ekf_jax.executor import gpu
from ekf_jax.executor.gpu import back_ends, chunks, function_check, functions, kernel, trial_check
from ekf_jax.executor.gpu.thread import Use
from ekf_jax.executor.parallel import hardware
from tests.support import STREAM, as_on_a_gpu, close, finish, mesh_of, start_python, with_path

pytestmark = pytest.mark.default_jax
SIZE = {"key": 0, "trials": 5, "steps": 9}
FLOAT32 = np.dtype("float32")


def study(prior=1.0, **options):
    return ej.study({"it": ej.ekf(prior)}, STREAM, **SIZE | options)


@contextlib.contextmanager
def messages():
    """A list that has those of the block's warnings when it ends."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    found += [str(own.message) for own in caught if own.category is not DeprecationWarning]


def slightly_off(monkeypatch, name="exp", factor=1.001):
    right = functions.FUNCTIONS[name]
    monkeypatch.setitem(functions.FUNCTIONS, name, lambda *own: right(*own) * factor)


def unknown_to_the_compiler(arrays):
    return jax.tree.map(lambda a: jax.ffi.ffi_call("no_such_call", a)(a), arrays)


def after(monkeypatch, module, change):
    take_steps = module.take_steps
    monkeypatch.setattr(module, "take_steps", lambda *own: change(take_steps(*own)))


def without(monkeypatch, name):
    """As if a release of JAX had broken this module's imports."""
    monkeypatch.delattr(gpu, name)
    monkeypatch.setitem(sys.modules, f"{gpu.__name__}.{name}", None)


def shifted(results):
    return jax.tree.map(lambda a: a + 0.01 if a.dtype.kind == "f" else a, results)


FAULTS = {
    r"its exp(": slightly_off,
    "disagree in": lambda monkeypatch: after(monkeypatch, kernel, shifted),
    "no_such_call": lambda monkeypatch: after(monkeypatch, kernel, unknown_to_the_compiler),
    "ZeroDivisionError": lambda monkeypatch: after(monkeypatch, kernel, lambda _: 1 / 0),
    "ModuleNotFoundError": lambda monkeypatch: without(monkeypatch, "kernel"),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_kernel_costs_one_warning_and_gives_way_to_chunks(words, first_use, monkeypatch):
    FAULTS[words](monkeypatch)
    with messages() as said, as_on_a_gpu():
        for _ in range(2):
            result, path = with_path(study)
            close(result.regret, study(fast=False).regret, 1e-5)
            assert path.name == "chunks"
            assert words in path.reason
    assert said == [f"{path.reason}, so chunks are taken. The numbers are the same"]


@pytest.mark.slow
def test_if_the_chunks_fail_too_the_plain_path_is_taken(first_use, monkeypatch):
    after(monkeypatch, kernel, lambda _: 1 / 0)
    after(monkeypatch, chunks, unknown_to_the_compiler)
    with messages() as said, as_on_a_gpu():
        result, path = with_path(study)
    close(result.regret, study(fast=False).regret, 0)
    assert path.name == "plain"
    assert ["chunks are taken" in said[0], "plain path is taken" in said[1]] == [True, True]


def exported_for_an_h100():
    with mesh_of("NVIDIA H100 PCIe"):
        export = jax.export.export(jax.jit(lambda: study().regret), platforms=["cuda"])
        return with_path(export)[1]


def test_a_kernel_that_pallas_refuses_under_jit_gives_way_to_chunks(first_use, monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "exp", lax.cbrt)  # Mosaic GPU has none.
    with pytest.warns(RuntimeWarning, match="cbrt.*so chunks are taken"):
        assert exported_for_an_h100().name == "chunks"


def test_a_warning_that_is_made_an_error_is_raised(first_use, monkeypatch):
    after(monkeypatch, kernel, lambda _: 1 / 0)
    with as_on_a_gpu(), pytest.raises(RuntimeWarning, match=r"^the kernel failed"):
        study()


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "logistic", "sqrt", "tanh", "erfc", "div"])
def test_a_function_that_is_a_thousandth_off_is_named(name, first_use, monkeypatch):
    uses = (Use(name, (FLOAT32,) * (1 + (name == "div")), FLOAT32),)
    slightly_off(monkeypatch, name, 0.999)
    with pytest.raises(ArithmeticError, match=rf"its {name}\(.*\) in float32 is"):
        function_check.check(uses, "interpreter")


@pytest.mark.slow
def test_it_is_found_even_where_the_trials_keep_no_digits(first_use, monkeypatch):
    slightly_off(monkeypatch)
    with messages(), as_on_a_gpu():
        assert "its exp(" in with_path(study, 1e7)[1].reason


@pytest.mark.slow
def test_rounding_raises_no_alarm_in_any_trial_under_any_prior(first_use, monkeypatch):
    """The functions are two units off, as a GPU's may be. One trial would sound it."""
    for name in "exp", "div":
        slightly_off(monkeypatch, name, 1 + 2.0**-22)
    monkeypatch.setattr(trial_check, "_MAY_DIFFER", 0)
    grid, stream = {"prior_variance": np.logspace(-3, 7, 11)}, ej.streams.logistic([0.5, -1.0])
    with messages() as said, as_on_a_gpu():
        path = with_path(ej.sweep, {"it": ej.ekf}, stream, grid, key=0, trials=300, steps=4)[1]
    assert path.name == "kernel", said


def test_the_check_of_trials_allows_rounding_and_breakdown_but_no_more():
    trials = np.tile(np.float32([1e4, 3, np.nan, np.inf]), (2000, 1)), np.arange(2000)

    def check(*kernel):
        trial_check.check_agreement(kernel, lambda own: own, trials)

    check(trials[0] * np.float32(1 + 1e-5), trials[1])
    check(trials[0], np.minimum(trials[1], 1998))
    with pytest.raises(ArithmeticError, match="disagree in 2000"):
        check(np.nan_to_num(trials[0]), trials[1])
    with pytest.raises(ArithmeticError, match="disagree in 16 "):
        check(trials[0], trials[1] + (trials[1] % back_ends.THREADS == 0))


@pytest.mark.slow
def test_a_gpu_needs_neither_a_cpu_nor_its_hints(first_use, monkeypatch):
    monkeypatch.delattr(hardware, "a_cpu")
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    assert exported_for_an_h100().name == "kernel"
    with as_on_a_gpu():
        assert with_path(study)[1].name == "kernel"
        assert with_path(ej.run, ej.ekf(), np.ones((9, 1)), np.ones(9))[1].name == "chunks"
    with pytest.warns(RuntimeWarning, match="the fast paths on a CPU"):
        assert with_path(study)[1].name == "plain"


@pytest.mark.slow
def test_all_the_front_ends_with_no_back_end_named_cpu_and_with_transfers_guarded(tmp_path):
    """As under JAX_PLATFORMS=cuda. The modules for a GPU are broken too, which a CPU can bear."""
    script = """
import json, sys, jax, numpy as np
from jax._src import xla_bridge  # JAX has no public way to rename a back end.
xla_bridge.register_backend_factory("other", xla_bridge.make_cpu_client)
jax.config.update("jax_platforms", "other")
for name in "back_ends", "chunks", "function_check", "kernel", "thread", "trial_check":
    sys.modules[f"ekf_jax.executor.gpu.{name}"] = None
import ekf_jax as ej
from ekf_jax.cli import main
from ekf_jax.sklearn import KalmanClassifier
X, y = np.float32([[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]]), np.float32([0, 1, 0, 1, 1])
np.savetxt("t.csv", np.c_[X[:, 1], y], delimiter=",", header="x,y", comments="")
size = {"key": 0, "trials": 2, "steps": 5}
with ej.paths_taken() as paths:
    state = ej.run(ej.ekf(), X, y).state
    ej.uncertainty.theta_interval(state), ej.uncertainty.logit_interval(state, X)
    ej.uncertainty.sample(state, jax.random.wrap_key_data(jax.device_put(np.uint32([0, 1]))))
    ej.study({"it": ej.ekf()}, ej.streams.replay(X, y), **size)
    ej.study({"it": ej.bayes()}, ej.streams.logistic([1.0]), **size)
    KalmanClassifier(ej.ekf()).fit(X, y).predict(X)
    assert not main("fit t.csv --target y --learner ekf --model m --no-cache".split())
    assert not main("predict t.csv --model m --no-cache".split())
try:
    jax.numpy.negative(X)
except Exception as error:
    print(json.dumps([[path.reason for path in paths], str(error)]))
"""
    arguments = "-W", "error::RuntimeWarning", "-c", script
    out = finish(start_python(*arguments, cwd=tmp_path, JAX_TRANSFER_GUARD="disallow"))
    reasons, error = json.loads(out.splitlines()[-1])
    assert len(reasons) >= 6
    assert not [reason for reason in reasons if "failed" in reason or "lacks" in reason]
    assert "Disallowed host-to-device transfer" in error  # The user's own are still guarded.


@pytest.mark.slow
def test_tables_are_learnt_on_the_cpu_beside_an_accelerator(tmp_path):
    """A second back end of JAX's stands for the accelerator. Nothing may be compiled for it."""
    script = """
import jax, numpy as np
from unittest import mock
from jax._src import compiler, xla_bridge  # JAX has no public way to add a back end.
xla_bridge.register_backend_factory("other", xla_bridge.make_cpu_client)
jax.config.update("jax_platforms", "other,cpu")
import ekf_jax as ej
from ekf_jax.cli import main
from ekf_jax.executor.parallel import hardware
from ekf_jax.sklearn import KalmanClassifier
cpu, other = (jax.devices(name)[0] for name in ("cpu", "other"))
listed, gpu = hardware.local_devices, mock.Mock(platform="gpu")
hardware.local_devices = lambda: [gpu if device is other else device for device in listed()]
hardware.a_cpu = lambda: cpu
X, y = np.float32([[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]]), np.float32([0, 1, 0, 1, 1])
np.savetxt("t.csv", np.c_[X[:, 1], y], delimiter=",", header="x,y", comments="")
compiling = mock.Mock(wraps=compiler.compile_or_get_cached)
compiler.compile_or_get_cached = compiling
model = KalmanClassifier(ej.ekf()).fit(X, y).partial_fit(X, y)
model.predict(X), model.coef_
assert not main("fit t.csv --target y --learner ekf --model m --no-cache".split())
assert not main("predict t.csv --model m --no-cache".split())
assert {call.args[0] for call in compiling.call_args_list} == {cpu.client}
assert jax.numpy.negative(X).device is other
"""
    finish(start_python("-c", script, cwd=tmp_path))
