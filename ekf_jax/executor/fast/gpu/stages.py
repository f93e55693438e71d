"""Several steps of one trial, with only what must be sequential left in a loop.

Whatever does not depend on the carry, such as drawing a row, is computed for all the steps at
once. So is whatever the carry does not depend on, such as a row's loss. The parts of the carry that
are cheap to update, such as a sum of losses, are written out step by step for XLA to fuse.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ekf_jax.executor.fast import unrolled
from ekf_jax.executor.fast.admission import ELEMENTWISE, SUMS
from ekf_jax.executor.fast.fusion import terms
from ekf_jax.executor.fast.gpu.branches import only_where_taken
from ekf_jax.executor.fast.gpu.graph import Graph, Operation
from ekf_jax.executor.rewrite import aval, bind, rewrite
from ekf_jax.numerics.pytree import nbytes

# A part of the carry is cheap to update if that takes at most this many elementwise operations.
_CHEAP = 12
# A value of more numbers than this is used up inside the loop, and not kept for later.
_KEPT = 16
# A loop is unrolled up to this many operations. More would take too long to compile.
_UNROLLED = 600
# Nor is it unrolled around control flow, or writes to a buffer, which XLA would then copy.
_NEVER_UNROLLED = frozenset(
    {"cond", "dynamic_update_slice", "scan", "scatter", "scatter-add", "while"}
)
# The most terms of a short sum.
_SHORT = 12

# Arrays by the numbers of their values in the graph.
Values = dict[int, Any]


class _Stage(NamedTuple):
    """`at_once` for all the steps, and then `in_turn` for each, which updates the `carried`."""

    at_once: list[Operation]
    in_turn: list[Operation]
    carried: list[int]
    is_cheap: bool

    @property
    def made(self) -> set[int]:
        """The values that the loop has at each step, without being given them."""
        return {*self.carried, *(v for operation in self.in_turn for v in operation.outputs)}

    @property
    def unroll(self) -> int | bool:
        """How many steps share a turn of the loop, and so the launches that count and store."""
        if self.is_cheap:
            return True
        if any(own.name in _NEVER_UNROLLED for own in self.in_turn):
            return 1
        return next((n for n in (16, 8, 4, 2) if n * len(self.in_turn) <= _UNROLLED), 1)


class Stages:
    """The step's inputs are its settings, its carry and a row, with these numbers of leaves."""

    def __init__(self, graph: Graph, settings: int, carry: int) -> None:
        self._graph, self._carry = graph, graph.inputs[settings : settings + carry]
        self._outputs, self._row = graph.outputs[carry:], graph.inputs[settings + carry :]
        pairs = zip(self._carry, graph.outputs, strict=False)
        self._next = {old: new for old, new in pairs if old != new}
        # For each value, the changing leaves of the carry on which it depends within a step.
        self._reads = {value: frozenset({value}) for value in self._next}
        self._changing = {*self._next, *self._row}
        for operation in graph.operations:
            self._reads |= dict.fromkeys(operation.outputs, self._read_by(operation.inputs))
            if self._changing.intersection(operation.inputs):
                self._changing.update(operation.outputs)
        self._stages = self._plan()

    @property
    def bytes_per_step(self) -> int:
        """About how much memory each further step takes."""
        stored = {v for i, own in enumerate(self._stages) for v in self._given(own) + self._kept(i)}
        stored.update(self._row, self._outputs)
        return 2 * nbytes([self._graph.types[v] for v in stored])

    def _read_by(self, values: Sequence[int]) -> frozenset[int]:
        return frozenset().union(*(self._reads.get(value, ()) for value in values))

    def _updating(self, leaves: frozenset[int]) -> list[Operation]:
        """The operations between these leaves and their next values."""
        needed = self._graph.leading_to(self._next[leaf] for leaf in leaves)
        return [operation for operation in needed if self._read_by(operation.inputs) & leaves]

    def _groups(self) -> list[tuple[frozenset[int], bool]]:
        """The changing leaves in groups, in the order of their updates, and which are cheap."""
        reach = {leaf: self._read_by([leaf, new]) for leaf, new in self._next.items()}
        for middle in reach:
            reach |= {leaf: own | reach[middle] for leaf, own in reach.items() if middle in own}
        # Leaves that depend on each other have the same reach, and those before them a smaller one.
        cycles = [
            frozenset(leaf for leaf in reach if reach[leaf] == own)
            for own in sorted(dict.fromkeys(reach.values()), key=len)
        ]
        costly = frozenset().union(*(c for c in cycles if not _is_cheap(self._updating(c))))
        before = [c for c in cycles if not reach[min(c)] & costly]
        looped = frozenset().union(*(reach[leaf] for leaf in costly)).difference(*before)
        after = [c for c in cycles if c not in before and not c & looped]
        groups = [*((c, True) for c in before), (looped, False), *((c, True) for c in after)]
        return [group for group in groups if group[0]]

    def _plan(self) -> list[_Stage]:
        graph, stages = self._graph, []
        waiting, solved = list(graph.operations), frozenset[int]()
        for leaves, cheap in self._groups():
            solved |= leaves
            targets = [self._next[leaf] for leaf in leaves]
            ready = [own for own in waiting if self._read_by(own.inputs) <= solved]
            for own in [] if cheap else ready:
                if any(self._read_by([v]) & leaves and graph.size([v]) > _KEPT for v in own.inputs):
                    targets += own.outputs
            needed = {own.outputs for own in graph.leading_to(targets)}
            ready = [own for own in ready if own.outputs in needed]
            waiting = [own for own in waiting if own.outputs not in needed]
            at_once = [own for own in ready if not self._read_by(own.inputs) & leaves]
            in_turn = [own for own in ready if self._read_by(own.inputs) & leaves]
            stages.append(_Stage(at_once, self._with_expansions(in_turn), sorted(leaves), cheap))
        return [*stages, _Stage(waiting, [], [], True)]

    def _with_expansions(self, in_turn: list[Operation]) -> list[Operation]:
        """A broadcast or an outer product is cheaper to repeat in the loop than to store."""
        own, needed = {op.outputs for op in in_turn}, {v for op in in_turn for v in op.inputs}
        for operation in reversed(self._graph.operations):
            expands = self._graph.size(operation.outputs) > self._graph.size(operation.inputs)
            if expands and needed.intersection(operation.outputs):
                own.add(operation.outputs)
                needed.update(operation.inputs)
        return [operation for operation in self._graph.operations if operation.outputs in own]

    def _given(self, stage: _Stage) -> list[int]:
        """What a stage's loop needs at each step, from the stages before it."""
        used = {v for operation in stage.in_turn for v in operation.inputs}
        used.update(self._next[leaf] for leaf in stage.carried)
        return sorted((used - stage.made) & self._changing)

    def _kept(self, index: int) -> list[int]:
        """What a stage's loop has at each step, and a later stage needs."""
        stage, later = self._stages[index], self._stages[index + 1 :]
        needed = {v for own in later for op in (*own.at_once, *own.in_turn) for v in op.inputs}
        needed.update(self._outputs, (self._next[v] for own in later for v in own.carried))
        return sorted(
            v for v in stage.made & needed if self._read_by([v]).intersection(stage.carried)
        )

    def __call__(self, arguments: Sequence[Array], active: Array) -> list[Array]:
        """The last carry's leaves, and the outputs'. The row's leaves have a first axis of steps.

        Only the first `active` steps change the carry.
        """
        steps = len(arguments[-1])
        known = self._graph.constants | dict(zip(self._graph.inputs, arguments, strict=True))
        last = {leaf: known[leaf] for leaf in self._carry}
        for index, stage in enumerate(self._stages):
            for operation in stage.at_once:
                function = functools.partial(bind, operation.eqn)
                axes = tuple(0 if v in self._changing else None for v in operation.inputs)
                function = jax.vmap(function, axes) if 0 in axes else function
                results = function(*(known[v] for v in operation.inputs))
                known.update(zip(operation.outputs, results, strict=True))
            if stage.carried:
                carry, kept = self._loop(stage, self._kept(index), known, steps, active)
                last, known = last | carry, known | kept

        def for_each_step(value: int) -> Array:
            shape = (steps, *self._graph.types[value].shape)
            return jnp.broadcast_to(
                jnp.asarray(known[value], self._graph.types[value].dtype), shape
            )

        return [*last.values(), *map(for_each_step, self._outputs)]

    def _loop(
        self, stage: _Stage, kept: list[int], known: Values, steps: int, active: Array
    ) -> tuple[Values, Values]:
        """The stage's last carry, and what is kept of each step."""
        numbers = np.arange(steps, dtype=np.int32)
        flags = numbers < active

        def step(carry: Values, row: tuple[Values, Array, Array]) -> tuple[Values, Any]:
            given, number, flag = row
            # These say the same. Each takes fewer launches in its kind of loop.
            is_active = number < active if stage.is_cheap else flag
            values = self._take_step(stage, known | carry | given, is_active)
            new = {leaf: values[self._next[leaf]] for leaf in carry}
            masked = {op.inputs[0] for op in stage.in_turn if self._writes_into_carry(op)}
            new |= {v: jnp.where(is_active, new[v], carry[v]) for v in sorted(new.keys() - masked)}
            return new, _joined({v: values[v] for v in kept})

        first, given = ({v: known[v] for v in own} for own in (stage.carried, self._given(stage)))
        last, joined = lax.scan(step, first, (given, numbers, flags), unroll=stage.unroll)
        return last, _parted(joined, {v: self._graph.types[v] for v in kept})

    def _take_step(self, stage: _Stage, values: Values, is_active: Array) -> Values:
        is_large = 2 * len(stage.in_turn) > _UNROLLED
        for operation in stage.in_turn:
            inputs = [values[v] for v in operation.inputs]
            if self._writes_into_carry(operation):
                # To choose between two whole buffers afterwards would copy one at each step.
                there = lax.dynamic_slice(inputs[0], inputs[2:], jnp.shape(inputs[1]))
                inputs[1] = jnp.where(is_active, inputs[1], there)
            eqn = rewrite(_short_sum, operation.eqn) if is_large else operation.eqn
            values.update(zip(operation.outputs, only_where_taken(eqn)(*inputs), strict=True))
        return values

    def _writes_into_carry(self, operation: Operation) -> bool:
        is_update = operation.name == "dynamic_update_slice"
        return is_update and self._next.get(operation.inputs[0]) == operation.outputs[0]


