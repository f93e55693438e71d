"""The device on which a command computes."""

import contextlib

import jax

from ekf_jax import executor
from ekf_jax.core.settings import platform_asked_for


def chosen(on_a_cpu: bool, *, owns_the_process: bool) -> contextlib.AbstractContextManager[object]:
    """JAX's default device, or a CPU if one is wanted and `JAX_PLATFORMS` allows it.

    A process that wants a CPU then starts no GPU, and so claims none of its memory.
    """
    if not on_a_cpu:
        return contextlib.nullcontext()
    if owns_the_process and platform_asked_for() is None:
        jax.config.update("jax_platforms", "cpu")
        return contextlib.nullcontext()  # JAX is not started before the command needs it.
    return executor.preferring_a_cpu()
