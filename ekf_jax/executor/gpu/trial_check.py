"""The check of a GPU kernel against the plain path, on the hardware that runs it.

It finds a kernel that computes something else. One whose functions are only slightly off is left
to `function_check.py`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ekf_jax.core.pytree import is_float

# Rounding can flip a label that is drawn at the very edge, and that trial then goes its own way.
# This share is less than one thread in each block.
_MAY_DIFFER = 0.005
# A trial is left out if other rounding alone moves it by this share of the tolerance.
_SENSITIVE = 0.03
# Other rounding comes from scaling the state by 1 + this many units in the last place. One try is
# too few: a trial that has lost its digits often loses them in the same way again.
_NUDGES = (*range(1, 17), *range(-16, 0))


def check_agreement(kernel: object, plain: Callable[[Any], object], trials: object) -> None:
    """Raise unless a kernel's result is `plain(trials)`, up to rounding.

    All the leaves have a first axis of trials. Under a very wide prior, even a few steps lose most
    of their digits on any path, so such trials say nothing about the kernel.
    """
    expected = plain(trials)
    differs = _differs(kernel, expected, 1)
    for units in _NUDGES:
        if differs.mean() <= _MAY_DIFFER:
            return
        again = plain(jax.tree.map(functools.partial(_nudged, units), trials))
        differs &= ~_differs(again, expected, _SENSITIVE)
    if differs.mean() > _MAY_DIFFER:
        raise ArithmeticError(
            f"the kernel and the plain path disagree in {differs.sum()} of {len(differs)} trials"
        )


def _nudged(units: int, a: Any) -> Any:
    return a * (1 + units * float(np.finfo(a.dtype).eps)) if is_float(a) else a


def _differs(ours: object, theirs: object, share: float) -> np.ndarray:
    """Whether some leaf of each trial is off by more than a share of the tolerance."""

    def differs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = (leaf.reshape(len(leaf), leaf.size // len(leaf)) for leaf in (a, b))
        same = a == b
        if np.issubdtype(b.dtype, np.inexact):
            scale = 1 + np.where(np.isfinite(b), abs(b), 0).max(1, keepdims=True, initial=0)
            with np.errstate(invalid="ignore", over="ignore"):
                same |= abs(a - b) <= share * np.finfo(b.dtype).eps ** 0.4 * scale
            same |= np.isnan(a) & np.isnan(b)
        return ~same.all(1)

    return np.any([*map(differs, *jax.device_get([*map(jax.tree.leaves, (ours, theirs))]))], 0)
