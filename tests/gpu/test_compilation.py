"""What XLA and NVIDIA's assembler make of whole programs. Nothing is run."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.core.pytree import repeated
from ekf_jax.drivers.study import programs, trial
from ekf_jax.executor import Destination, StepPlan, program
from ekf_jax.executor.parallel import sharding
from ekf_jax.streams.protocol import as_source
from experiments.gpu import compiler
from experiments.gpu.cases import Case, Layer
from tests.gpu.emulated import BACK_ENDS
from tests.support import STREAM, finish, start_python

pytestmark = [
    pytest.mark.gpu_compiler,
    pytest.mark.default_jax,
    pytest.mark.filterwarnings("error::DeprecationWarning:ekf_jax"),
    pytest.mark.filterwarnings("default:.*Triton:DeprecationWarning"),
]
# Triton knows the first of its two cards by name, and not the second.
WITH_KERNELS = ["H100", pytest.param("A100", marks=pytest.mark.exhaustive), "RTX 3090"]


@pytest.mark.parametrize("gpu", BACK_ENDS)
def test_a_study_is_one_launch_for_each_checkpoint(gpu):
    found = compiler.inspect(gpu, Case("EKF"))
    assert found["path"] == f"kernel, fused: a trial fits in a thread ({BACK_ENDS[gpu]})"
    assert 0 < found["launches"] < 0.1
    assert (found["waits"], found["spills"]) == (0, 0)
    assert 95 < found["registers"] < 200
    assert 700 < found["instructions"] < 1500


@pytest.mark.parametrize(
    ("gpu", "path"),
    [
        ("RTX 3090", "kernel"),
        pytest.param("L4", "kernel", marks=pytest.mark.exhaustive),
        ("T4", "chunks"),
    ],
)
def test_a_study_on_smaller_cards(gpu, path):
    found = compiler.inspect(gpu, Case("EKF", dim=3, steps=100))
    assert found["path"].startswith(path)
    assert ("registers" in found) == (path == "kernel")


@pytest.mark.parametrize(
    ("gpu", "case", "most_launches"),
    [
        pytest.param("H100", Case("auto"), 30, marks=pytest.mark.exhaustive),
        ("H100", Case("EKF", "stored"), 4),
        pytest.param("H100", Case("SOS"), 28, marks=pytest.mark.exhaustive),
        ("H100", Case("ONS"), 14),
        pytest.param("A100", Case("EKF", dim=64, steps=100_000), 4, marks=pytest.mark.exhaustive),
        ("A100", Case("EKF", "stored", 128), 4),
    ],
)
def test_the_other_paths(gpu, case, most_launches):
    found = compiler.inspect(gpu, case)
    assert found["path"].startswith("blocks" if case.dim > 72 else "chunks")
    assert 1 < found["launches"] <= most_launches
    assert found["unknown loops"] == 0
    if case.learner == "ONS":  # Its projection is in a branch.
        assert found["at most"] > 2 * found["launches"]
    else:
        assert found["waits"] < 0.1


@pytest.mark.exhaustive_after_first
@pytest.mark.parametrize(
    "layer", [Layer(256, 32, True), Layer(2048, 128, True), Layer(256, 32, False)]
)
def test_a_gaussian_layer_takes_under_one_launch_a_row(layer):
    assert 0 < compiler.launches_a_row("H100", layer) < 1


def test_the_plain_path_waits_for_the_device_at_every_step():
    found = compiler.inspect("A100", Case("OGD", dim=2, fast=False))
    assert (found["path"], found["waits"]) == ("plain: fast=False", 1)


@pytest.mark.exhaustive_after_first
@pytest.mark.parametrize("learner", [ej.ekf(), ej.bayes()], ids=["hindsight", "bayes"])
def test_the_yardsticks_need_no_cpu(learner):
    def study(key):
        size = {"trials": 4, "steps": 9, "comparator": "hindsight"}
        return ej.study({"it": learner}, STREAM, key=jax.random.wrap_key_data(key), **size).regret

    with jax.enable_x64(True):
        hlo = compiler.compiled_for("H100", study, jax.ShapeDtypeStruct((2,), "uint32")).hlo
    assert not re.search("callback|lapack", hlo)


class Odd(NamedTuple):
    """Its state has a flag, a constant and a number that only the step's number decides."""

    dim = 1

    def init(self, key):
        return False, 1.0, jnp.int32(0)

    def draw(self, state, noise):
        x = jax.random.normal(noise.key, (1,)) * state[1] + state[2]
        return (~state[0], 2.0, noise.step), ej.streams.Row(x, state[0])

    def comparator(self, state):
        return jnp.ones(1)


@pytest.mark.parametrize("gpu", WITH_KERNELS)
def test_a_wave_on_two_gpus(gpu):
    """The program that a study runs outside `jit`, where no abstract mesh is set."""
    mesh = compiler.described_mesh(gpu, 2)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        destination = Destination.of("gpu", sharding.Split(mesh, jax.P("device")), fast=True)
    setup, root = trial.Setup(ej.ekf(), as_source(Odd()), None, False), np.zeros(2, "uint32")
    static = (False,) * len(jax.tree.leaves(setup)), StepPlan()
    trials = jax.eval_shape(lambda s: repeated(trial.start(s, root, 0, 9, "float32"), 300), setup)
    trials = jax.tree.map(
        lambda a: a.update(sharding=jax.NamedSharding(mesh, jax.P("device"))), trials
    )
    wave = program.Program(programs.advance, static, destination)
    shared = setup, np.arange(3, dtype="int32"), np.int32(2)
    assert compiler.compiled(jax.jit(wave.trace).lower(shared, ([], trials), None)).ptx


@pytest.mark.parametrize("gpu", WITH_KERNELS)
def test_a_study_in_shard_map(gpu):
    mesh = compiler.described_mesh(gpu, 2)

    def study(words):
        key = jax.random.wrap_key_data(words[0])
        return ej.study({"it": ej.ogd()}, Odd(), key=key, trials=9, steps=9).regret["it"]

    each = jax.P("device")
    divided = jax.shard_map(study, mesh=mesh, in_specs=each, out_specs=each, check_vma=False)
    keys = jax.ShapeDtypeStruct((2, 2), "uint32", sharding=jax.NamedSharding(mesh, each))
    assert compiler.compiled(jax.jit(divided).lower(keys)).ptx


def test_the_command(tmp_path):
    finish(start_python("-m", "experiments.gpu", "--quick", "--out", tmp_path))
    assert "| registers, H100 | spills, H100 |" in (tmp_path / "gpu-kernels.md").read_text()
    assert "| EKF | stored | 11 |" in (tmp_path / "gpu-chunks.md").read_text()
