"""The GPU kernel's body, in Pallas' interpreter, gives the plain path's numbers."""

import contextlib
import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import ekf_jax as ej
from ekf_jax.executor.gpu import back_ends, kernel
from ekf_jax.executor.parallel import capability, hardware
from tests.executor import composed
from tests.support import (
    Belief,
    Descent,
    OwnEKF,
    as_on_a_gpu,
    close,
    compilations,
    interrupted_after,
    mesh_of,
    with_path,
)

THETA = [0.5, -1.0, 1.0]
LOGISTIC = ej.streams.logistic(THETA)
MISSPECIFIED = ej.streams.misspecified([THETA, [-1.0, 0, 2]])
DRIFTING = ej.streams.drifting(THETA, 0.01)
# A second block of threads, which is nearly empty.
SIZE = {"key": 0, "trials": back_ends.THREADS + 3, "steps": 40}


def by_kernel(function, *arguments, **options):
    with as_on_a_gpu():
        result, path = with_path(function, *arguments, **SIZE | options)
    assert path.name == "kernel", path
    return result


def agrees(learner, stream, tolerance=1e-10, **options):
    fast = by_kernel(ej.study, {"it": learner}, stream, **options)
    plain = ej.study({"it": learner}, stream, fast=False, **SIZE | options)
    assert plain.ok["it"].all()
    close(jax.tree.leaves(fast), jax.tree.leaves(plain), tolerance)


COVERED = {
    "ekf": ej.ekf(),
    "square_root": ej.ekf(form="square_root"),
    "truncated": ej.truncated_ekf(),
    "moment_matching": ej.moment_matching(),
    "ogd": ej.ogd(radius=1.0),
}
STREAMS = {"logistic": LOGISTIC, "misspecified": MISSPECIFIED, "drifting": DRIFTING}


@pytest.mark.slow
@pytest.mark.exhaustive_after_first  # `make test-gpu` runs each of them as it is compiled.
@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("learner", COVERED)
def test_the_covered_learners_and_streams(learner, stream):
    agrees(COVERED[learner], STREAMS[stream])


@pytest.mark.slow
@pytest.mark.default_jax
def test_float32_in_eleven_dimensions():
    agrees(ej.ekf(), ej.streams.drifting(ej.streams.WS2, 0.001), 5e-5)


