"""The cells of a sweep, in groups that share one compiled program. A study has one cell."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.padding import array_module
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.executor import Varying
from ekf_jax.numerics.pytree import Numbers, build_of, is_traced


def _are_equal(a: Numbers, b: Numbers) -> bool:
    return a is b or (not is_traced((a, b)) and np.array_equal(a, b))


class Cells(NamedTuple):
    """Setups that differ only in their numbers: the leaves that all share, and those that vary."""

    numbers: list[int]  # Their places in the grid, when it is flattened.
    shared: Setup  # The first cell's.
    varying: Varying
    columns: list[np.ndarray]  # Each varying leaf, with a first axis of cells.

    @classmethod
    def of(cls, setups: dict[int, Setup]) -> "Cells":
        leaves = list(zip(*map(jax.tree.leaves, setups.values()), strict=True))
        varying = tuple(not all(_are_equal(a, same[0]) for a in same) for same in leaves)
        columns = [
            array_module(same).stack(same)
            for same, flag in zip(leaves, varying, strict=True)
            if flag
        ]
        return cls(list(setups), setups[min(setups)], varying, columns)

    def of_trials(self, design: Design, rows: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The columns and the trials' numbers, for rows that count through each cell in turn."""
        cell, index = np.divmod(rows, design.trials)
        numbers = (design.first_trial + index).astype(np.int32)
        return [column[cell] for column in self.columns], numbers


def grouped(setups: dict[int, Setup]) -> list[Cells]:
    """A group for each structure, in the order of their first cells."""
    groups: dict[Hashable, dict[int, Setup]] = {}
    for number, setup in setups.items():
        groups.setdefault(build_of(setup), {})[number] = setup
    return [*map(Cells.of, groups.values())]
