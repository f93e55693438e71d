"""Threads and devices."""

import concurrent.futures
import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from ekf_jax.numerics import limits

T = TypeVar("T")
R = TypeVar("R")

# JAX's settings belong to a thread. These change the results, or which programs are accepted.
_SETTINGS = (
    "default_device",
    "default_prng_impl",
    "enable_x64",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)


def setting(name: str) -> Any:
    """The value of one of JAX's settings in this thread."""
    return getattr(jax.config, f"jax_{name}")


def local_devices() -> tuple[jax.Device, ...]:
    """This process's devices, or only the one that `jax.default_device` names."""
    chosen = setting("default_device")
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def memory_of(device: jax.Device) -> float:
    """The bytes that arrays may take on it. A CPU's devices share theirs."""
    report = None if device.platform == "cpu" else device.memory_stats()
    return (report or {}).get("bytes_limit") or limits.memory()


def _is_placed(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed


def _devices_of(arguments: object) -> list[jax.Device]:
    """Where a call on these arguments would run."""
    placed = next(filter(_is_placed, jax.tree.leaves(arguments)), None)
    return [local_devices()[0]] if placed is None else list(placed.devices())


def is_on_default_cpu(arguments: object) -> bool:
    default = local_devices()[0]
    return default.platform == "cpu" and _devices_of(arguments) == [default]


def platform_of(arguments: object) -> str:
    return _devices_of(arguments)[0].platform


def memory_for(arguments: object) -> float:
    """The bytes that a call on these arguments can have; the host's, if its place is not known."""
    if is_transformed() or platform_of(arguments) == "cpu":
        return limits.memory()
    return len(_devices_of(arguments)) * memory_of(local_devices()[0])


def likely_platform() -> str:
    """Where the caller's `jit` will run, as far as can be told while it is traced."""
    named = jax.sharding.get_abstract_mesh().abstract_device
    return (named or local_devices()[0]).platform


def gathered(tree: T) -> T:
    """With the arrays that are tied to some devices copied to the host, to go to any other."""
    return jax.tree.map(lambda a: jax.device_get(a) if _is_placed(a) else a, tree)


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or the like."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() != outermost


def in_fresh_thread(function: Callable[[], T]) -> T:
    """Away from the caller's transformations, mesh and settings, which belong to its thread."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def _with_these_settings(function: Callable[[T], R]) -> Callable[[T], R]:
    """For another thread, which would not have this one's settings."""
    settings = {name: setting(name) for name in _SETTINGS}

    def call(item: T) -> R:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(item)

    return call


def one_behind(function: Callable[[T], None], items: Iterable[T]) -> None:
    """`function(item)` for each in turn, in another thread, while this one makes the next item."""
    call, running = _with_these_settings(function), None
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        for item in items:
            if running is not None:
                running.result()
            running = pool.submit(contextvars.copy_context().run, call, item)
        if running is not None:
            running.result()


def in_threads(
    function: Callable[[T, threading.Event], R],
    items: Sequence[T],
    threads: int,
    tick: Callable[[], None] = lambda: None,
) -> list[R]:
    """`function(item, stop)` for each item. XLA spreads a small loop over cores in no other way.

    This thread calls `tick` several times a second meanwhile. After an error or Ctrl-C, `stop` is
    set, work that has not begun is dropped, and the rest is waited for.
    """
    stop = threading.Event()

    @_with_these_settings
    def call(item: T) -> R:
        return jax.block_until_ready(function(item, stop))

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(call, item) for item in items]
        pending = set(futures)
        while pending:
            finished, pending = concurrent.futures.wait(
                pending, 0.1, concurrent.futures.FIRST_EXCEPTION
            )
            for future in finished:
                future.result()
            tick()
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
