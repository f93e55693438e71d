"""Starts JAX's devices, and finds out why an accelerator that is installed did not start."""

import importlib.util
import logging
import pkgutil
from importlib import metadata

import jax

from ekf_jax.core.settings import platform_asked_for


class _Errors(logging.Handler):
    """Keeps the errors of JAX's plug-ins. JAX only logs them, and goes on with the CPU."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.causes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.causes.append(str(record.exc_info[1]) if record.exc_info else record.getMessage())


def _plugins() -> list[str]:
    """The names of the installed plug-ins, from the two places in which JAX looks."""
    package = importlib.util.find_spec("jax_plugins")
    folders = package.submodule_search_locations if package else None
    names = {module.name for module in pkgutil.iter_modules(folders or [])}
    return sorted(names | metadata.entry_points(group="jax_plugins").names)


def _why_no_cuda() -> str:
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        if "failed to initialize" in str(error):
            return str(error)
    return "it sees no GPU. Look at the driver, as with nvidia-smi, and at CUDA_VISIBLE_DEVICES"


def started() -> list[jax.Device]:
    """This process's devices. It raises if there is none, or only a CPU that nobody asked for."""
    errors, logger = _Errors(), logging.getLogger("jax")
    logger.addHandler(errors)
    try:
        devices = jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # JAX asserts that some back end started.
        causes = [*errors.causes, str(error) or "none of the platforms that it was given is there"]
        raise ValueError(f"JAX finds no device: {' '.join(causes)}") from None
    finally:
        logger.removeHandler(errors)
    if devices[0].platform == "cpu" and platform_asked_for() != "cpu" and (plugins := _plugins()):
        raise ValueError(
            f"JAX's plug-in {', '.join(plugins)} is installed but did not start, so all would run "
            f"on the CPU: {' '.join(errors.causes) or _why_no_cuda()}\n"
            "To check the CPU instead, set JAX_PLATFORMS=cpu"
        )
    return devices
