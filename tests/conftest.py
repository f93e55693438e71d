"""Compilation is most of the suite's cost, so it is shared, and cut short where it can be."""

import gc
import os
import shutil

import jax
import pytest

from ekf_jax.cli import main
from ekf_jax.executor import availability, fallback
from ekf_jax.executor.cpu import hints
from ekf_jax.executor.path import forcing
from ekf_jax.tracing import cache
from tests.support import FLOAT32_TOLERANCE, at_least, forget_programs_if_many, set_cores

# Beyond this size, the folder of compiled programs starts afresh.
MAX_KEPT_BYTES = 2**30
MARKS_OF_EACH_CASE = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimised",
        action="store_true",
        help="compile several times faster into slower code, and skip the tests marked `optimised`",
    )
    parser.addoption(
        "--exhaustive",
        action="store_true",
        help="add the tests marked `exhaustive`, and many more seeds",
    )
    parser.addoption(
        "--gpu-compiler", action="store_true", help="add the tests marked `gpu_compiler`"
    )


def _group(item):
    """Tests that share programs go to one worker: a file's, or in the contract, a learner's."""
    params = item.callspec.params if hasattr(item, "callspec") else {}
    if item.path.stem == "test_devices":  # Groups of many tests start first, and these are long.
        return "test_choice"
    return item.path.stem + params.get(
        "make" if item.path.stem == "test_contract" else "precision", ""
    )


def pytest_generate_tests(metafunc):
    test, path = metafunc.definition, metafunc.definition.path
    runs_both_ways = path.parent.name == "drivers" or path.stem == "test_contract"
    if runs_both_ways and not any(map(test.get_closest_marker, ("default_jax", "float64"))):
        is_costly = any(map(test.get_closest_marker, ("slow", "optimised")))
        is_costly |= path.stem in (
            "test_extending",
            "test_opening",
            "test_sizes",
        )  # They compile most.
        second = pytest.param(
            "defaults", marks=pytest.mark.exhaustive if is_costly else pytest.mark.slow
        )
        metafunc.parametrize("precision", ["float64", second], indirect=True)
    if "program_seed" in metafunc.fixturenames:
        seeds = range(90) if metafunc.config.option.exhaustive else (0, 1, 2, 5)
        metafunc.parametrize("program_seed", seeds)


def _set(name, value):
    """For this process, and for the workers and other processes that it starts."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def pytest_configure(config):
    # Globally, since a setting made by `with` does not reach other threads or processes.
    _set("jax_numpy_rank_promotion", "raise")
    if config.option.gpu_compiler:
        from experiments.gpu import compiler

        compiler.prepare()
        _set("jax_platforms", "cpu")  # A GPU that is there is left alone.
    gc.set_threshold(100_000)  # Tracing makes many objects, and hardly any garbage.
    if hasattr(config, "workerinput"):
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = config.rootpath / "build" / "compiled"
        if sum(path.stat().st_size for path in folder.glob("*")) > MAX_KEPT_BYTES:
            shutil.rmtree(folder)
        _set("jax_compilation_cache_dir", str(folder))
    _set("jax_persistent_cache_min_compile_time_secs", 0.1)
    _set("jax_traceback_in_locations_limit", 0)
    if config.option.unoptimised:
        flags = [
            "--xla_backend_optimization_level=0",
            "--xla_cpu_parallel_codegen_split_count=1",
            "--xla_llvm_disable_expensive_passes=true",
        ]
        if jax.version.__version_info__ < (0, 11):  # Later ones abort on this flag.
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))
        params = item.callspec.params if item.path.stem == "test_contract" else {}
        if (
            params.get("precision") == "defaults"
            and params["make"] not in item.module.REPRESENTATIVES
        ):
            item.add_marker(pytest.mark.exhaustive)
    config.stash[MARKS_OF_EACH_CASE] = functions = {}
    for item in items:
        cases = functions.setdefault(item.nodeid.partition("[")[0], [])
        for name in "slow", "exhaustive":
            if cases and item.get_closest_marker(f"{name}_after_first"):
                item.add_marker(name)
        cases.append({mark.name for mark in item.iter_markers()})
    unwanted = {"optimised": config.option.unoptimised, "exhaustive": not config.option.exhaustive}
    unwanted["gpu_compiler"] = not config.option.gpu_compiler
    left_out = {item for item in items if any(unwanted.get(m.name) for m in item.iter_markers())}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture
def first_use(monkeypatch):
    """As in a new process. The other tests get their programs back afterwards."""

    def forget():
        availability.missing.cache_clear()
        hints.usable.cache_clear()
        fallback._warned.clear()

    monkeypatch.setattr(cache, "_entries", {})
    forget()
    yield
    forget()


@pytest.fixture
def marks_of_each_case(request):
    """For each test function that was collected, the names of the marks of each of its cases."""
    return request.config.stash[MARKS_OF_EACH_CASE]


@pytest.fixture
def in_blocks():
    """Learners that can take their rows in blocks do so, however few the features."""
    with forcing("blocks"):
        yield


@pytest.fixture
def one_core(monkeypatch):
    """The path depends on the trials that each core gets."""
    set_cores(monkeypatch, 1)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder, and gives its output, or its error if it `fails`.

    Its notices are left in `cli.said`.
    """
    monkeypatch.chdir(tmp_path)

    def call(*arguments, fails=False):
        status = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        call.said = err
        assert status == int(fails), err
        return err if fails else out

    return call


@pytest.fixture(autouse=True)
def precision(request):
    """Tests run in 64-bit mode, and with strict broadcasting, unless marked `default_jax`.

    The contract's and the drivers' run both ways, unless marked so or `float64`.
    """
    is_second_run = getattr(request, "param", None) == "defaults"
    if is_second_run or request.node.get_closest_marker("default_jax"):
        with jax.numpy_rank_promotion("allow"), at_least(FLOAT32_TOLERANCE * is_second_run):
            yield
    else:
        with jax.enable_x64(True):
            yield


@pytest.fixture(autouse=True)
def release_programs():
    yield
    forget_programs_if_many()
