"""Devices, and their memory."""

import contextlib
from typing import TypeVar

import jax

from ekf_jax.core import limits
from ekf_jax.tracing import is_transformed, setting

T = TypeVar("T")

# Variables of the environment that decide which devices are used, and how code is compiled.
DEVICE_SETTINGS = ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES", "XLA_FLAGS")


def local_devices() -> tuple[jax.Device, ...]:
    """This process's devices, or only the one that `jax.default_device` names."""
    chosen = setting("default_device")
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def a_cpu() -> jax.Device:
    """A CPU device, whose back end may go by another name than "cpu". It raises if JAX has none."""
    first = jax.local_devices()[0]
    return first if first.platform == "cpu" else jax.local_devices(backend="cpu")[0]


def preferring_a_cpu() -> contextlib.AbstractContextManager[object]:
    """Make a CPU the default device, unless JAX has none or the user has chosen another.

    It is for work that takes one row at a time in float64, at which a GPU is slow.
    """
    if setting("default_device") is None and local_devices()[0].platform != "cpu":
        with contextlib.suppress(RuntimeError):
            return jax.default_device(a_cpu())
    return contextlib.nullcontext()


def memory_of(device: jax.Device) -> float:
    """The bytes that arrays may take on a device. A CPU's devices share theirs."""
    report = None if device.platform == "cpu" else device.memory_stats()
    return (report or {}).get("bytes_limit") or limits.memory()


def _is_placed(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed


def _devices_of(arguments: object) -> list[jax.Device]:
    """The devices on which a call with these arguments would run."""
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
    """The platform on which the caller's `jit` will run, as far as its trace can tell."""
    named = jax.sharding.get_abstract_mesh().abstract_device
    return (named or local_devices()[0]).platform


def gathered(tree: T) -> T:
    """Copy to the host those of a tree's arrays that are tied to some devices."""
    return jax.tree.map(lambda a: jax.device_get(a) if _is_placed(a) else a, tree)
