"""Timing side by side."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float
    best: float
    value: Any


def race(contenders: Sequence[Callable[[], Any]], rounds: int = 5) -> list[Timing]:
    """Time each contender's first call, and its best later one. They take turns."""
    times: list[list[float]] = [[] for _ in contenders]
    values: list[Any] = [None] * len(contenders)
    for _ in range(rounds + 1):
        for index, contender in enumerate(contenders):
            start = time.perf_counter()
            values[index] = jax.block_until_ready(contender())
            times[index].append(time.perf_counter() - start)
    return [
        Timing(seconds[0], min(seconds[1:] or seconds), value)
        for seconds, value in zip(times, values, strict=True)
    ]
