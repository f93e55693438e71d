"""The kernels as they are compiled for a GPU give the plain path's numbers in the emulator."""

import inspect
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import ekf_jax as ej
from ekf_jax.executor.gpu import back_ends, function_check, functions
from ekf_jax.executor.gpu.thread import Use
from ekf_jax.executor.parallel import capability
from tests.executor import composed
from tests.executor.test_kernel import EVERY_KIND_OF_OPERATION, OwnStream
from tests.gpu.emulated import BACK_ENDS, on_an_emulated
from tests.support import Descent, close, with_path

pytestmark = [pytest.mark.gpu_compiler, pytest.mark.default_jax]
on_each_gpu = pytest.mark.parametrize("gpu", BACK_ENDS)

THETA = [0.5, -1.0, 1.0]
LOGISTIC = ej.streams.logistic(THETA)
# The second block of threads is nearly empty.
SIZE = {"key": 0, "trials": back_ends.THREADS + 3, "steps": 24}


def agrees(gpu, function, *arguments, tolerance=2e-5, **options):
    with on_an_emulated(gpu):
        emulated, path = with_path(function, *arguments, **SIZE | options)
    assert str(path) == f"kernel, fused: a trial fits in a thread ({BACK_ENDS[gpu]})"
    plain = function(*arguments, fast=False, **SIZE | options)
    assert plain.ok["it"].all()
    close(jax.tree.leaves(emulated), jax.tree.leaves(plain), tolerance)


