"""Cores, devices and hosts."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, PartitionSpec

from ekf_jax.xla.kernel import WIDE_VECTORS
from ekf_jax.xla.linalg import one_matrix_at_a_time
from ekf_jax.xla.rewrite import call_rewritten

T = TypeVar("T")
R = TypeVar("R")
_config: Any = jax.config  # Its settings are made at run time.


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_devices() -> tuple[Any, ...]:
    """This process's devices, or only the one that `jax.default_device` names."""
    chosen = _config.jax_default_device
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


@contextlib.contextmanager
def in_threads(
    function: Callable[[T], R],
    items: Sequence[T],
    threads: int,
    stop: threading.Event | None = None,
) -> Iterator[list[Any]]:
    """Futures of `function` on each item. XLA spreads a small loop over cores in no other way.

    JAX's settings belong to a thread, so those that change results are handed on. On leaving,
    `stop` is set, work that has not begun is dropped, and the rest is waited for.
    """
    x64, device = _config.jax_enable_x64, _config.jax_default_device

    def call(item: T) -> R:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(threads)
    try:
        yield [pool.submit(call, item) for item in items]
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=256)
def over_devices(devices: tuple[Any, ...], function: Callable[..., Any], *static: Hashable) -> Any:
    """`function(*static, shared, split)`, compiled, with `split` and its result sharded."""
    bound: Any = functools.partial(function, *static)
    on_cpu = devices[0].platform == "cpu"
    if on_cpu:
        bound = functools.partial(call_rewritten, one_matrix_at_a_time, bound)
    if len(devices) > 1:
        mesh, trials = Mesh(np.array(devices), ("trials",)), PartitionSpec("trials")
        specs = PartitionSpec(), trials
        bound = jax.shard_map(bound, mesh=mesh, in_specs=specs, out_specs=trials, check_vma=False)
    return jax.jit(bound, compiler_options=WIDE_VECTORS if on_cpu else None)


def merge_hosts(arrays: dict[str, np.ndarray], owner: np.ndarray) -> dict[str, np.ndarray]:
    """On every host, row i of each array as the host `owner[i]` has it."""
    if jax.process_count() == 1:
        return arrays
    from jax.experimental import multihost_utils

    def merge(a: np.ndarray) -> np.ndarray:
        # As bytes, so that float64 crosses unchanged where JAX is in 32-bit mode.
        copies = multihost_utils.process_allgather(np.ascontiguousarray(a).view(np.uint8))
        return np.asarray(copies).view(a.dtype)[owner, np.arange(len(owner))]

    return {name: merge(a) for name, a in sorted(arrays.items())}


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or the like."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() != outermost


def runs_on_cpu(arguments: Any) -> bool:
    """Whether a call on these arguments would run at once, on the CPU."""
    if is_transformed():
        return False
    arrays = [a for a in jax.tree.leaves(arguments) if isinstance(a, jax.Array) and a.committed]
    return all(d.platform == "cpu" for d in (arrays[0].devices() if arrays else local_devices()))
