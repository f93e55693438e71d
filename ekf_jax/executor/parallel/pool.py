"""Spreads the trials of a study over cores and devices, in waves."""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, TypeVar

from ekf_jax import tracing
from ekf_jax.core import checks, limits
from ekf_jax.core.pytree import nbytes, size
from ekf_jax.executor.parallel import hardware
from ekf_jax.executor.parallel.sharding import Split
from ekf_jax.executor.parallel.threads import in_threads
from ekf_jax.executor.path import ChosenPath, Path, record
from ekf_jax.executor.program import Destination, Program
from ekf_jax.executor.step_plan import MIN_LANE_TRIALS

T = TypeVar("T")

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
# Up to this many steps, a program that fits the trials exactly saves less than it takes to compile.
# So a CPU's waves come in a few standard sizes: this many tiles, of the widest kind.
_SHORT_STUDY, _STANDARD_TILES, _WIDEST_TILE = 50_000, (1, 4, 32), 64
# Fewer on a core then go one to a wave.
_FEW_TRIALS = 6
# Starting a wave, and a step of a tile, take as long as this many multiplications.
_WAVE_OVERHEAD, _STEP_OVERHEAD = 1e7, 2000


class Outline(Protocol):
    """The shapes of one trial's carry, and the path that a core's trials would take."""

    @property
    def trial(self) -> object: ...

    @property
    def path(self) -> Path: ...


AnyOutline = TypeVar("AnyOutline", bound=Outline)


def _standing_for(trials: int) -> int:
    """The number of trials by which a core's standard waves get their path.

    A tile that is mostly empty may lose.
    """
    if trials < _FEW_TRIALS:
        return 1
    return MIN_LANE_TRIALS if trials <= _WIDEST_TILE // 4 else _WIDEST_TILE


