"""Compiles cases for a GPU that is only described. No GPU is needed, and nothing is run.

It takes a process of its own: the settings must precede JAX, and a compiler may abort.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import ekf_jax as ej
from experiments.gpu import machine_code
from experiments.gpu.cases import Case
from experiments.gpu.launches import Program


class GPU(NamedTuple):
    name: str
    capability: int
    cores: int
    units_per_core: int
    gigahertz: float
    shared_kib_per_core: int
    cache_mib: int
    gigabytes_per_second: int

    @property
    def description(self) -> str:
        """In the text form of XLA's `GpuTargetConfigProto`."""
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
        return (
            f'platform_name: "CUDA" device_description_str: "{self.name}" '
            "dnn_version_info { major: 9 minor: 10 } "
            f"gpu_device_info {{ cuda_compute_capability {{ major: {self.capability} }} {listed} }}"
        )


# The figures are those of NVIDIA's data sheets.
GPUS = {
    "H100": GPU("NVIDIA H100 80GB HBM3", 9, 132, 128, 1.98, 228, 50, 3350),
    "A100": GPU("NVIDIA A100-SXM4-80GB", 8, 108, 64, 1.41, 164, 40, 2039),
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


def described_mesh(gpu: str, count: int = 1) -> jax.sharding.Mesh:
    config, topology = GPUS[gpu].description, f"1x1x{count}"
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology=topology)
    return jax.sharding.Mesh(np.array(found.devices), ("device",))


def compiled_for(gpu: str, function: Any, argument: jax.ShapeDtypeStruct) -> str:
    """The optimised HLO. Only in a process that `in_new_process` has started."""
    mesh = described_mesh(gpu)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        placed = argument.update(sharding=jax.NamedSharding(mesh, jax.P()))
        return jax.jit(function).lower(placed).compile().as_text() or ""


def in_new_process(*arguments: str) -> Any:
    """What `python arguments` prints last, as JSON."""
    with tempfile.TemporaryDirectory() as dumps:
        flags = f"--xla_gpu_autotune_level=0 --xla_dump_emitter_re=ptx --xla_dump_to={dumps}"
        environment = os.environ | {
            "JAX_ENABLE_COMPILATION_CACHE": "false",
            "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",  # Compiling needs no cuDNN.
            "CUDA_VISIBLE_DEVICES": "",
            "MOSAIC_GPU_DUMP_PTX": "1",
            "MOSAIC_GPU_DUMP_TO": dumps,
            "XLA_FLAGS": flags,
        }
        command = [sys.executable, "-W", "error::RuntimeWarning", *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(
            f'could not compile (is ".[gpu-compiler]" installed?):\n{done.stderr[-3000:]}'
        )
    return json.loads(done.stdout.splitlines()[-1])


def inspect(gpu: str, cases: Sequence[Case]) -> list[dict[str, Any]]:
    """For each case: its path, its counts for a step, and any kernel's machine code."""
    return in_new_process("-m", "experiments.gpu.compiler", gpu, json.dumps(cases))


def _inspect_here(gpu: str, case: Case) -> dict[str, Any]:
    dumps, began = Path(os.environ["MOSAIC_GPU_DUMP_TO"]), time.perf_counter()
    with jax.enable_x64(case.dtype == "float64"), ej.paths_taken() as paths:
        program = Program(compiled_for(gpu, case.compute, case.argument))
    found: dict[str, Any] = {"seconds": time.perf_counter() - began, "path": str(paths[0])}
    if case.fast or case.rows == "stored":
        least, most, steps = program.count(min), program.count(max), case.steps
    else:
        least = most = program.turn_of_unknown_loop()
        steps = 1
    found |= {"launches": least.launches / steps, "at most": most.launches / steps}
    found |= {"waits": least.waits / steps, "unknown loops": least.loops_of_unknown_length}
    code = machine_code.of_kernel(dumps)
    for dump in dumps.glob("*.ptx"):
        dump.unlink()
    return found | ({} if code is None else code._asdict())


if __name__ == "__main__":
    print(json.dumps([_inspect_here(sys.argv[1], Case(*own)) for own in json.loads(sys.argv[2])]))
