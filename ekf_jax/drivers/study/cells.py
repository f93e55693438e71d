"""The cells of a sweep, in groups that share one compiled program. A study has one cell."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from ekf_jax.core.pytree import Numbers, array_module, build_of, is_traced
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.executor import Varying


def _are_equal(a: Numbers, b: Numbers) -> bool:
    return a is b or (not is_traced((a, b)) and np.array_equal(a, b))


class Cells(NamedTuple):
    """Setups that differ only in their numbers: the leaves that all share, and those that vary.

    Cells that have the very same setup, since it takes none of the axes between them, are run once.
    """

    numbers: list[int]  # Their places in the grid, when it is flattened.
    shared: Setup  # The first cell's.
    varying: Varying
    columns: list[np.ndarray]  # Each varying leaf, with a first axis of cells.
    pinned: Setup  # `shared`, as programs take it.
    distinct: np.ndarray  # The places in `numbers` of the cells that are run.
    run_of: np.ndarray  # For each cell, the place in `distinct` of the one that stands for it.

    @classmethod
    def of(cls, setups: dict[int, Setup], pin: Callable[[int, Setup], Setup]) -> "Cells":
        first, runs = min(setups), dict[int, int]()
        run_of = np.array([runs.setdefault(id(setup), len(runs)) for setup in setups.values()])
        distinct, cells = np.unique(run_of, return_index=True)[1], list(setups.values())
        leaves = list(zip(*(jax.tree.leaves(cells[place]) for place in distinct), strict=True))
        varying = tuple(not all(_are_equal(a, same[0]) for a in same) for same in leaves)
        columns = [
            array_module(same).stack(same)[run_of]
            for same, flag in zip(leaves, varying, strict=True)
            if flag
        ]
        pinned = pin(first, setups[first])
        return cls(list(setups), setups[first], varying, columns, pinned, distinct, run_of)

    @property
    def recorded_shapes(self) -> object:
        """The tree that `record=` gives; None if there is none."""
        recorder: Any = self.pinned.recorder
        return None if recorder is None else recorder.results

    @property
    def metric_shapes(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What the summed metrics give, and those that are read at checkpoints, by label."""
        metrics: Any = self.pinned.metrics
        return ({}, {}) if metrics is None else metrics.results

    def of_trials(self, design: Design, rows: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The columns and the trials' numbers, for rows that count through each run in turn."""
        run, index = np.divmod(rows, design.trials)
        numbers = (design.first_trial + index).astype(np.int32)
        return [column[self.distinct[run]] for column in self.columns], numbers


def grouped(setups: dict[int, Setup], pin: Callable[[int, Setup], Setup]) -> list[Cells]:
    """A group for each structure, in the order of their first cells, which alone are pinned."""
    groups: dict[Hashable, dict[int, Setup]] = {}
    group_of: dict[int, dict[int, Setup]] = {}
    for number, setup in setups.items():
        if id(setup) not in group_of:
            group_of[id(setup)] = groups.setdefault(build_of(setup), {})
        group_of[id(setup)][number] = setup
    return [Cells.of(group, pin) for group in groups.values()]
