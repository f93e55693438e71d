"""A traced function as a program on single numbers, each of which can live in a register.

An array becomes a NumPy array of node numbers, so moving its entries about costs nothing. Equal
expressions get the same node, which is how the two triangles of a covariance come to be one.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ekf_jax.executor.gpu import functions, moves, simpler
from ekf_jax.executor.jaxpr.operations import CALLS, name_of
from ekf_jax.executor.jaxpr.rewrite import aval, shapes
from ekf_jax.executor.jaxpr.traced import replay

# Compiling takes longer than in proportion, and a larger step keeps a GPU busy without a kernel.
_MAX_NODES = 8000
TOO_LARGE = "is too large for one thread"

_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "max", "min", "eq", "ne"})
# What NumPy computes exactly as a GPU does. Masks and indices then become constants.
_EXACT: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"max": np.maximum, "min": np.minimum},
    "convert_element_type": lambda value: value,
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"} | {
    f"reduce_{name}": name for name in ("max", "min", "and", "or")
}


class NotCoveredError(Exception):
    """The function does something that a kernel cannot. The message completes "the step ..."."""


def check_size(count: int) -> None:
    if count > _MAX_NODES:
        raise NotCoveredError(TOO_LARGE)


class Node(NamedTuple):
    """An operation on single numbers.

    A "constant" has its bytes as a `label`, and an "input" its number.

    A "pair" is a complex number or a random key. It only ever gets taken apart again.
    """

    name: str
    dtype: Any
    inputs: tuple[int, ...] = ()
    label: bytes | int | None = None

    @property
    def constant(self) -> Any:
        assert isinstance(self.label, bytes)
        return np.frombuffer(self.label, self.dtype)[0]


class Scalars:
    """A program on single numbers: a list of nodes, each after its inputs."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}

    def input(self, dtype: Any, label: int) -> int:
        return self._number(Node("input", dtype, (), label))

    def pairs(self, parts: np.ndarray) -> np.ndarray:
        """Make "pair" nodes of their two parts, which lie on a last axis."""
        return _each(
            lambda *halves: self._number(Node("pair", None, halves)), *np.moveaxis(parts, -1, 0)
        )

    def parts(self, pairs: np.ndarray) -> np.ndarray:
        nodes = [self.nodes[number] for number in pairs.flat]
        if any(node.name != "pair" for node in nodes):
            raise NotCoveredError("computes with complex numbers or random keys")
        return np.array([node.inputs for node in nodes], int).reshape(*pairs.shape, 2)

    def leading_to(self, outputs: Iterable[int]) -> list[int]:
        """The nodes on which these outputs depend, in order."""
        needed = set(outputs)
        for number in reversed(range(len(self.nodes))):
            if number in needed:
                needed.update(self.nodes[number].inputs)
        return sorted(needed)

    def call(self, closed: core.ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        def constant(variable: Any, array: Any) -> np.ndarray:
            return self._constants(array, aval(variable).dtype)

        def apply(eqn: core.JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray]:
            return [*map(np.asarray, self.apply(eqn, arrays))]

        return replay(closed, [*map(np.asarray, arguments)], constant, apply)

    def apply(self, eqn: core.JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray]:
        name, params = name_of(eqn), eqn.params
        check_size(sum(aval(variable).size for variable in eqn.outvars))
        if name in CALLS:
            return self.call(params[CALLS[name]], arrays)
        if name == "cond":
            results = [self.call(branch, arrays[1:]) for branch in params["branches"]]
            return [self._choose(arrays[0], cases) for cases in zip(*results, strict=True)]
        if name == "scan":
            return self._scan(eqn, arrays)
        if (function := simpler.written_out(eqn)) is not None:
            return self.call(jax.make_jaxpr(function)(*shapes(eqn)), arrays)
        if (moved := moves.move(eqn, arrays, self._values)) is not None:
            return moved
        return [self._compute(name, eqn, arrays)]

    def _compute(self, name: str, eqn: core.JaxprEqn, arrays: list[np.ndarray]) -> np.ndarray:
        params, result = eqn.params, aval(eqn.outvars[0])
        dtype = result.dtype
        match name:
            case "iota":
                return self._constants(np.indices(result.shape)[params["dimension"]], dtype)
            case "complex":
                return self.pairs(np.stack(np.broadcast_arrays(*arrays), -1))
            case "real" | "imag":
                return self.parts(arrays[0])[..., int(name == "imag")]
            case "random_wrap":
                return self.pairs(arrays[0])
            case "random_unwrap":
                return self.parts(arrays[0])
            case "select_n":
                return self._choose(arrays[0], arrays[1:])
            case "integer_pow":
                return self._power(dtype, arrays[0], params["y"])
            case "dot_general":
                return self._dot(dtype, params["dimension_numbers"], *arrays).reshape(result.shape)
            case _ if name in _REDUCTIONS:
                terms = _grouped(arrays[0], params["axes"], ())
                return self._fold(_REDUCTIONS[name], dtype, terms).reshape(result.shape)
            case _ if name == "add_any" or name in functions.FUNCTIONS:
                return self._map(name.removesuffix("_any"), dtype, *arrays)
        raise NotCoveredError(f"uses {name}")

    def _number(self, node: Node) -> int:
        if node not in self._numbers:
            check_size(len(self.nodes))
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def _constants(self, values: Any, dtype: Any) -> np.ndarray:
        if not isinstance(dtype, np.dtype):
            raise NotCoveredError("closes over a random key")
        check_size(np.size(values))
        with np.errstate(all="ignore"):
            values = np.asarray(values).astype(dtype)
        numbers = [self._number(Node("constant", dtype, (), a.tobytes())) for a in values.flat]
        return np.array(numbers, int).reshape(values.shape)

    def _values(self, array: np.ndarray) -> np.ndarray:
        nodes = [self.nodes[number] for number in array.flat]
        if any(node.name != "constant" for node in nodes):
            raise NotCoveredError("computes an index")
        return np.array([node.constant for node in nodes]).reshape(array.shape)

    def _node(self, name: str, dtype: Any, *inputs: int) -> int:
        nodes = [self.nodes[number] for number in inputs]
        constants = [node.constant if node.name == "constant" else None for node in nodes]
        if name == "convert_element_type" and nodes[0].dtype == dtype:
            return inputs[0]
        if name in _EXACT and None not in constants:
            with np.errstate(all="ignore"):
                return int(self._constants(_EXACT[name](*constants), dtype))
        if name == "select_n" and (constants[0] is not None or inputs[1] == inputs[2]):
            return inputs[1 + bool(constants[0])]
        if name == "mul" and 1 in constants:
            return inputs[1 - constants.index(1)]
        if name in _COMMUTATIVE:
            inputs = tuple(sorted(inputs))
        return self._number(Node(name, dtype, inputs))

    def _map(self, name: str, dtype: Any, *arrays: np.ndarray) -> np.ndarray:
        return _each(functools.partial(self._node, name, dtype), *arrays)

    def _fold(self, name: str, dtype: Any, terms: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        if not len(terms):
            raise NotCoveredError("reduces an empty array")
        return functools.reduce(functools.partial(self._map, name, dtype), terms)

    def _power(self, dtype: Any, base: np.ndarray, exponent: int) -> np.ndarray:
        one = np.broadcast_to(self._constants(1, dtype), base.shape)
        power = self._fold("mul", dtype, [one, *[base] * abs(exponent)])
        return power if exponent >= 0 else self._map("div", dtype, one, power)

    def _dot(self, dtype: Any, dimensions: Any, *sides: np.ndarray) -> np.ndarray:
        cast = [self._map("convert_element_type", dtype, side) for side in sides]
        left, right = map(_grouped, cast, *dimensions)
        return self._fold("add", dtype, self._map("mul", dtype, left[..., None], right[:, :, None]))

    def _choose(self, index: np.ndarray, cases: Sequence[np.ndarray]) -> np.ndarray:
        """Entry by entry, the case that a flag or a whole number names."""

        def choose(index: int, *cases: int) -> int:
            chosen, kind = cases[0], self.nodes[index].dtype
            for place, case in enumerate(cases[1:], 1):
                named = index
                if kind.kind != "b":
                    named = self._node(
                        "eq", np.dtype(bool), index, int(self._constants(place, kind))
                    )
                chosen = self._node("select_n", self.nodes[case].dtype, named, chosen, case)
            return chosen

        return _each(choose, index, *cases)

    def _scan(self, eqn: core.JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """Unroll a `scan` in full."""
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        check_size(length)
        # Only what is scanned over, or stacked, has an axis more than the body sees.
        rows = sum(a.ndim > b.ndim for a, b in zip(arrays, body.in_avals, strict=True))
        carried = sum(
            aval(a).ndim == b.ndim for a, b in zip(eqn.outvars, body.out_avals, strict=True)
        )
        first = len(arrays) - rows
        fixed, carry = arrays[: first - carried], arrays[first - carried : first]
        stacks = [np.zeros(aval(variable).shape, int) for variable in eqn.outvars[carried:]]
        for i in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            results = self.call(body, [*fixed, *carry, *(a[i] for a in arrays[first:])])
            carry = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[i] = result
        return [*carry, *stacks]


def _each(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    results = map(function, *(a.ravel().tolist() for a in spread))
    return np.fromiter(results, int).reshape(spread[0].shape)


def _grouped(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
    """Reshape an array to three axes: the summed ones, those of the batch, and the rest."""
    rest = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (summed, batch, rest)]
    return array.transpose((*summed, *batch, *rest)).reshape(sizes)
