"""What one thread of a kernel holds, and how a step changes it."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.extend import core

from ekf_jax.core.pytree import is_key
from ekf_jax.executor.gpu import functions
from ekf_jax.executor.gpu.scalars import NotCoveredError, Scalars, check_size
from ekf_jax.executor.jaxpr.rewrite import aval, shapes
from ekf_jax.executor.jaxpr.traced import Traced

_STEP_NUMBER = -1


class Use(NamedTuple):
    """A function of `functions.py`, with the dtypes that it is given and gives."""

    name: str
    operands: tuple[np.dtype, ...]
    result: np.dtype


@dataclasses.dataclass(frozen=True)
class Thread:
    """One trial as a thread holds it.

    The entries of the settings and of the carry, leaf after leaf, lie in numbered slots.

    Entries that are always equal share a slot. A complex number has two entries.

    Attributes:
        slots: For each entry, its slot.
        dtypes: For each slot, its dtype.
        updates: For each slot that a step changes, the node of its next value.
    """

    program: Scalars
    slots: list[int]
    dtypes: list[np.dtype]
    updates: dict[int, int]

    @functools.cached_property
    def nodes(self) -> list[int]:
        return self.program.leading_to(self.updates.values())

    @functools.cached_property
    def uses(self) -> tuple[Use, ...]:
        """The functions that the step uses, each once, in a fixed order."""
        nodes = self.program.nodes
        found = {
            Use(node.name, tuple(nodes[number].dtype for number in node.inputs), node.dtype)
            for node in (nodes[number] for number in self.nodes)
            if node.inputs
        }
        return tuple(sorted(found, key=str))

    @property
    def words(self) -> int:
        """The registers that would hold the slots."""
        return sum(-(-dtype.itemsize // 4) for dtype in self.dtypes)

    def step(self, held: Sequence[Array], t: Array) -> dict[int, Array]:
        """Take a step, and give the slots that change.

        Each value is a vector, with an entry for each thread.
        """
        values: dict[int, Array] = {}
        for number in self.nodes:
            node = self.program.nodes[number]
            inputs = [values[operand] for operand in node.inputs]
            if node.name == "input":
                assert isinstance(node.label, int)
                values[number] = t if node.label == _STEP_NUMBER else held[node.label]
            elif node.name == "constant":
                values[number] = functions.constant(node.constant, t.shape)
            elif node.name in functions.CASTS:
                values[number] = functions.CASTS[node.name](*inputs, node.dtype)
            else:
                values[number] = functions.FUNCTIONS[node.name](*inputs)
        return {slot: values[number] for slot, number in self.updates.items()}


def _labels(keys: Iterable[Hashable]) -> list[int]:
    """Number the keys in the order of their first appearance, with one number for equal keys."""
    seen: dict[Hashable, int] = {}
    return [seen.setdefault(key, len(seen)) for key in keys]


def _entry_dtypes(leaves: Sequence[Any]) -> list[np.dtype]:
    check_size(sum(leaf.size for leaf in leaves))
    flat = [np.zeros(leaf.size, leaf.dtype) for leaf in leaves]
    return [entry.dtype for leaf in flat for entry in leaf.view(leaf.real.dtype)]


def _as_inputs(program: Scalars, leaves: Sequence[Any], labels: Iterable[int]) -> list[np.ndarray]:
    arrays, labels = [], iter(labels)
    for leaf in leaves:
        dtypes = _entry_dtypes([leaf])
        numbers = np.array([program.input(dtype, next(labels)) for dtype in dtypes], int)
        entries = program.pairs(numbers.reshape(-1, 2)) if leaf.dtype.kind == "c" else numbers
        arrays.append(entries.reshape(leaf.shape))
    return arrays


def _entries(program: Scalars, leaves: Sequence[Any], arrays: Sequence[np.ndarray]) -> list[int]:
    pairs = zip(leaves, arrays, strict=True)
    flat = [program.parts(a) if leaf.dtype.kind == "c" else a for leaf, a in pairs]
    return [int(number) for a in flat for number in a.flat]


class _AnyFunction(Scalars):
    """Takes the results of what it does not know as new inputs, each different from all others."""

    def apply(self, eqn: core.JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray]:
        # Random numbers take many operations, and are never equal.
        if not any(map(is_key, shapes(eqn))):
            with contextlib.suppress(NotCoveredError):
                return super().apply(eqn, arrays)
        return [self.unknown(aval(variable)) for variable in eqn.outvars]

    def parts(self, pairs: np.ndarray) -> np.ndarray:
        return self.unknown(np.zeros((*pairs.shape, 2)))

    def unknown(self, like: Any) -> np.ndarray:
        numbers = [self.input(like.dtype, len(self.nodes)) for _ in range(like.size)]
        return np.array(numbers, int).reshape(like.shape)


def equal_entries(start: Traced) -> tuple[int, ...] | None:
    """A label for each entry of the result: the same for those that are equal for any arguments."""
    program, closed = _AnyFunction(), start.closed
    if any(map(is_key, closed.out_avals)):
        return None
    try:
        results = program.call(closed, [*map(program.unknown, closed.in_avals)])
        return tuple(_labels(_entries(program, closed.out_avals, results)))
    except NotCoveredError:
        return None


@functools.lru_cache(maxsize=8)
def thread_of(step: Traced, equal_at_first: tuple[int, ...] | None) -> Thread | str:
    """The thread for a step on drawn rows; or what the step does that a kernel cannot."""
    try:
        thread = _with_shared_slots(step.closed, equal_at_first)
    except NotCoveredError as reason:
        return str(reason)
    for name, operands, result in thread.uses:
        if not functions.covers(name, [*operands, result]):
            return f"uses {name} on {operands[0] or 'complex numbers or keys'}"
    if not all(functions.covers("input", [dtype]) for dtype in thread.dtypes):
        return "holds whole numbers of fewer than 32 bits"
    return thread


def _with_shared_slots(closed: core.ClosedJaxpr, equal_at_first: tuple[int, ...] | None) -> Thread:
    """Build the thread.

    Entries that start equal share a slot, until a step is seen to set them apart.
    """
    *leaves, counter = closed.in_avals
    dtypes = _entry_dtypes(leaves)
    carried = len(_entry_dtypes(closed.out_avals))
    settings = range(len(dtypes) - carried)
    slots = _labels([*(("setting", i) for i in settings), *(equal_at_first or range(carried))])
    while True:
        program = Scalars()
        t = np.array(program.input(counter.dtype, _STEP_NUMBER))
        results = program.call(closed, [*_as_inputs(program, leaves, slots), t])
        before = [*map(program.input, dtypes, slots)]
        after = [*before[: len(settings)], *_entries(program, closed.out_avals, results)]
        if (finer := _labels(zip(slots, after, strict=True))) == slots:
            break
        slots = finer
    updates = {slot: new for slot, old, new in zip(slots, before, after, strict=True) if new != old}
    return Thread(program, slots, [*dict(zip(slots, dtypes, strict=True)).values()], updates)
