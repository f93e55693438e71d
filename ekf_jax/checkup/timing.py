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
    """Seconds for each one's first call, and for its best later one. They take turns."""
    times: list[list[float]] = [[] for _ in contenders]
    values: list[Any] = [None] * len(contenders)
    for _ in range(rounds + 1):
        for index, contender in enumerate(contenders):
            start = time.perf_counter()
            values[index] = jax.block_until_ready(contender())
            times[index].append(time.perf_counter() - start)
    return [
        Timing(own[0], min(own[1:] or own), value) for own, value in zip(times, values, strict=True)
    ]
