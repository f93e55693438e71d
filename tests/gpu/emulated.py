"""Studies on the CPU whose kernels are compiled for a GPU, and run by the emulator."""

import contextlib
import functools
import re
from unittest import mock

import jax
import numpy as np
from jax import lax

from ekf_jax.executor.gpu import back_ends
from ekf_jax.executor.parallel.threads import in_fresh_thread
from ekf_jax.tracing import setting
from experiments.gpu.compiler import compiled_for
from tests.gpu.emulator import Kernel
from tests.support import as_on_a_gpu

BACK_ENDS = {"H100": "Mosaic GPU", "A100": "Triton"}


def _blocks_and_order(compiled, arrays):
    """How the host launches it. Mosaic GPU passes the arrays in the order of their first use."""
    if compiled.launcher is None:
        return int(re.search(r"grid_x = (\d+)", compiled.hlo)[1]), range(arrays)
    code = re.search(r"define void @take_steps_mosaic_gpu\(.*?^\}", compiled.launcher, re.S | re.M)
    loaded = re.findall(r"(%\d+) = load ptr", code[0])
    stored = re.findall(r"store ptr (%\d+)", code[0])
    blocks = re.search(r"call void @mosaic_gpu_\w+\(ptr %\d+, i32 (\d+)", code[0])[1]
    return int(blocks), [loaded.index(name) for name in stored if name in loaded]


def _emulated_launch(gpu, launch, back_end, body, start, stop, tables):
    arrays, x64 = [jax.numpy.stack([start, stop]), *tables], setting("enable_x64")

    def the_launch(bounds, *tables):
        return launch(back_end, body, *bounds, tables)

    def compile_it():
        with jax.enable_x64(x64):
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays]
            return compiled_for(gpu, the_launch, *shapes)

    compiled = in_fresh_thread(compile_it)
    kernel = Kernel(compiled.ptx, "take_steps")
    blocks, order = _blocks_and_order(compiled, len(arrays) + len(tables))

    def run(*inputs):
        inputs = [*map(np.asarray, inputs)]
        results = kernel.launch(blocks, inputs, [a.size for a in inputs[1:]], order)
        return [a.reshape(like.shape) for a, like in zip(results, inputs[1:], strict=True)]

    # As bytes, since the thread that calls back may not be in 64-bit mode.
    inputs = [lax.bitcast_convert_type(a, np.uint8) for a in arrays]
    results = jax.pure_callback(run, inputs[1:], *inputs)
    return [lax.bitcast_convert_type(a, own.dtype) for a, own in zip(results, tables, strict=True)]


@contextlib.contextmanager
def on_an_emulated(gpu):
    """All around the kernel is the CPU's work. No device is there to try its functions on."""
    launch = functools.partial(_emulated_launch, gpu, back_ends.launch)
    with as_on_a_gpu(BACK_ENDS[gpu]), mock.patch.object(back_ends, "launch", launch):
        yield
