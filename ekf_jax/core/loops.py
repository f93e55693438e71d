"""The types of the loops that the executor lends to a learner's shortcuts."""

from collections.abc import Callable
from typing import Any, NamedTuple

# The `checkpoint_name` of what reverse mode keeps of a block. It computes the rest again.
KEPT_OF_A_BLOCK = "kept of a block"

# `scan(step, settings, carry, rows)` is `lax.scan` of `step(settings, carry, row)`, for one trial.
Scan = Callable[..., tuple[Any, Any]]


class TangentLoop(NamedTuple):
    """The derivative of a loop, written one step at a time.

    Attributes:
        tangent: `tangent(state, row, dcarry, drow)` is the next `dcarry` and the step's output. It
            is linear in its last two arguments.
        moved: `moved(state, row, 1)` is the next state, and `moved(state, row, -1)` the one before.
            So reverse mode need not keep the states.
        first: The state before the first row, if `tangent` needs one.
        last: The state after the last row.
    """

    tangent: Callable[[Any, Any, Any, Any], tuple[Any, Any]]
    moved: Callable[[Any, Any, int], Any] = lambda state, row, sign: state
    first: Any = None
    last: Any = None


class Loops(NamedTuple):
    """Loops over one trial's rows that take the fastest path, also under `vmap` and `grad`.

    Attributes:
        scan: A `Scan`.
        linear_scan: `linear_scan(loop, rows, (dcarry, drows), outputs)` runs a `TangentLoop`, and
            gives the last `dcarry` and the steps' outputs, in the shapes of `outputs`.
    """

    scan: Scan
    linear_scan: Callable[[TangentLoop, Any, tuple[Any, Any], Any], tuple[Any, Any]]
