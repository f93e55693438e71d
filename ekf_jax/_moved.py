"""Keeps released pickles opening. A pickle names the module in which each class once was.

Such a module is made on demand, as a stand-in that has the attributes of today's.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that held a class or a function which users could pickle, and where it is today.
_MOVED = {
    "drivers.run.batches": "fitting.batches",
    "learners.adaptor": "learners.wrappers.adaptor",
    "learners.anchored_sos": "learners.kalman.anchored_sos",
    "learners.averaged": "learners.wrappers.averaged",
    "learners.bayes": "learners.baselines.bayes",
    "learners.bounded": "learners.baselines.bounded",
    "learners.columns": "learners.auto.columns",
    "learners.custom_filter": "learners.kalman.custom_filter",
    "learners.delayed": "learners.wrappers.delayed",
    "learners.ekf": "learners.kalman.ekf",
    "learners.filter": "learners.kalman.filter",
    "learners.first_order": "learners.baselines.first_order",
    "learners.first_values": "learners.auto.first_values",
    "learners.ftl": "learners.baselines.ftl",
    "learners.mixture": "learners.wrappers.mixture",
    "learners.one_vs_rest": "learners.auto.one_vs_rest",
    "learners.optimiser": "learners.kalman.optimiser",
    "learners.policy": "learners.wrappers.policy",
    "learners.scale_free": "learners.auto.member",
    "learners.scale_mixture": "learners.auto.two_classes",
    "learners.several_classes": "learners.auto.several_classes",
    "learners.softmax": "learners.auto.softmax",
    "learners.sos": "learners.kalman.sos",
    "learners.sparse_auto": "learners.auto.sparse",
    "learners.variants": "learners.kalman.variants",
    "numerics.checks": "core.checks",
    "numerics.clock": "inputs.clock",
    "numerics.packed": "core.packed",
    "numerics.ring": "inputs.ring",
    "numerics.sparse": "inputs.sparse",
    "numerics.sparse_input": "inputs.sparse_input",
}
_TODAY = {f"ekf_jax.{old}": f"ekf_jax.{new}" for old, new in _MOVED.items()}


class _StandIns:
    """An import hook. It comes last, so Python asks it only for modules that do not exist."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _TODAY else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Ask for Python's usual empty module."""

    def exec_module(self, module: ModuleType) -> None:
        today = vars(importlib.import_module(_TODAY[module.__name__]))
        vars(module).update({name: today[name] for name in today if not name.startswith("__")})


def install() -> None:
    hook: Any = _StandIns()
    sys.meta_path.append(hook)