class OwnStream(NamedTuple):
    dim = 3

    def init(self, key):
        return jax.random.normal(key, (3,)), False

    def draw(self, state, noise):
        first, second = jax.random.split(jax.random.fold_in(noise.key, 7))
        x = jax.random.normal(first, (3,)).at[0].set(1.0)[jnp.array([2, 0, 1])]
        p = jax.nn.sigmoid(jnp.where(state[1], -1, 1) * state[0] @ x)
        return (state[0], noise.step % 3 == 0), ej.streams.Row(x, jax.random.bernoulli(second, p))

    def comparator(self, state):
        return state[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "stream"),
    [
        (Descent(0.1), OwnStream()),
        (ej.from_optax(optax.adam, learning_rate=0.1), ej.streams.logistic(THETA, correlation=0.5)),
        pytest.param(
            ej.mixture([ej.ekf(1.0, forgetting=0.9), ej.ekf(2.0, forgetting=0.9)]),
            ej.streams.switching([THETA, THETA[::-1]], 7),
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_other_learners_and_streams(learner, stream):
    agrees(learner, stream)


def algebra(v, memory):
    whole = memory["count"].astype("int32") - 7
    parts = lax.complex(v, -v)
    powers = v**3 + (2 + v * v) ** -2 + jnp.square(v) + jnp.copy(lax.stop_gradient(v))
    slope = jax.grad(lambda u: (u * jnp.tanh(u)).sum())(v)
    total, sums = lax.scan(lambda total, a: (total / 2 + a, total), 0.0, v, reverse=True)
    chosen = lax.switch(whole % 3, [jnp.sin, jnp.cos, jnp.negative], v)
    return powers + slope + sums + total + chosen + parts.imag * v.prod() + whole // 2, {}


EVERY_KIND_OF_OPERATION = composed.Recipe(
    (algebra, composed.integers, composed.shapes, composed.sums, composed.plain_branches)
)


@pytest.mark.slow
def test_the_operations_of_composed_programs():
    agrees(Descent(0.1), composed.Stream(EVERY_KIND_OF_OPERATION), 1e-9, steps=9)


@pytest.mark.slow
def test_a_sweeps_settings_are_inputs():
    def sweep(priors, run=by_kernel, **options):
        grid = {"prior_variance": priors, "variance": [0.0, 0.1]}
        stream = lambda variance: ej.streams.drifting(THETA, variance)  # noqa: E731
        return run(ej.sweep, {"it": ej.ekf}, stream, grid, **SIZE | {"trials": 5} | options)

    # A process's first kernel makes JAX 0.12 import a setting that is part of every program's key.
    for _ in range(2):
        sweep([1.0, 2.0])
    with compilations() as seen:
        fast = sweep([0.1, 30.0])
    assert not seen
    plain = sweep([0.1, 30.0], lambda function, *a, **k: function(*a, **k), fast=False)
    close(jax.tree.leaves(fast), jax.tree.leaves(plain))


@pytest.mark.slow
@pytest.mark.parametrize("first_on_a_gpu", [True, False])
def test_a_study_resumes_in_the_kernel(first_on_a_gpu, tmp_path):
    arguments = {"it": ej.ekf()}, LOGISTIC
    options = {"steps": 600, "checkpoints": range(1, 600, 2), "trials": 2 * back_ends.THREADS}
    with interrupted_after(150), as_on_a_gpu() if first_on_a_gpu else contextlib.nullcontext():
        ej.study(*arguments, **SIZE | options, resume=tmp_path / "file")
    resumed = by_kernel(ej.study, *arguments, **options, resume=tmp_path / "file")
    close(resumed.regret, ej.study(*arguments, **SIZE | options, fast=False).regret)


def threads_of(learner, stream, monkeypatch):
    """The path and what a thread would hold. Nothing is compiled."""
    found, thread_for = [], kernel.thread_for
    monkeypatch.setattr(
        kernel, "thread_for", lambda *own: found.append(thread_for(*own)) or found[-1]
    )
    with mesh_of("NVIDIA H100 PCIe"):
        study = lambda: ej.study({"it": learner}, stream, **SIZE).ok  # noqa: E731
        return with_path(jax.eval_shape, study)[1], found[-1] if found else None


@jax.tree_util.register_pytree_node_class
class Lopsided(OwnEKF):
    """Its update keeps P symmetric, but P does not start so."""

    def start(self, dim, horizon, dtype):
        return Belief(jnp.zeros(dim, dtype), jnp.eye(dim, dtype=dtype).at[0, 1].set(0.5))

    def tree_flatten(self):
        return (self.variance,), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


@pytest.mark.slow
def test_symmetry_is_found_and_not_assumed(monkeypatch):
    def changing(learner):
        return len(threads_of(learner, LOGISTIC, monkeypatch)[1].updates)

    others = 3 + 4 + 6  # θ, the next uniforms, and three sums with their errors.
    assert changing(ej.ekf()) == changing(OwnEKF(1.0)) == others + 6
    assert changing(Lopsided(1.0)) == others + 7
    assert changing(ej.ekf(form="square_root")) == others + 9
    agrees(Lopsided(1.0), LOGISTIC)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("learner", "dim", "reason"),
    [
        (ej.ekf(), 27, "a trial fits in a thread (Mosaic GPU)"),
        (ej.ekf(), 29, "is too large for one thread"),
        (ej.ekf(), 3000, "is too large for one thread"),
        (ej.auto(), 11, "is too large for one thread"),
        (ej.sos(), 3, "rows are read from memory"),
        (ej.ekf(forgetting=0.9), 3, "a trial fits in a thread (Mosaic GPU)"),
        (composed.Learner(composed.Recipe((composed.doubling,))), 5, "uses while"),
        (composed.Learner(composed.Recipe((composed.algebra,))), 5, "uses round"),
        (composed.Learner(composed.Recipe((composed.indexing,))), 5, "computes an index"),
    ],
)
@pytest.mark.default_jax
def test_what_a_kernel_cannot_do_takes_xlas_path(learner, dim, reason, monkeypatch):
    path = threads_of(learner, ej.streams.logistic(np.ones(dim)), monkeypatch)[0]
    assert path.reason.endswith(reason)
    assert path.name == ("kernel" if "fits" in reason else "chunks")


def test_a_jax_without_triton_takes_xlas_path(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.pallas.triton", None)
    with as_on_a_gpu("Triton"):
        path = with_path(ej.study, {"it": ej.ogd()}, LOGISTIC, key=0, trials=1, steps=1)[1]
    assert str(path) == "chunks: this JAX cannot compile a kernel by Triton"


def test_the_back_end_follows_the_device(monkeypatch):
    def of_devices(*capabilities):
        devices = [
            types.SimpleNamespace(compute_capability=own, device_kind="New") for own in capabilities
        ]
        monkeypatch.setattr(hardware, "local_devices", lambda: devices)
        return capability.back_end()

    def of_mesh(kind):
        with mesh_of(kind):
            return capability.back_end()

    assert capability.back_end() is None
    assert [of_devices(c) for c in ("7.5", "gfx942", "8.0", "8.9")] == [None, None, *["Triton"] * 2]
    assert of_devices("8.0", "9.0") is None
    assert of_devices("9.0") == of_devices("12.0", "10.0") == of_mesh("New") == "Mosaic GPU"
    assert of_mesh("NVIDIA A100-SXM4-80GB") == of_mesh("NVIDIA A10G") == "Triton"
    assert of_mesh("NVIDIA GH200 480GB") == of_mesh("NVIDIA B200") == "Mosaic GPU"
    assert [*map(of_mesh, ("Tesla T4", "NVIDIA H1000", "cpu"))] == [None] * 3


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("NVIDIA H100 PCIe", "kernel"), ("NVIDIA A100", "chunks"), (None, "chunks")],
)
def test_an_export_has_a_kernel_only_for_a_named_gpu(kind, expected, monkeypatch):
    monkeypatch.setattr(capability, "_back_end_of", lambda _: "Mosaic GPU")
    study = jax.jit(lambda: ej.study({"it": ej.ogd()}, LOGISTIC, **SIZE).regret)
    with mesh_of(kind):
        exported, path = with_path(jax.export.export(study, platforms=["cuda"]))
    assert path.name == expected
    assert ("mosaic_gpu" in exported.mlir_module()) == (expected == "kernel")


def test_breakdown_in_the_kernel_is_reported():
    with pytest.warns(ej.BreakdownWarning):
        result = by_kernel(ej.study, {"it": ej.ekf(1e20)}, LOGISTIC)
    assert not result.ok["it"][:, -1].any()
