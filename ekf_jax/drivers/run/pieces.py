"""Rows of any length as pieces of a few fixed lengths, so that all share a few programs."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from ekf_jax.numerics import checks
from ekf_jax.numerics.rows import Rows

Carry = TypeVar("Carry")
Outputs = TypeVar("Outputs")

# The longest piece holds about this many numbers, within these limits on its rows.
_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**20, 64, 2**16
# Each shorter length is this many times shorter.
_RATIO = 16
# Pieces of several trials must be copied. Beyond this many features in all, they are not cut.
_MOST_COPIED = 2**20
_ALIGNMENT = 64


def can_be_cut(rows: Rows) -> bool:
    return rows.X.size > 0 and (rows.X.ndim == 2 or rows.X.size <= _MOST_COPIED)


def piece_length(rows: Rows, outputs: int) -> int:
    """One of up to three powers of two, for steps that each give `outputs` numbers a trial."""
    *trials, steps, dim = rows.X.shape  # A row also has a label and a loss.
    fitting = _NUMBERS // ((trials[0] if trials else 1) * (dim + outputs + 2))
    length = 2 ** (min(max(fitting, _FEWEST_ROWS), _MOST_ROWS).bit_length() - 1)
    while length // _RATIO >= max(steps, _FEWEST_ROWS):
        length //= _RATIO
    return length


def _piece(rows: Rows, start: int, length: int) -> Rows:
    """In the dtype to compute in. Rows beyond the last have no label, and so teach nothing."""
    dtype, trials = checks.float_dtype(rows.X.dtype), (slice(None),) * (rows.X.ndim - 2)

    def cut(a: Any, dtype: Any, filling: float = 0) -> Any:
        if a is None:
            return None
        part = a[*trials, start : start + length]
        if (used := part.shape[len(trials)]) == length:
            return part.astype(dtype, copy=False)
        shape = (*a.shape[: len(trials)], length, *a.shape[len(trials) + 1 :])
        padded = np.full(shape, filling, dtype)
        padded[*trials, :used] = part
        return padded

    X, y, weights, mask = rows
    with np.errstate(over="ignore"):  # An infinity is reported as any other is.
        return Rows(cut(X, dtype), cut(y, dtype, np.nan), cut(weights, dtype), cut(mask, bool))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over without a copy."""
    count = math.prod(shape) * dtype.itemsize
    spare = np.empty(count + _ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % _ALIGNMENT :][:count].view(dtype).reshape(shape)


def piece_by_piece(
    take: Callable[[Carry, Rows, np.int32], tuple[Carry, Outputs]],
    carry: Carry,
    rows: Rows,
    length: int,
) -> tuple[Carry, Outputs]:
    """`take(carry, piece, its rows in use)` gives the next carry, and outputs for each row."""
    rows, steps = jax.tree.map(np.asarray, rows), rows.X.shape[-2]
    trials = (slice(None),) * (rows.X.ndim - 2)

    def begin(carry: Carry, start: int) -> tuple[Carry, Outputs]:
        return take(carry, _piece(rows, start, length), np.int32(min(steps - start, length)))

    def write(start: int, whole: np.ndarray, part: Array) -> None:
        whole[*trials, start : start + length] = np.asarray(part)[*trials, : steps - start]

    carry, parts = begin(carry, 0)
    outputs = jax.tree.map(
        lambda a: _aligned((*rows.y.shape, *a.shape[rows.y.ndim :]), a.dtype), parts
    )
    for start in range(0, steps, length):
        finished = parts
        if start + length < steps:  # It runs while the outputs of this one are copied.
            carry, parts = begin(carry, start + length)
        jax.tree.map(functools.partial(write, start), outputs, finished)
    return carry, jax.device_put(outputs, may_alias=True)
