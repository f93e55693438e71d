"""Loads the fast paths on first use, and finds out whether this JAX has what all of them need.

What only some need fails for those alone: the CPU's hints in `cpu/hints.py`, and the modules for
a GPU where `gpu/choice.py` imports them.
"""

import functools
import importlib

import jax

from ekf_jax.executor.fallback import first_line, warn_once
from ekf_jax.executor.parallel.threads import in_fresh_thread
from ekf_jax.tracing import is_transformed


def _load() -> None:
    importlib.import_module("ekf_jax.executor.jaxpr.deferred")
    importlib.import_module("ekf_jax.executor.jaxpr.unused")


def can_isolate() -> bool:
    """Whether the caller may differentiate this call, and `isolation.isolated` can be used."""
    return is_transformed() and missing() is None


@functools.cache
def missing() -> str | None:
    """Why there are no fast paths, if there are none. Any error counts: JAX has changed."""
    try:
        in_fresh_thread(_load)
    except Exception as error:
        lack = f"lacks what the fast paths need ({first_line(error)})"
    else:
        return None
    warn_once("probe", f"JAX {jax.__version__} {lack}, so the plain path is taken")
    return f"this JAX {lack}"
