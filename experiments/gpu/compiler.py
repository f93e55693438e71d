"""Compiles cases for a GPU that is only described. No GPU is needed, and nothing is run."""

import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import ekf_jax as ej
from experiments.gpu import machine_code
from experiments.gpu.cases import Case, Layer
from experiments.gpu.launches import Program


class GPU(NamedTuple):
    name: str
    capability: tuple[int, int]
    cores: int
    units_per_core: int
    gigahertz: float
    shared_kib_per_core: int
    cache_mib: int
    gigabytes_per_second: int

    @property
    def description(self) -> str:
        """The GPU's description, in the text form of XLA's `GpuTargetConfigProto`."""
        fields = {
            "core_count": self.cores,
            "fpus_per_core": self.units_per_core,
            "clock_rate_ghz": self.gigahertz,
            "shared_memory_per_core": self.shared_kib_per_core * 1024,
            "shared_memory_per_block_optin": (self.shared_kib_per_core - 1) * 1024,
            "l2_cache_size": self.cache_mib * 2**20,
            "memory_bandwidth": self.gigabytes_per_second * 10**9,
        }
        listed = " ".join(f"{name}: {value}" for name, value in (fields | _ON_EVERY_GPU).items())
        capability = "major: {} minor: {}".format(*self.capability)
        return (
            f'platform_name: "CUDA" device_description_str: "{self.name}" '
            "dnn_version_info { major: 9 minor: 10 } "
            f"gpu_device_info {{ cuda_compute_capability {{ {capability} }} {listed} }}"
        )


# The figures are those of NVIDIA's data sheets.
GPUS = {
    "H100": GPU("NVIDIA H100 80GB HBM3", (9, 0), 132, 128, 1.98, 228, 50, 3350),
    "A100": GPU("NVIDIA A100-SXM4-80GB", (8, 0), 108, 64, 1.41, 164, 40, 2039),
    "L4": GPU("NVIDIA L4", (8, 9), 58, 128, 2.04, 100, 48, 300),
    "RTX 3090": GPU("NVIDIA GeForce RTX 3090", (8, 6), 82, 128, 1.70, 100, 6, 936),
    "T4": GPU("Tesla T4", (7, 5), 40, 64, 1.59, 64, 4, 320),
}
_ON_EVERY_GPU = {
    "device_memory_size": 80 * 10**9,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def prepare() -> None:
    """Call it before JAX starts its back ends."""
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # Compiling needs no cuDNN.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # A program from there leaves no code.
    jax.config.update("jax_enable_compilation_cache", False)


def described_mesh(gpu: str, count: int = 1) -> jax.sharding.Mesh:
    config, topology = GPUS[gpu].description, f"1x1x{count}"
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology=topology)
    return jax.sharding.Mesh(np.array(found.devices), ("device",))


class Compiled(NamedTuple):
    """The optimised HLO, our kernel's PTX if it has one, and the LLVM that launches Mosaic's."""

    hlo: str
    ptx: str | None
    launcher: str | None


_OPTIONS: dict[str, Any] = {
    "xla_dump_emitter_re": "ptx",
    "xla_gpu_autotune_level": 0,  # It would run code.
    # As users have them, even where the tests have turned them down for the CPU.
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
}
# Mosaic GPU compiles a kernel, and so writes its code, only once in a process.
_mosaic_kernels: dict[str, list[str | None]] = {}


def compiled(lowered: jax.stages.Lowered) -> Compiled:
    with tempfile.TemporaryDirectory() as dumps:
        options = _OPTIONS | {"xla_dump_to": dumps}
        wanted = {"MOSAIC_GPU_DUMP_PTX": "1", "MOSAIC_GPU_DUMP_HOST_LLVM": "1"}
        with mock.patch.dict(os.environ, wanted, MOSAIC_GPU_DUMP_TO=dumps):
            hlo = lowered.compile(options).as_text() or ""

        def find(files: str, sign: str) -> str | None:
            texts = (path.read_text("utf-8") for path in Path(dumps).glob(files))
            return next((text for text in texts if sign in text), None)

        code = [find("*.ptx", ".entry take_steps"), find("take_steps*.ll", "define void")]
    if name := re.search(r'kernel_hash = "(.*?)", ', hlo):
        code = _mosaic_kernels.setdefault(name[1], code)
    return Compiled(hlo, *code)


def compiled_for(gpu: str, function: Any, *arguments: jax.ShapeDtypeStruct) -> Compiled:
    mesh = described_mesh(gpu)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        placed = [a.update(sharding=jax.NamedSharding(mesh, jax.P())) for a in arguments]
        return compiled(jax.jit(function).lower(*placed))


def launches_a_row(gpu: str, layer: Layer) -> float:
    """Compile a layer, and count its launches. A call of a library counts as one."""
    count = Program(compiled_for(gpu, layer.compute, layer.argument).hlo).count(max)
    assert count.loops_of_unknown_length == 0
    return count.launches / layer.steps


def inspect(gpu: str, case: Case) -> dict[str, Any]:
    """Compile a job, and give its path, its counts for a step, and any kernel's machine code."""
    without_fallback = warnings.catch_warnings(action="error", category=RuntimeWarning)
    with jax.enable_x64(case.dtype == "float64"), without_fallback, ej.paths_taken() as paths:
        hlo, ptx, _ = compiled_for(gpu, case.compute, case.argument)
    found: dict[str, Any] = {"path": str(paths[0])}
    program = Program(hlo)
    if case.fast or case.rows == "stored":
        least, most, steps = program.count(min), program.count(max), case.steps
    else:
        least = most = program.turn_of_unknown_loop()
        steps = 1
    found |= {"launches": least.launches / steps, "at most": most.launches / steps}
    found |= {"waits": least.waits / steps, "unknown loops": least.loops_of_unknown_length}
    return found | ({} if ptx is None else machine_code.of_kernel(ptx)._asdict())
