"""A traced step as a flat list of operations on numbered values."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from ekf_jax.core.branching import EARLY_BRANCH
from ekf_jax.executor.jaxpr.operations import CALLS, is_two_way
from ekf_jax.executor.jaxpr.rewrite import aval
from ekf_jax.executor.jaxpr.traced import replay


class Operation(NamedTuple):
    eqn: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.eqn.primitive.name


class Graph:
    """A step's operations in order.

    Calls are opened, and an operation that is repeated on the same values is listed once.

    Attributes:
        types: The shape and dtype of each value.
        constants: The values that the step closes over.
        skipped: With `skip_early`, early branches are taken to be false. These are their flags,
            which also end the outputs.
    """

    def __init__(self, closed: core.ClosedJaxpr, *, skip_early: bool = False) -> None:
        self.skipped: list[int] = []
        self._skip_early = skip_early
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        self.inputs = self._new(closed.jaxpr.invars)
        self.outputs = (*self._open(closed, self.inputs), *self.skipped)
        self.operations = self.leading_to(self.outputs)

    def leading_to(self, values: Iterable[int]) -> list[Operation]:
        """The operations on which these values depend, in order."""
        needed, found = set(values), []
        for operation in reversed(self.operations):
            if needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                found.append(operation)
        return found[::-1]

    def size(self, values: Iterable[int]) -> int:
        return sum(self.types[value].size for value in values)

    def _new(self, variables: Iterable[Any]) -> tuple[int, ...]:
        first = len(self.types)
        self.types += map(aval, variables)
        return tuple(range(first, len(self.types)))

    def _constant(self, variable: Any, value: Any) -> int:
        is_literal = isinstance(variable, core.Literal)
        key = (aval(variable), np.asarray(value).tobytes()) if is_literal else id(value)
        if key not in self._seen:
            self._seen[key] = self._new([variable])
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _open(self, closed: core.ClosedJaxpr, arguments: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(replay(closed, arguments, self._constant, self._add))

    def _add(self, eqn: core.JaxprEqn, values: list[int]) -> tuple[int, ...]:
        inputs = tuple(values)
        if eqn.primitive.name in CALLS:
            return self._open(eqn.params[CALLS[eqn.primitive.name]], inputs)
        if self._skip_early and is_two_way(eqn) and EARLY_BRANCH in str(eqn.source_info.name_stack):
            self.skipped.append(inputs[0])
            return self._open(eqn.params["branches"][0], inputs[1:])
        key = eqn.primitive, inputs, *eqn.params.items()
        if key not in self._seen:
            self._seen[key] = self._new(eqn.outvars)
            self.operations.append(Operation(eqn, inputs, self._seen[key]))
        return self._seen[key]
