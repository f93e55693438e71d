"""Loads the fast paths on first use, and falls back on the plain one if this JAX lets them down."""

import functools
import importlib
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from ekf_jax.executor.hardware import in_fresh_thread

T = TypeVar("T")

_lock = threading.Lock()
_warned: set[str] = set()


class Available(NamedTuple):
    """`missing` says why there are no fast paths, if there are none."""

    missing: str | None
    cpu_options: dict[str, int]


def _warn_once(kind: str, message: str) -> None:
    with _lock:
        first = kind not in _warned
        _warned.add(kind)
    if first:
        warnings.warn(f"{message}. The numbers are the same", RuntimeWarning, stacklevel=2)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"


def with_fallback(fast: Callable[[], T], plain: Callable[[str], T]) -> T:
    """`fast()`; or if it raises, `plain(the cause)` and one warning."""
    try:
        return fast()
    except Exception as error:
        cause = f"a fast path failed ({_first_line(error)})"
    result = plain(cause)  # If this raises too, the error is the program's own.
    _warn_once("failure", f"{cause}, so the plain path is taken")
    return result


def _probe() -> tuple[Available, str | None]:
    """What is there, and what to tell the user. Any error counts: it is JAX that has changed."""
    try:
        importlib.import_module("ekf_jax.executor.fast.deferred")
        hints = importlib.import_module("ekf_jax.executor.fast.hints")
        try:
            hints.probe(hints.WIDE_VECTORS)
            return Available(None, hints.WIDE_VECTORS), None
        except Exception as error:
            hints.probe({})
            notice = f"refuses a compiler option ({_first_line(error)}), so work may be slower"
            return Available(None, {}), notice
    except Exception as error:
        missing = f"lacks what the fast paths need ({_first_line(error)})"
        return Available(f"this JAX {missing}", {}), f"{missing}, so the plain path is taken"


@functools.cache
def available() -> Available:
    found, notice = in_fresh_thread(_probe)
    if notice is not None:
        _warn_once("probe", f"JAX {jax.__version__} {notice}")
    return found
