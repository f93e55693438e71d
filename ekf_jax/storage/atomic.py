"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

_unfinished: set[Path] = set()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is wholly written."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file() and not target.is_dir():
        yield target  # A device or a pipe cannot be replaced.
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        _unfinished.add(temporary)
        yield temporary
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
        _unfinished.discard(temporary)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder that `abandon` removes too."""
    with tempfile.TemporaryDirectory(prefix="ekf-jax-", ignore_cleanup_errors=True) as name:
        _unfinished.add(Path(name))
        try:
            yield Path(name)
        finally:
            _unfinished.discard(Path(name))


def abandon() -> None:
    """Remove the temporary files, for a process that must end without unwinding."""
    for temporary in _unfinished.copy():
        with contextlib.suppress(OSError):
            (shutil.rmtree if temporary.is_dir() else Path.unlink)(temporary)
