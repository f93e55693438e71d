"""Loads the fast paths on first use, and finds out whether this JAX has what they need."""

import functools
import importlib
from typing import NamedTuple

import jax

from ekf_jax.executor.fallback import first_line, warn_once
from ekf_jax.executor.threads import in_fresh_thread


class Available(NamedTuple):
    """`missing` says why there are no fast paths, if there are none."""

    missing: str | None
    cpu_options: dict[str, int]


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
            notice = f"refuses a compiler option ({first_line(error)}), so work may be slower"
            return Available(None, {}), notice
    except Exception as error:
        missing = f"lacks what the fast paths need ({first_line(error)})"
        return Available(f"this JAX {missing}", {}), f"{missing}, so the plain path is taken"


@functools.cache
def available() -> Available:
    found, notice = in_fresh_thread(_probe)
    if notice is not None:
        warn_once("probe", f"JAX {jax.__version__} {notice}")
    return found
