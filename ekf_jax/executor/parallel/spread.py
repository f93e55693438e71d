"""Spreads the trials of a run over cores and devices, all at once."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax import tracing
from ekf_jax.core import limits
from ekf_jax.executor.parallel import hardware
from ekf_jax.executor.parallel.sharding import find_split
from ekf_jax.executor.parallel.threads import in_threads
from ekf_jax.executor.path import ChosenPath, Path, record
from ekf_jax.executor.program import ChosenPaths, Destination, Program, Shard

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


def on_plain_path(
    function: Callable[[Any, Any], T], shared: object, batched: object, *, X: Array
) -> T:
    """Run `jax.jit(function)(shared, batched)`, for the arguments that `over_trials` describes."""
    record([ChosenPath(Path("plain", "fast=False" if X.size else "there are no rows"))])
    return over_trials(_without_shard, (function,), shared, batched, X=X)


def _without_shard(
    _: Shard, function: Callable[[Any, Any], T], shared: object, batched: object
) -> T:
    return function(shared, batched)


def over_trials(
    function: Callable[..., T],
    static: tuple[Hashable, ...],
    shared: object,
    batched: object,
    *,
    X: Array | None,
    carried: int = 0,
    fast: bool = False,
    threads: int | None = None,
    continues: bool = False,
) -> T:
    """Compile and run `function(shard, *static, shared, batched)` where the arrays are.

    All trials have the same `shared`. `batched` and the result have a first axis of trials.

    Args:
        X: The rows of `batched`, whose devices the work follows. If they have no axis of trials,
            neither have `batched` and the result, and the work is not divided.
        carried: The numbers in a trial's carry. With it, enough work is divided among threads,
            and the function must pick its trials by `Shard.of`.
        fast: Whether fast paths may be taken.
        threads: The most to divide the work among; by default, one for each core.
        continues: Whether it goes on with a run whose path has been recorded already.
    """
    X = X if X is not None and X.ndim == 3 else None
    if (split := find_split(X, (shared, batched))) is not None:
        shared, batched = split.place(shared, batched)
    platform = None if tracing.is_transformed() else hardware.platform_of((shared, batched))
    program = Program(function, static, Destination.of(platform, split, fast=fast))
    trials, steps = (1, 0) if X is None else X.shape[:2]
    is_divisible = fast and platform == "cpu" and split is None and trials > 1
    is_long = is_divisible and trials * steps * (carried + _STEP_WORK) >= THREADED_WORK
    if is_long and (cores := limits.cores_for(threads)) > 1:
        result, choices = _on_cores(program, shared, batched, trials, cores)
    else:
        result, choices = program(shared, batched)
    record(() if continues else choices.made)
    return result


def _on_cores(
    program: Program, shared: object, batched: object, trials: int, cores: int
) -> tuple[Any, ChosenPaths]:
    """Run a program on equal shards of the trials, one for each core.

    So one compilation serves all. The last shard may overlap its neighbour.
    """
    count = -(-trials // cores)
    program, (shared, batched) = (
        dataclasses.replace(program, count=count),
        jax.device_put((shared, batched)),
    )
    offsets = [np.int32(min(first, trials - count)) for first in range(0, trials, count)]
    parts = in_threads(lambda at, _: program(shared, batched, at), offsets, len(offsets))
    return _join([result for result, _ in parts], -trials % count), parts[0][1]


@jax.jit(static_argnums=1)
def _join(parts: list[T], overlap: int) -> T:
    return jax.tree.map(lambda *a: jnp.concatenate([*a[:-1], a[-1][overlap:]]), *parts)
