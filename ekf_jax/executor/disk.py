"""Compiled programs that outlive the process."""

import contextlib
import platform
import shutil
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib

from ekf_jax.storage import atomic
from ekf_jax.storage.file_cache import FileCache
from ekf_jax.storage.fingerprint import digest
from ekf_jax.tracing import setting

CAPACITY = 32 * 2**20


def _machine() -> str:
    """A label of this processor and this JAX.

    Hosts may share a home folder, and a program runs only on processors like its own.
    """
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return digest(repr((features or platform.node(), jax.__version__, jaxlib.__version__)).encode())


@contextlib.contextmanager
def _cached_in(folder: Path) -> Iterator[None]:
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def apply(settings: dict[str, object]) -> None:
        for name, value in settings.items():
            jax.config.update(f"jax_{name}", value)
        reset_cache()

    ours = {"compilation_cache_dir": str(folder), "persistent_cache_min_compile_time_secs": 0}
    ours["persistent_cache_enable_xla_caches"] = "none"  # Their path would be part of every key.
    earlier = {name: setting(name) for name in ours}
    try:
        apply(ours)
        yield
    finally:
        apply(earlier)


@contextlib.contextmanager
def programs_kept_in(folder: Path) -> Iterator[None]:
    """Take compiled programs from a folder in this block, and add the new ones if it ends well.

    JAX's own cache neither checks its files nor writes them atomically, so it gets only copies.
    A user who has set up that cache keeps it.
    """
    file_cache = FileCache(folder, _machine(), CAPACITY)
    with contextlib.ExitStack() as stack:
        workplace = None
        if not setting("compilation_cache_dir") and file_cache.is_private():
            with contextlib.suppress(OSError):
                workplace = stack.enter_context(atomic.scratch_folder())
        # On a full disk JAX would leave half a file, which would then pass for a whole one.
        if workplace is None or shutil.disk_usage(workplace).free < 2 * CAPACITY:
            yield
            return
        known = file_cache.copy_to(workplace)
        with _cached_in(workplace):
            yield
        if shutil.disk_usage(workplace).free > CAPACITY:
            file_cache.add_from(workplace, known)
