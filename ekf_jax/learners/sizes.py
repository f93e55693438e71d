"""Checks that a learner's state fits in memory and in its horizon, and that its work can end."""

from typing import Any

import numpy as np

from ekf_jax.core import checks

FOR_MANY_FEATURES = 'for many features use ej.auto(sparse=True), or form="diagonal" or "low_rank"'
_MAX_OPERATIONS = 1e15


def check_horizon(learner: Any, state: object) -> None:
    for counts, horizon in learner.kept_rows(state):
        if (count := int(np.max(counts))) > horizon:
            raise ValueError(
                f"the learner has seen {count} rows, which is past its horizon of "
                f"{horizon}: make the state with init(dim, horizon=) for all the rows"
            )


def check_hessian_fits(owner: str, coefficients: int, remedy: str = FOR_MANY_FEATURES) -> None:
    checks.fits_in_memory(f"the Hessian of {owner}", 16.0 * coefficients**2, remedy)


def refuse_quadratic_cost(name: str, dim: int, steps: int) -> None:
    """Raise if a learner that reads all its past rows at each step could never finish."""
    check_hessian_fits(name, dim)
    work = float(steps) ** 2 * (dim**2 + 20)
    if work > _MAX_OPERATIONS:
        raise checks.TooLargeError(
            f"{name} over {steps:,} steps would need about {work:.0e} operations, or "
            f"{work / 1e10 / 86400:,.0f} days at 10 GFLOPS, and {steps * (dim + 2) * 4e-9:,.1f} GB "
            "of memory for each trial: use fewer steps or ej.lazy_ftl(). ej.sos(tolerance=0.1) and "
            "ej.ekf() are faster still, but on some sequences their regret is linear"
        )
