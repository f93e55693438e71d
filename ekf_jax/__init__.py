"""Parameter-free online logistic regression in JAX.

Each name is imported on its first use. JAX takes a second to import, and until it has, the command
must be able to catch Ctrl-C.
"""

import importlib

TYPE_CHECKING = False  # As in `typing`, which is itself slow to import.

if TYPE_CHECKING:
    from ekf_jax import bounds, families, streams, uncertainty
    from ekf_jax import plots as plots
    from ekf_jax._version import __version__
    from ekf_jax.drivers.diagnostics import diagnostics
    from ekf_jax.drivers.run.call import run
    from ekf_jax.drivers.run.fit import Fit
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

_MODULES = ("bounds", "drivers", "executor", "families", "plots", "streams", "uncertainty")
_HOMES = {
    "_version": "__version__",
    "drivers.diagnostics": "diagnostics",
    "drivers.run.call": "run",
    "drivers.run.fit": "Fit",
    "drivers.run.retrospect": "hindsight smooth",
    "drivers.run.tune": "tune",
    "drivers.study.result": "Result",
    "drivers.study.rows": "rows",
    "drivers.study.simulate": "study sweep",
    "executor": "paths_taken",
    "learners.auto": "auto",
    "learners.averaged": "averaged",
    "learners.bayes": "bayes",
    "learners.bounded": "aioli ftal ons",
    "learners.contract": "Learner",
    "learners.ekf": "ekf",
    "learners.first_order": "from_optax ogd",
    "learners.ftl": "ftl",
    "learners.mixture": "mixture",
    "learners.optimiser": "ekf_optimiser",
    "learners.sos": "sos",
    "learners.variants": "iterated_ekf moment_matching truncated_ekf",
    "numerics.checks": "BreakdownWarning TooLargeError",
    "storage.archive": "FormatError load save",
}

if not TYPE_CHECKING:  # Type checkers would take it to mean that every name exists.

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f"ekf_jax.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"ekf_jax.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'ekf_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_MODULES})
