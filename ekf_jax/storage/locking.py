"""Reading a file and then replacing it, while other processes do the same."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO


def _version(file: Path | int) -> tuple[int, ...]:
    status = os.stat(file)
    return status.st_ino, status.st_size, status.st_mtime_ns


def _lock(file: IO[bytes], on_wait: Callable[[], None]) -> bool:
    """Take the file's lock, which ends with the process too. False if the system has none."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            on_wait()
            fcntl.flock(file, fcntl.LOCK_EX)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def in_turn(path: Path, on_wait: Callable[[], None]) -> Iterator[Callable[[], bool]]:
    """Wait until no other process is in this block for the same file.

    It gives a function that tells whether the file is still unchanged. That catches writers which
    take no turns, and file systems without locks.
    """
    with contextlib.ExitStack() as stack:
        while True:
            file = stack.enter_context(path.open("r+b"))  # NFS locks only what may be written.
            is_locked, found = _lock(file, on_wait), _version(file.fileno())
            is_current = found == _version(path)  # The process before may have replaced it.
            if not (is_locked and is_current):
                stack.close()
            if is_current:
                break
        yield lambda: found == _version(path)
