"""What lets a fast path down costs one warning, and never a result."""

import threading
import warnings
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_ENDING = ". The numbers are the same"
_lock = threading.Lock()
_warned: set[str] = set()


def warn_once(kind: str, message: str) -> None:
    with _lock:
        first = kind not in _warned
        _warned.add(kind)
    if first:
        warnings.warn(message + _ENDING, RuntimeWarning, stacklevel=2)


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"


def _tried(first: Callable[[], T], second: Callable[[str], T], name: str, instead: str) -> T:
    try:
        return first()
    except Exception as error:
        if isinstance(error, RuntimeWarning) and str(error).endswith(_ENDING):
            raise  # The user has made an error of our warning. No further path has failed.
        cause = f"{name} failed ({first_line(error)})"
    result = second(cause)  # If this raises too, the error is the program's own.
    warn_once(name, f"{cause}, so {instead}")
    return result


def with_fallback(fast: Callable[[], T], plain: Callable[[str], T]) -> T:
    """`fast()`; or if it raises, `plain(the cause)` and one warning."""
    return _tried(fast, plain, "a fast path", "the plain path is taken")


def kernel_or_chunks(kernel: Callable[[], T], chunks: Callable[[str], T]) -> T:
    """The same for a GPU's kernel, whose next best path is not the plain one."""
    return _tried(kernel, chunks, "the kernel", "chunks are taken")
