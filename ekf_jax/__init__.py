"""Parameter-free online logistic regression in JAX."""

import importlib
from types import ModuleType

from ekf_jax import bounds, families, streams, uncertainty
from ekf_jax._version import __version__
from ekf_jax.drivers.diagnostics import diagnostics
from ekf_jax.drivers.run.fit import Fit, run
from ekf_jax.drivers.run.retrospect import hindsight, smooth
from ekf_jax.drivers.run.tune import tune
from ekf_jax.drivers.study.result import Result
from ekf_jax.drivers.study.rows import rows
from ekf_jax.drivers.study.simulate import study, sweep
from ekf_jax.executor import paths_taken
from ekf_jax.learners.auto import auto
from ekf_jax.learners.averaged import averaged
from ekf_jax.learners.bayes import bayes
from ekf_jax.learners.bounded import aioli, ftal, ons
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.ekf import ekf
from ekf_jax.learners.first_order import from_optax, ogd
from ekf_jax.learners.ftl import ftl
from ekf_jax.learners.mixture import mixture
from ekf_jax.learners.optimiser import ekf_optimiser
from ekf_jax.learners.sos import sos
from ekf_jax.learners.variants import iterated_ekf, moment_matching, truncated_ekf
from ekf_jax.numerics.checks import BreakdownWarning, TooLargeError
from ekf_jax.storage.archive import FormatError, load, save

__all__ = [
    "BreakdownWarning",
    "Fit",
    "FormatError",
    "Learner",
    "Result",
    "TooLargeError",
    "__version__",
    "aioli",
    "auto",
    "averaged",
    "bayes",
    "bounds",
    "diagnostics",
    "ekf",
    "ekf_optimiser",
    "families",
    "from_optax",
    "ftal",
    "ftl",
    "hindsight",
    "iterated_ekf",
    "load",
    "mixture",
    "moment_matching",
    "ogd",
    "ons",
    "paths_taken",
    "rows",
    "run",
    "save",
    "smooth",
    "sos",
    "streams",
    "study",
    "sweep",
    "truncated_ekf",
    "tune",
    "uncertainty",
]


def __getattr__(name: str) -> ModuleType:
    """`ej.plots` is imported on first use, since Matplotlib is slow to import."""
    if name == "plots":
        return importlib.import_module("ekf_jax.plots")
    raise AttributeError(f"module 'ekf_jax' has no attribute {name!r}")
