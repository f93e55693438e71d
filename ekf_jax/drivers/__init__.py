"""Drivers take a learner over many rows: stored ones in `run`, drawn ones in `study`."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """So that `ej.drivers.study.Options`, which is public, needs no import of its own."""
    if name == "study":
        return importlib.import_module("ekf_jax.drivers.study")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