def _standard_batch(trials: int, most: int) -> int:
    """The standard batch size that stands for a tile on the plain path.

    Rounding up may take four times the trials.
    """
    wanted = min(trials, most // 4)
    return next((batch for batch in (1, 4, 16) if batch >= wanted), _WIDEST_TILE)


def _standard_wave(tiles: int, most: int, tile_work: int) -> int:
    """The tiles in a wave with which one worker finishes its own soonest. The last is padded."""
    allowed = (count for count in _STANDARD_TILES if count <= most)
    return min(allowed, key=lambda count: -(-tiles // count) * (count * tile_work + _WAVE_OVERHEAD))


@dataclasses.dataclass
class WorkerPool:
    """A pool of this host's threads and devices, which takes trials in waves of bounded memory.

    A wave is `shard_size` trials on each of `devices` devices, and `threads` waves run at a time.
    """

    destination: Destination
    devices: int
    shard_size: int
    threads: int
    choices: tuple[ChosenPath, ...] = ()
    _have_returned: dict[object, bool] = dataclasses.field(default_factory=dict)

    @property
    def is_compiling(self) -> bool:
        """Whether a first call of this pool is under way, and waits for the compiler."""
        return not all(self._have_returned.copy().values()) and tracing.is_compiling()

    @property
    def can_compile_ahead(self) -> bool:
        """Whether a call on blank NumPy arrays compiles the program that real calls then use.

        On a GPU the first call also checks a kernel, so it must be a real one.
        """
        return self.destination.platform == "cpu" and self.destination.split is None

    @property
    def width(self) -> int:
        return self.shard_size * self.devices

    def adopt(self, width: int, trial_bytes: int) -> bool:
        """Take waves of this width if that is possible, to go on with some that have begun."""
        fits = width <= self.width or self.threads * width * trial_bytes <= BYTES_IN_FLIGHT
        if fits and width % self.devices == 0:
            self.shard_size = width // self.devices
        return self.width == width

    def first_steps(self, carried: int) -> int:
        """The steps of a first call, for trials that carry this many numbers.

        It is short, since nothing can interrupt it. On a GPU a kernel is also checked by it,
        before rounding errors have had the time to grow.
        """
        few = 256 if self.destination.platform == "cpu" else 4
        return max(min(few, int(_FIRST_CALL_WORK / (self.shard_size * carried))), 1)

    @classmethod
    def plan(
        cls,
        survey: Callable[[Destination, int], AnyOutline],
        trials: int,
        steps: int,
        *,
        fast: bool,
        most_threads: int | None = None,
        scratch: int = 0,
        one_by_one: bool = False,
    ) -> tuple["WorkerPool", AnyOutline]:
        """Size a pool for a host's trials.

        It also returns the `survey(destination, trials on a core)` that it went by.

        Args:
            most_threads: The user's limit on a CPU, where each device takes one.
            scratch: The bytes that a trial needs beside its carry.
            one_by_one: Whether one trial is work enough for a core's wave, whatever its steps.
        """
        devices, cores = hardware.local_devices(), limits.cores_for(most_threads)
        destination = Destination.of(devices[0].platform, None, fast=fast)
        on_cpu = destination.platform == "cpu"
        devices = devices[:most_threads] if on_cpu else devices
        on_a_core, is_standard = -(-trials // cores), on_cpu and steps <= _SHORT_STUDY
        is_few = on_a_core < _FEW_TRIALS
        found = survey(destination, _standing_for(on_a_core) if is_standard else on_a_core)
        carry, chosen, each = found.trial, found.path, nbytes(found.trial) + scratch
        width = chosen.width
        if is_standard and chosen.name == "lanes" and width > 1:
            width = _WIDEST_TILE
        if is_standard and chosen.name == "plain":
            width = _standard_batch(on_a_core, BYTES_IN_FLIGHT // (cores * each))
        tiles, tile_bytes = -(-trials // width), _COPIES * width * each
        memory = min(map(hardware.memory_of, devices))
        checks.fits_in_memory("one trial", tile_bytes, "use fewer steps or features", memory)
        # No more workers than there are tiles of trials, or than there is memory for. A CPU's
        # devices share theirs.
        room = min(tiles, int(memory // tile_bytes) * (1 if on_cpu else len(devices)))
        devices = devices[:room]
        allowed = min(room, most_threads if on_cpu and most_threads else room) // len(devices)
        threads = min(-(-cores // len(devices)), allowed) if on_cpu else 1
        workers = threads * len(devices)
        if on_cpu:
            worthwhile = max(int(_WAVE_WORK / (steps * size(carry))), 64 * (chosen.name == "plain"))
            most = 1 if one_by_one else min(BYTES_IN_FLIGHT // (workers * each), worthwhile)
        else:
            most = int(memory * _WAVE_SHARE / each)
        most_tiles = max(most // width, 1)
        if is_standard:
            work = steps * (width * size(carry) + _STEP_OVERHEAD)
            shard_size = width * _standard_wave(
                -(-tiles // workers), 1 if is_few else most_tiles, work
            )
        else:
            rounds = -(-tiles // (workers * most_tiles))
            shard_size = width * -(-tiles // (workers * rounds))
        if len(devices) > 1:
            destination = destination._replace(split=Split.among(devices))
        # One spare thread keeps the cores busy while another is in Python.
        return cls(destination, len(devices), shard_size, min(threads + 1, allowed)), found

    def call(
        self,
        function: Callable[..., T],
        static: tuple[Hashable, ...],
        shared: object,
        batched: object,
    ) -> T:
        """Run `function(shard, *static, shared, batched)` for one wave."""
        self._have_returned.setdefault(function, False)
        result, choices = Program(function, static, self.destination)(shared, batched)
        self._have_returned[function] = True
        self.choices = choices.made or self.choices
        return result

    def run(
        self,
        function: Callable[[T, threading.Event], None],
        waves: Sequence[T],
        tick: Callable[[], None],
    ) -> None:
        """Run `function(wave, stop)` for each wave, as `in_threads` describes."""
        in_threads(function, waves, self.threads, tick)
        record(self.choices)
