"""Rows whose weights are too large for an online learner, which linearises once for each row."""

import numpy as np

# One update can stand for this many observations, and this share of those before it.
ALWAYS_SAFE, _SHARE_OF_THE_PAST = 10, 0.05


def too_heavy(weights: np.ndarray, before: float = 0) -> str | None:
    """Describe the first weight that is too large for one update, if there is one.

    The rows lie along the last axis, and `before` is the total weight of earlier rows.
    """
    past = before + weights.cumsum(-1, dtype=float) - weights
    heavy = weights > ALWAYS_SAFE + _SHARE_OF_THE_PAST * past
    if not heavy.any():
        return None
    return (
        f"a weight of {weights[heavy][0]:,.6g} is too large for one update after rows that weigh "
        f"{past[heavy][0]:,.6g} in all, so the model may be far off and too sure"
    )