def _is_cheap(operations: list[Operation]) -> bool:
    return len(operations) <= _CHEAP and all(own.name in ELEMENTWISE for own in operations)


def _short_sum(eqn: core.JaxprEqn) -> Callable[..., Array] | None:
    """A rule that writes it out. XLA then fuses a large step better, and compiles it sooner."""
    name, params = eqn.primitive.name, eqn.params
    if name not in SUMS or not 0 < terms(eqn) <= _SHORT:
        return None
    if name != "dot_general":
        return functools.partial(unrolled.reduce, name, tuple(params["axes"]))
    dot = functools.partial(unrolled.dot, params["dimension_numbers"], aval(eqn.outvars[0]).dtype)
    return lambda a, b: dot(a[..., None], b[..., None])[..., 0]


def _joined(values: Values) -> dict[Any, Array]:
    """As one vector where possible, which one launch can store."""
    dtypes = {a.dtype for a in values.values()} - {np.dtype(bool)}
    if len(dtypes) != 1 or not jnp.issubdtype(dtype := dtypes.pop(), jnp.floating):
        return values
    return {"all": jnp.concatenate([a.ravel().astype(dtype) for a in values.values()])}


def _parted(joined: dict[Any, Array], types: Values) -> Values:
    """The reverse, with a first axis of steps."""
    if "all" not in joined:
        return joined
    parts = lax.split(joined["all"], [a.size for a in types.values()], 1)
    pairs = zip(types.items(), parts, strict=True)
    return {v: part.reshape(len(part), *a.shape).astype(a.dtype) for (v, a), part in pairs}
