"""Counts what a compiled program launches, from the text of its optimised HLO."""

import re
from collections.abc import Callable
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")
# These only name memory, or end what another operation began.
_FREE = re.compile(r"bitcast|constant|get-tuple-element|parameter|tuple|.*-done")


class Count(NamedTuple):
    """A wait is the host asking the device which way a branch or a loop goes."""

    launches: int
    waits: int
    loops_of_unknown_length: int


class Program:
    def __init__(self, hlo: str) -> None:
        found = _COMPUTATION.findall(hlo)
        self._lines = {name: body.splitlines() for _, name, body in found}
        (self._entry,) = (name for is_entry, name, _ in found if is_entry)

    def count(self, pick: Callable[..., Count] = min, computation: str | None = None) -> Count:
        """The counts of one call of the program."""
        parts = [self._count_line(line, pick) for line in self._lines[computation or self._entry]]
        return Count(*map(sum, zip(*parts, strict=True)))

    def turn_of_unknown_loop(self) -> Count:
        """A turn of the largest loop of unknown length: in the plain path, that is a step."""
        lines = (line for group in self._lines.values() for line in group)
        loops = (line for line in lines if " while(" in line and "known_trip_count" not in line)
        return max(self._count_line(line, min) for line in loops)

    def _count_line(self, line: str, pick: Callable[..., Count]) -> Count:
        def called(attributes: str) -> list[Count]:
            lists = re.findall(rf"\b(?:{attributes})=(\{{[^}}]*\}}|[%\w.-]+)", line)
            return [self.count(pick, name) for name in re.findall(r"[\w.-]+", " ".join(lists))]

        operation = found[1] if (found := _OPERATION.search(line)) else "parameter"
        if operation == "conditional":
            branch = pick(called("branch_computations|true_computation|false_computation"))
            return branch._replace(waits=branch.waits + 1)
        if operation == "call":
            return called("to_apply")[0]
        if operation != "while":
            return Count(int(not _FREE.fullmatch(operation)), 0, 0)
        (body,), (condition,) = called("body"), called("condition")
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            turns = int(known[1])
            return Count(turns * body.launches, turns * body.waits, body.loops_of_unknown_length)
        return Count(body.launches + condition.launches, body.waits + 1, body[2] + 1)
