"""What lets a fast path down costs one warning, and never a result."""

import threading
import warnings
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_lock = threading.Lock()
_warned: set[str] = set()


def warn_once(kind: str, message: str) -> None:
    with _lock:
        first = kind not in _warned
        _warned.add(kind)
    if first:
        warnings.warn(f"{message}. The numbers are the same", RuntimeWarning, stacklevel=2)


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"


def with_fallback(fast: Callable[[], T], plain: Callable[[str], T]) -> T:
    """`fast()`; or if it raises, `plain(the cause)` and one warning."""
    try:
        return fast()
    except Exception as error:
        cause = f"a fast path failed ({first_line(error)})"
    result = plain(cause)  # If this raises too, the error is the program's own.
    warn_once("failure", f"{cause}, so the plain path is taken")
    return result