class Streaks(NamedTuple):
    """A user's learner with branches and whole numbers. It steps by its run of right signs."""

    rate: float

    def init(self, dim):
        return {"w": jnp.zeros(dim), "run": jnp.int32(0), "hash": jnp.uint32(7), "odd": False}

    def predict(self, state, x):
        return state["w"] @ x

    def update(self, state, x, y):
        margin = y * self.predict(state, x)
        run = jnp.where(margin < 0, -1, state["run"] + 1)
        mixed = state["hash"] * np.uint32(2654435761) ^ run.astype("uint32")
        jitter = lax.bitcast_convert_type(mixed, "int32") / 2.0**31
        size = lax.switch(run % 3, [jnp.tanh, jnp.sign, lambda a: a / 2], run + jitter)
        step = self.rate * y * x * jax.nn.sigmoid(-margin)
        w = lax.cond(run < 0, lambda: state["w"] + step, lambda: state["w"] + step * size)
        w = jnp.where(state["odd"], jnp.clip(w, -0.5, 0.5), w * 2.0 ** (run // -8))
        return {"w": w, "run": run, "hash": mixed, "odd": ~jnp.asarray(state["odd"])}


STUDIES = {
    "ekf": (ej.ekf(), LOGISTIC),
    "square_root": (ej.ekf(form="square_root"), ej.streams.misspecified([THETA, [-1.0, 0, 2]])),
    "moment_matching": (ej.moment_matching(), LOGISTIC),
    "truncated": (ej.truncated_ekf(), LOGISTIC),
    "ogd": (ej.ogd(radius=1.0), ej.streams.drifting(THETA, 0.01)),
    "own": (Streaks(0.3), LOGISTIC),
}
FURTHER_STUDIES = {
    "eleven_features": (ej.ekf(), ej.streams.drifting(ej.streams.WS2, 0.001)),
    "forgetting": (ej.ekf(forgetting=0.9), ej.streams.switching([THETA, THETA[::-1]], 7)),
    "optax": (
        ej.from_optax(optax.adam, learning_rate=0.1),
        ej.streams.logistic(THETA, correlation=0.5),
    ),
    "own_stream": (Descent(0.1), OwnStream()),
    "batches": (ej.delayed(ej.ekf(), batch=5), LOGISTIC),
    "thompson": (ej.bandits.thompson(ej.moment_matching(50.0)), ej.bandits.arms(THETA[:2])),
    "inverse_gap": (ej.bandits.inverse_gap(ej.ekf()), ej.bandits.arms(THETA, 4, changing=False)),
}


@on_each_gpu
@pytest.mark.parametrize(
    "name",
    [*STUDIES, *(pytest.param(own, marks=pytest.mark.exhaustive) for own in FURTHER_STUDIES)],
)
def test_a_study(name, gpu):
    learner, stream = (STUDIES | FURTHER_STUDIES)[name]
    agrees(gpu, ej.study, {"it": learner}, stream)


@on_each_gpu
def test_a_sweep_in_float64_after_its_functions_are_tried(gpu, monkeypatch):
    monkeypatch.setattr(capability, "device_for", lambda _: jax.devices()[0])
    grid = {"prior_variance": [0.1, 1.0, 30.0]}
    with jax.enable_x64(True):
        agrees(gpu, ej.sweep, {"it": ej.ekf}, LOGISTIC, grid, trials=50, tolerance=1e-11)


@on_each_gpu
@pytest.mark.exhaustive_after_first
def test_the_operations_of_composed_programs(gpu):
    stream = composed.Stream(EVERY_KIND_OF_OPERATION)
    with jax.enable_x64(True):
        agrees(gpu, ej.study, {"it": Descent(0.1)}, stream, steps=9, tolerance=1e-9)


def every_use():
    floats, signed, unsigned = ([np.dtype(f"{kind}{n}") for n in (4, 8)] for kind in "fiu")
    flag, whole = np.dtype(bool), signed + unsigned
    tests = ["eq", "ge", "gt", "le", "lt", "ne", "is_finite"]
    bitwise = ["and", "or", "xor", "not"]
    only_whole = [*bitwise, "rem", *(name for name in functions.FUNCTIONS if "shift" in name)]
    either = [*tests[:-1], *"add clamp div max min mul neg sign square sub".split()]  # noqa: SIM905
    only_float = functions.FUNCTIONS.keys() - {*only_whole, *either, *functions.CASTS, "select_n"}
    for names, dtypes in [
        (sorted(only_float), floats),
        (only_whole, whole),
        (either, floats + whole),
        (["abs"], signed),
        ([*bitwise, "eq", "ne"], [flag]),
    ]:
        for name, dtype in itertools.product(names, dtypes):
            parameters = inspect.signature(functions.FUNCTIONS[name]).parameters.values()
            operands = (dtype,) * sum(own.default is own.empty for own in parameters)
            yield Use(name, operands, flag if name in tests else dtype)
    dtypes = [flag, *floats, *whole]
    yield from (Use("select_n", (flag, dtype, dtype), dtype) for dtype in dtypes)
    for source, target in itertools.permutations(dtypes, 2):
        yield Use("convert_element_type", (source,), target)
        if source.itemsize == target.itemsize:
            yield Use("bitcast_convert_type", (source,), target)


def wrong_functions(gpu, uses):
    """Each use that differs from XLA's on the CPU, with the first operands at which it does."""
    with on_an_emulated(gpu), jax.enable_x64(True):
        results = function_check.results(tuple(uses), BACK_ENDS[gpu])
    wrong = {}
    for use, (ours, theirs) in zip(uses, results, strict=True):
        is_right = function_check.agree(ours, theirs)
        if theirs.dtype.kind == "f":
            units = 200 if use.name in ("erfc", "exp2", "pow") else 8  # They round an exponent.
            info = np.finfo(theirs.dtype)
            is_right &= np.isclose(ours, theirs, units * info.eps, 1e3 * info.tiny, equal_nan=True)
            if use.name not in ("clamp", "max", "min"):  # Of two zeros, these may take either.
                is_right &= (np.signbit(ours) == np.signbit(theirs)) | np.isnan(theirs)
        if not is_right.all():
            given = function_check.operands_of(use.operands[-1])[is_right.argmin()]
            wrong[f"{use.name}: {use.operands[-1]} to {use.result}"] = given[: len(use.operands)]
    return wrong


@on_each_gpu
def test_every_function_at_usual_values_nan_infinities_and_signed_zeros(gpu):
    uses = list(every_use())
    assert {use.name for use in uses} == functions.FUNCTIONS.keys()
    assert wrong_functions(gpu, uses) == {}


def test_it_finds_that_tritons_own_maximum_drops_a_nan(first_use, monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "max", lax.max)
    float32 = np.dtype("float32")
    wrong = wrong_functions("A100", [Use(name, (float32,) * 2, float32) for name in ("max", "min")])
    assert list(wrong) == ["max: float32 to float32"]
    assert np.isnan(wrong["max: float32 to float32"]).any()


@pytest.mark.parametrize(
    ("name", "as_it_comes"),
    [
        ("select_n", lambda flag, no, yes: jnp.where(flag, yes, no)),
        ("bitcast_convert_type", lax.bitcast_convert_type),
    ],
    ids=["a choice", "a bitcast"],
)
def test_it_finds_that_mosaic_gpu_loses_the_sign_of(name, as_it_comes, first_use, monkeypatch):
    """The first call's check finds it too, as it would on a GPU."""
    table = functions.CASTS if name in functions.CASTS else functions.FUNCTIONS
    monkeypatch.setitem(table, name, as_it_comes)
    with pytest.raises(RuntimeWarning, match="the kernel and the plain path disagree"):
        agrees("H100", ej.study, {"it": Streaks(0.3)}, LOGISTIC)
