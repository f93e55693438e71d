"""How a study's trials are cut into waves, and the compiled programs that a wave runs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.core import checks
from ekf_jax.core.arithmetic import full_precision
from ekf_jax.core.pytree import cast, nbytes, node, size, static
from ekf_jax.drivers import trial
from ekf_jax.drivers.trial import Setup, Trial
from ekf_jax.learners.protocol import histories
from ekf_jax.xla import layout
from ekf_jax.xla.layout import Layout

# The states of all the waves in flight on a host, or on one accelerator, stay below this.
_BYTES_IN_FLIGHT = 2**27
# A wave on a core gets about this many multiplications, so that starting it costs little.
_WAVE_WORK = 3e8


class Cells(NamedTuple):
    """The setups of a sweep's cells: the leaves that all share, and those that vary."""

    shared: Setup  # The first cell's.
    varying: tuple[bool, ...]
    columns: list[Any]  # Each varying leaf, with a first axis of cells.

    @classmethod
    def of(cls, setups: list[Setup]) -> "Cells":
        leaves = list(zip(*map(jax.tree.leaves, setups), strict=True))
        varying = tuple(
            not all(a is same[0] or np.array_equal(a, same[0]) for a in same) for same in leaves
        )
        columns = [np.stack(same) for same, flag in zip(leaves, varying, strict=True) if flag]
        return cls(setups[0], varying, columns)


def _joined(varying: tuple[bool, ...], shared: Setup, columns: list[Array], dtype: Any) -> Setup:
    """The setup with a trial axis on its varying leaves."""
    own = iter(columns)
    return cast(layout.map_varying(lambda _: next(own), shared, varying), dtype)


@full_precision
def begin(varying: tuple[bool, ...], horizon: int, dtype: Any, shared: Any, split: Any) -> Trial:
    (setup, root), (columns, indices) = shared, split
    start = functools.partial(trial.start, horizon=horizon, dtype=dtype)
    return layout.vmap_trials(
        lambda s, i: start(s, root, i), _joined(varying, setup, columns, dtype), varying, indices
    )


@full_precision
def advance(
    varying: tuple[bool, ...], chosen: Layout, shared: Any, split: Any
) -> tuple[Trial, Any]:
    (setup, stops, count), (columns, trials) = shared, split
    setup = _joined(varying, setup, columns, trials.dtype)
    return layout.loop(chosen, trial.step, trial.snapshot, setup, varying, trials, stops, count)


@full_precision
def conclude(varying: tuple[bool, ...], shared: Any, split: Any) -> dict[str, Array]:
    (setup, checkpoints), (columns, history) = shared, split

    def one(own: Any) -> dict[str, Array]:
        return trial.best_losses(_joined(varying, setup, own[0], float), own[1], checkpoints)

    return lax.map(one, (columns, history))


@node
class Survey:
    """The shapes of one trial and of its snapshot, and the layout for a core."""

    trial: Trial
    snapshot: dict[str, Array]
    layout: Layout = static()


@jax.jit(static_argnums=(1, 2, 3))
def _survey(setup: Setup, horizon: int, dtype: Any, trials: int) -> Survey:
    setup, t = cast(setup, dtype), jnp.int32(0)
    first = trial.start(setup, jnp.zeros(2, jnp.uint32), t, horizon, dtype)
    chosen = layout.cpu_layout(trial.step, setup, first, t, trials, history=bool(histories(first)))
    return Survey(first, trial.snapshot(setup, first, t), chosen)


def survey(setup: Setup, horizon: int, dtype: Any, trials: int) -> Survey:
    """Traces once for each structure, and computes nothing."""
    return _survey.eval_shape(setup, horizon, dtype, min(trials, 1024))


@dataclasses.dataclass(frozen=True)
class Plan:
    """A wave is `share` trials on each device, and `threads` waves run at a time."""

    layout: Layout
    share: int
    threads: int


def make_plan(
    shapes: Survey, trials: int, steps: int, devices: tuple[Any, ...], cores: int, *, fast: bool
) -> Plan:
    """For one host's `trials`."""
    on_cpu = devices[0].platform == "cpu"
    threads = -(-cores // len(devices)) if on_cpu else 1
    workers, each = threads * len(devices), nbytes(shapes.trial)
    # A state exists twice during a call, and once more in float64 for the fit in hindsight.
    checks.fits_in_memory(
        "one trial on each core", 4 * workers * each, "use fewer steps or features"
    )
    chosen = shapes.layout if on_cpu and fast else layout.PLAIN
    most = _BYTES_IN_FLIGHT // (workers * each) if on_cpu else 8 * _BYTES_IN_FLIGHT // each
    if on_cpu:
        most = min(
            most, max(int(_WAVE_WORK / (steps * size(shapes.trial))), 64 * (chosen == layout.PLAIN))
        )
    tiles = -(-trials // chosen.width)
    rounds = -(-tiles // (workers * max(most // chosen.width, 1)))
    return Plan(chosen, chosen.width * -(-tiles // (workers * rounds)), threads)
