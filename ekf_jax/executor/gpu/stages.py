"""Divides a step into stages, so that only what must be sequential is left in a loop.

Whatever does not depend on the carry, such as drawing a row, can be computed for many steps at
once. So can whatever the carry does not depend on, such as a row's loss. A part of the carry that
is cheap to update, such as a sum of losses, gets a stage of its own.
"""

from collections.abc import Iterable
from typing import NamedTuple

from ekf_jax.core.pytree import nbytes
from ekf_jax.executor.gpu.graph import Graph, Operation
from ekf_jax.executor.jaxpr.operations import ELEMENTWISE

# A part of the carry is cheap to update if that takes at most this many elementwise operations.
_CHEAP = 12
# A value of more numbers than this is used up inside the loop, and not kept for later.
_KEPT = 16


class Stage(NamedTuple):
    """A part of a step.

    The operations `at_once` run for all the steps together. Then those `in_turn` run for each step,
    and update the leaves that are `carried`.
    """

    at_once: list[Operation]
    in_turn: list[Operation]
    carried: list[int]
    is_cheap: bool

    @property
    def made(self) -> set[int]:
        """The values that the loop has at each step, without being given them."""
        return {*self.carried, *(v for operation in self.in_turn for v in operation.outputs)}


class Plan:
    """The stages of a step.

    Its inputs are the settings, the carry and a row, of which the first two have so many leaves.

    Attributes:
        next: For each leaf of the carry that a step changes, its next value.
        changing: The values that may differ from step to step.
    """

    def __init__(self, graph: Graph, settings: int, carry: int) -> None:
        self.graph, self.carry = graph, graph.inputs[settings : settings + carry]
        self.row, self.outputs = graph.inputs[settings + carry :], graph.outputs[carry:]
        pairs = zip(self.carry, graph.outputs[:carry], strict=True)
        self.next = {old: new for old, new in pairs if old != new}
        self.changing = {*self.next, *self.row}
        # For each value, the changing leaves of the carry on which it depends within a step.
        self._reads = {value: frozenset({value}) for value in self.next}
        for operation in graph.operations:
            self._reads |= dict.fromkeys(operation.outputs, self._read_by(operation.inputs))
            if self.changing.intersection(operation.inputs):
                self.changing.update(operation.outputs)
        self.stages = self._divide()

    def given(self, stage: Stage) -> list[int]:
        """What a stage's loop needs at each step, from outside it."""
        used = {v for operation in stage.in_turn for v in operation.inputs}
        used.update(self.next[leaf] for leaf in stage.carried)
        return sorted((used - stage.made) & self.changing)

    def kept(self, stage: Stage) -> list[int]:
        """What a stage's loop has at each step, and a later stage needs."""
        later = self.stages[[other is stage for other in self.stages].index(True) + 1 :]
        needed = {
            v for other in later for op in (*other.at_once, *other.in_turn) for v in op.inputs
        }
        needed.update(self.outputs, (self.next[v] for other in later for v in other.carried))
        return sorted(v for v in stage.made & needed if self._read_by([v]) & {*stage.carried})

    @property
    def bytes_per_step(self) -> int:
        """About how much memory each further step takes."""
        stored = {v for stage in self.stages for v in self.given(stage) + self.kept(stage)}
        return 2 * nbytes([self.graph.types[v] for v in stored.union(self.row, self.outputs)])

    def _read_by(self, values: Iterable[int]) -> frozenset[int]:
        return frozenset().union(*(self._reads.get(value, ()) for value in values))

    def _is_cheap(self, leaves: frozenset[int]) -> bool:
        needed = self.graph.leading_to(self.next[leaf] for leaf in leaves)
        between = [op for op in needed if self._read_by(op.inputs) & leaves]
        return len(between) <= _CHEAP and all(op.name in ELEMENTWISE for op in between)

    def _groups(self) -> list[tuple[frozenset[int], bool]]:
        """The changing leaves in groups, in the order of their updates, and which are cheap."""
        # For each leaf, all those on which it comes to depend over many steps.
        reach = {leaf: self._read_by([leaf, new]) for leaf, new in self.next.items()}
        for middle in reach:
            reach |= {
                leaf: reached | reach[middle]
                for leaf, reached in reach.items()
                if middle in reached
            }
        # Leaves that depend on each other have the same reach, and those before them a smaller one.
        cycles = [
            frozenset(leaf for leaf in reach if reach[leaf] == reached)
            for reached in sorted(dict.fromkeys(reach.values()), key=len)
        ]
        costly = frozenset().union(*(c for c in cycles if not self._is_cheap(c)))
        before = [c for c in cycles if not reach[min(c)] & costly]
        looped = frozenset().union(*(reach[leaf] for leaf in costly)).difference(*before)
        after = [c for c in cycles if c not in before and not c & looped]
        groups = [*((c, True) for c in before), (looped, False), *((c, True) for c in after)]
        return [group for group in groups if group[0]]

    def _divide(self) -> list[Stage]:
        graph, stages = self.graph, []
        waiting, solved = list(graph.operations), frozenset[int]()
        for leaves, cheap in self._groups():
            solved |= leaves
            targets = [self.next[leaf] for leaf in leaves]
            ready = [op for op in waiting if self._read_by(op.inputs) <= solved]
            for op in [] if cheap else ready:
                if any(self._read_by([v]) & leaves and graph.size([v]) > _KEPT for v in op.inputs):
                    targets += op.outputs
            needed = {op.outputs for op in graph.leading_to(targets)}
            ready = [op for op in ready if op.outputs in needed]
            waiting = [op for op in waiting if op.outputs not in needed]
            at_once = [op for op in ready if not self._read_by(op.inputs) & leaves]
            in_turn = [op for op in ready if self._read_by(op.inputs) & leaves]
            stages.append(Stage(at_once, self._with_expansions(in_turn), sorted(leaves), cheap))
        return [*stages, Stage(waiting, [], [], True)]

    def _with_expansions(self, in_turn: list[Operation]) -> list[Operation]:
        """A broadcast or an outer product is cheaper to repeat in the loop than to store."""
        included, needed = {op.outputs for op in in_turn}, {v for op in in_turn for v in op.inputs}
        for operation in reversed(self.graph.operations):
            expands = self.graph.size(operation.outputs) > self.graph.size(operation.inputs)
            if expands and needed.intersection(operation.outputs):
                included.add(operation.outputs)
                needed.update(operation.inputs)
        return [operation for operation in self.graph.operations if operation.outputs in included]
