"""Spreads trials over cores and devices: all at once for a run, and in waves for a study."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from ekf_jax.executor import hardware
from ekf_jax.executor.path import Choice, Path, record
from ekf_jax.executor.program import Choices, Destination, Program
from ekf_jax.executor.sharding import Split, find_split
from ekf_jax.numerics import checks, limits
from ekf_jax.numerics.pytree import nbytes, size

T = TypeVar("T")

# Below this many multiplications, starting threads costs more than they save.
THREADED_WORK = 2e7
# However small the carry, a step takes as long as this many.
_STEP_WORK = 200
# The carries of all the waves in flight on a host's cores stay below this.
BYTES_IN_FLIGHT = 2**27
# A wave on a core gets about this many multiplications, so that starting it costs little.
_WAVE_WORK = 3e8
# A carry exists twice during a call, and once more in float64 for the fit in hindsight.
_COPIES = 4
# The carries of a wave take up to this share of a GPU's memory. Two waves may be in flight, and
# the fit in hindsight needs about twice as many copies there, since it takes all trials at once.
_WAVE_SHARE = 1 / (6 * _COPIES)
# The most multiplications in a wave's first call, before there is a timing to go by.
_FIRST_CALL_WORK = 4e8


def over_trials(
    function: Callable[..., T],
    static: tuple[Hashable, ...],
    shared: object,
    own: object,
    *,
    X: Array | None,
    carried: int = 0,
    fast: bool = False,
) -> T:
    """`function(share, *static, shared, own)`, wherever the caller and its arrays are.

    Args:
        X: The rows of `own`, whose devices the work follows. If they have no axis of trials,
            neither have `own` and the result, and the work is not divided.
        carried: The numbers in a trial's carry. With it, enough work is divided among threads,
            and the function must pick its trials by `Share.of`.
        fast: Whether fast paths may be taken.
    """
    X = X if X is not None and X.ndim == 3 else None
    if (split := find_split(X, (shared, own))) is not None:
        shared, own = split.place(shared, own)
    platform = None if hardware.is_transformed() else hardware.platform_of((shared, own))
    program = Program(function, static, Destination.of(platform, split, fast=fast))
    trials, steps = (1, 0) if X is None else X.shape[:2]
    is_divisible = fast and platform == "cpu" and split is None and min(trials, limits.cores()) > 1
    if is_divisible and trials * steps * (carried + _STEP_WORK) >= THREADED_WORK:
        result, choices = _on_cores(program, shared, own, trials)
    else:
        result, choices = program(shared, own)
    record(choices.made)
    return result


def _on_cores(program: Program, shared: object, own: object, trials: int) -> tuple[Any, Choices]:
    """Equal shares, so that one program serves all. The last may overlap its neighbour."""
    count = -(-trials // limits.cores())
    program, (shared, own) = (
        dataclasses.replace(program, count=count),
        jax.device_put((shared, own)),
    )
    offsets = [np.int32(min(first, trials - count)) for first in range(0, trials, count)]
    parts = hardware.in_threads(lambda at, _: program(shared, own, at), offsets, len(offsets))
    return _join([result for result, _ in parts], -trials % count), parts[0][1]


@jax.jit(static_argnums=1)
def _join(parts: list[T], overlap: int) -> T:
    return jax.tree.map(lambda *a: jnp.concatenate([*a[:-1], a[-1][overlap:]]), *parts)


class Survey(Protocol):
    """The shapes of one trial's carry, and the path that a core's trials would take."""

    @property
    def trial(self) -> object: ...

    @property
    def path(self) -> Path: ...


Surveyed = TypeVar("Surveyed", bound=Survey)


@dataclasses.dataclass
class Team:
    """This host's devices and threads, working through trials in waves of bounded memory.

    A wave is `share` trials on each of `devices` devices, and `threads` waves run at a time.
    """

    destination: Destination
    devices: int
    share: int
    threads: int
    choices: tuple[Choice, ...] = ()
    # For each function that has been called, whether a call has returned.
    _is_compiled: dict[Hashable, bool] = dataclasses.field(default_factory=dict)
    _compiler: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    @property
    def is_compiling(self) -> bool:
        """A call returns once its work is launched, so a long first one is a compilation."""
        return not all(self._is_compiled.copy().values())

    @property
    def width(self) -> int:
        return self.share * self.devices

    def first_steps(self, carried: int) -> int:
        """The steps of a first call, for trials that carry this many numbers.

        It is short, since nothing can interrupt it. On a GPU a kernel is also checked by it,
        before rounding errors have had the time to grow.
        """
        few = 256 if self.destination.platform == "cpu" else 4
        return max(min(few, int(_FIRST_CALL_WORK / (self.share * carried))), 1)

    @classmethod
    def plan(
        cls,
        survey: Callable[[Destination, int], Surveyed],
        trials: int,
        steps: int,
        *,
        fast: bool,
        scratch: int = 0,
        one_by_one: bool = False,
    ) -> tuple["Team", Surveyed]:
        """The team for a host's trials, and its `survey(destination, trials on a core)`.

        Args:
            scratch: The bytes that a trial needs beside its carry.
            one_by_one: Whether one trial is work enough for a core's wave, whatever its steps.
        """
        devices, cores = hardware.local_devices(), limits.cores()
        destination = Destination.of(devices[0].platform, None, fast=fast)
        on_cpu = destination.platform == "cpu"
        found = survey(destination, -(-trials // cores))
        carry, chosen = found.trial, found.path
        each, tiles = nbytes(carry) + scratch, -(-trials // chosen.width)
        tile_bytes = _COPIES * chosen.width * each
        memory = min(map(hardware.memory_of, devices))
        checks.fits_in_memory("one trial", tile_bytes, "use fewer steps or features", memory)
        # No more workers than there are tiles of trials, or than there is memory for. A CPU's
        # devices share theirs.
        room = min(tiles, int(memory // tile_bytes) * (1 if on_cpu else len(devices)))
        devices = devices[:room]
        threads = min(-(-cores // len(devices)), room // len(devices)) if on_cpu else 1
        workers = threads * len(devices)
        if on_cpu:
            worthwhile = max(int(_WAVE_WORK / (steps * size(carry))), 64 * (chosen.name == "plain"))
            most = 1 if one_by_one else min(BYTES_IN_FLIGHT // (workers * each), worthwhile)
        else:
            most = int(memory * _WAVE_SHARE / each)
        rounds = -(-tiles // (workers * max(most // chosen.width, 1)))
        share = chosen.width * -(-tiles // (workers * rounds))
        if len(devices) > 1:
            split = Split(Mesh(np.array(devices), ("trials",)), PartitionSpec("trials"))
            destination = destination._replace(split=split)
        # One spare thread keeps the cores busy while another is in Python.
        spare = int(room >= workers + len(devices))
        return cls(destination, len(devices), share, threads + spare), found

    def call(
        self, function: Callable[..., T], static: tuple[Hashable, ...], shared: object, own: object
    ) -> T:
        """`function(share, *static, shared, own)`, for one wave."""
        program = Program(function, static, self.destination)
        # The other threads wait for the first call, or each would compile the program again.
        is_compiled = self._is_compiled.setdefault(function, False)
        with contextlib.nullcontext() if is_compiled else self._compiler:
            result, choices = program(shared, own)
            self._is_compiled[function] = True
        self.choices = choices.made or self.choices
        return result

    def run(
        self,
        function: Callable[[T, threading.Event], None],
        waves: Sequence[T],
        tick: Callable[[], None],
    ) -> None:
        """`function(wave, stop)` for each wave, as `hardware.in_threads` describes."""
        hardware.in_threads(function, waves, self.threads, tick)
        record(self.choices)
