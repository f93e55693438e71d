"""When a fast path fails, a slower one is taken. That costs one warning, and never a result."""

import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ekf_jax.executor.path import PathName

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


class Fallback(NamedTuple):
    """The path to take when another has failed, and the words of the warning."""

    path: PathName
    what_failed: str
    consequence: str

    def attempt(self, first: Callable[[], T], instead: Callable[[str], T]) -> T:
        """Return `first()`. If that raises, return `instead(cause)` and warn once."""
        try:
            return first()
        except Exception as error:
            if isinstance(error, RuntimeWarning) and str(error).endswith(_ENDING):
                raise  # The user has made an error of our warning. No further path has failed.
            cause = f"{self.what_failed} failed ({first_line(error)})"
        result = instead(cause)  # If this raises too, the error is the program's own.
        warn_once(self.what_failed, f"{cause}, so {self.consequence}")
        return result


TO_PLAIN = Fallback("plain", "a fast path", "the plain path is taken")
TO_CHUNKS = Fallback("chunks", "the kernel", "chunks are taken")
