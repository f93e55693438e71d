"""Spreads the trials of a run over cores and devices, all at once."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax import tracing
from ekf_jax.executor import hardware
from ekf_jax.executor.path import Choice, Path, record
from ekf_jax.executor.program import Choices, Destination, Program, Share
from ekf_jax.executor.sharding import find_split
from ekf_jax.executor.threads import in_threads
from ekf_jax.numerics import limits

T = TypeVar("T")

# Below this many multiplications, starting threads costs more than they save.
THREADED_WORK = 2e7
# However small the carry, a step takes as long as this many.
_STEP_WORK = 200


def is_on_the_host(arguments: object) -> bool:
    """Whether a call would be compiled for the CPU, and NumPy's arrays could stand in for these."""
    if tracing.is_transformed() or tracing.setting("disable_jit"):
        return False
    return find_split(None, arguments) is None and hardware.is_on_default_cpu(arguments)


def plainly(function: Callable[[Any, Any], T], shared: object, own: object, *, X: Array) -> T:
    """`jax.jit(function)(shared, own)`, for the arguments that `over_trials` describes."""
    record([Choice(Path("plain", "fast=False" if X.size else "there are no rows"))])
    return over_trials(_without_share, (function,), shared, own, X=X)


def _without_share(_: Share, function: Callable[[Any, Any], T], shared: object, own: object) -> T:
    return function(shared, own)


def over_trials(
    function: Callable[..., T],
    static: tuple[Hashable, ...],
    shared: object,
    own: object,
    *,
    X: Array | None,
    carried: int = 0,
    fast: bool = False,
    threads: int | None = None,
    continues: bool = False,
) -> T:
    """`function(share, *static, shared, own)`, wherever the caller and its arrays are.

    Args:
        X: The rows of `own`, whose devices the work follows. If they have no axis of trials,
            neither have `own` and the result, and the work is not divided.
        carried: The numbers in a trial's carry. With it, enough work is divided among threads,
            and the function must pick its trials by `Share.of`.
        fast: Whether fast paths may be taken.
        threads: The most to divide the work among; by default, one for each core.
        continues: Whether it goes on with a run whose path has been recorded already.
    """
    X = X if X is not None and X.ndim == 3 else None
    if (split := find_split(X, (shared, own))) is not None:
        shared, own = split.place(shared, own)
    platform = None if tracing.is_transformed() else hardware.platform_of((shared, own))
    program = Program(function, static, Destination.of(platform, split, fast=fast))
    trials, steps = (1, 0) if X is None else X.shape[:2]
    is_divisible = fast and platform == "cpu" and split is None and trials > 1
    is_long = is_divisible and trials * steps * (carried + _STEP_WORK) >= THREADED_WORK
    if is_long and (cores := limits.cores_for(threads)) > 1:
        result, choices = _on_cores(program, shared, own, trials, cores)
    else:
        result, choices = program(shared, own)
    record(() if continues else choices.made)
    return result


def _on_cores(
    program: Program, shared: object, own: object, trials: int, cores: int
) -> tuple[Any, Choices]:
    """Equal shares, so that one program serves all. The last may overlap its neighbour."""
    count = -(-trials // cores)
    program, (shared, own) = (
        dataclasses.replace(program, count=count),
        jax.device_put((shared, own)),
    )
    offsets = [np.int32(min(first, trials - count)) for first in range(0, trials, count)]
    parts = in_threads(lambda at, _: program(shared, own, at), offsets, len(offsets))
    return _join([result for result, _ in parts], -trials % count), parts[0][1]


@jax.jit(static_argnums=1)
def _join(parts: list[T], overlap: int) -> T:
    return jax.tree.map(lambda *a: jnp.concatenate([*a[:-1], a[-1][overlap:]]), *parts)
