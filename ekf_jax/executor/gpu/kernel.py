"""The "kernel" path: all the steps from one stop to the next in one launch, a trial to a thread."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType

from ekf_jax.core.pytree import repeated
from ekf_jax.executor.gpu import back_ends, functions
from ekf_jax.executor.gpu.back_ends import THREADS, Rows
from ekf_jax.executor.gpu.scalars import TOO_LARGE
from ekf_jax.executor.gpu.thread import Thread, thread_of
from ekf_jax.executor.jaxpr.traced import Traced
from ekf_jax.executor.parallel.capability import BackEnd
from ekf_jax.executor.parallel.threads import in_fresh_thread
from ekf_jax.executor.plain import stop_by_stop
from ekf_jax.executor.task import Carry, Output, Settings, Task, each_trial
from ekf_jax.tracing import setting

# A thread has 255 registers, and spills the rest. Up to this many words, the slots of a block's
# threads fit in its core's first cache: 192 KiB on an A100, and 256 KiB on an H100.
_MAX_WORDS: dict[BackEnd, int] = {"Triton": 360, "Mosaic GPU": 480, "interpreter": 480}


def thread_for(task: Task, back_end: BackEnd) -> Thread | str:
    """The thread for an admitted task on drawn rows; or what its step does that a kernel cannot."""
    assert isinstance(task.step, Traced)
    thread = thread_of(task.step, task.drawn.step_plan.equal_at_first)
    is_too_large = isinstance(thread, Thread) and thread.words > _MAX_WORDS[back_end]
    return TOO_LARGE if is_too_large else thread


def _stored_as(dtype: np.dtype) -> np.dtype:
    return np.dtype("int32") if dtype.kind == "b" else dtype


class Tables:
    """The threads' slots in memory: for each dtype, a table with a column for each trial."""

    def __init__(self, thread: Thread | str, back_end: BackEnd) -> None:
        assert isinstance(thread, Thread), thread
        self.thread, self._back_end = thread, back_end
        stored = [*map(_stored_as, thread.dtypes)]
        self.dtypes = list(dict.fromkeys(stored))
        # For each slot, its table and its row there.
        self.places = [(self.dtypes.index(d), stored[:s].count(d)) for s, d in enumerate(stored)]

    def pack(self, leaves: Sequence[Array]) -> list[Array]:
        """Put the leaves of the settings and the carry into tables.

        Spare threads repeat the last trial.
        """
        flat = [_real_entries(a).astype(_stored_as(a.real.dtype)) for a in leaves]
        entries = np.array([self.places[slot] for slot in self.thread.slots])
        tables = []
        for index, dtype in enumerate(self.dtypes):
            columns = jnp.concatenate([a for a in flat if a.dtype == dtype], 1)
            first = np.unique(entries[entries[:, 0] == index, 1], return_index=True)[1]
            spare = (0, 0), (0, -len(columns) % THREADS)
            tables.append(jnp.pad(columns[:, first].T, spare, "edge"))
        return tables

    def unpack(self, tables: Sequence[Array], like: Sequence[Array]) -> list[Array]:
        """The last of the leaves that were packed, in the shapes of `like`."""
        leaves, end = [], len(self.thread.slots)
        for leaf in reversed(like):
            count = jax.eval_shape(_real_entries, leaf).shape[1]
            places = np.array([self.places[slot] for slot in self.thread.slots[end - count : end]])
            a = tables[places[0, 0]][places[:, 1], : len(leaf)].T
            a = lax.complex(a[:, ::2], a[:, 1::2]) if leaf.dtype.kind == "c" else a
            leaves.append(a.reshape(leaf.shape).astype(leaf.dtype))
            end -= count
        return leaves[::-1]

    def advance(self, start: Array, stop: Array, tables: Sequence[Array]) -> list[Array]:
        return back_ends.launch(self._back_end, self._body, start, stop, tables)

    def _body(self, start: Array, stop: Array, rows: Rows) -> Rows:
        thread, held = self.thread, [rows[table][row] for table, row in self.places]

        def step(t: Array, changing: dict[int, Array]) -> dict[int, Array]:
            now = [changing.get(slot, value) for slot, value in enumerate(held)]
            new = thread.step([*map(functions.convert, now, thread.dtypes)], jnp.full(THREADS, t))
            new = {slot: functions.convert(a, held[slot].dtype) for slot, a in new.items()}
            return jax.tree.map(
                functools.partial(back_ends.one_for_each_thread, self._back_end), new
            )

        last = lax.fori_loop(start, stop, step, {slot: held[slot] for slot in thread.updates})
        changed = {self.places[slot]: value for slot, value in last.items()}
        return [
            [changed.get((i, j), a) for j, a in enumerate(table)] for i, table in enumerate(rows)
        ]


def _real_entries(a: Array) -> Array:
    """Flatten a leaf to a row of real numbers for each trial."""
    a = jnp.stack([a.real, a.imag], -1) if a.dtype.kind == "c" else a
    return a.reshape(len(a), a.size // len(a))


def check_lowering(task: Task, back_end: BackEnd) -> None:
    """Raise if Pallas refuses the kernel. In the caller's program there would be no way back."""
    tables, x64 = Tables(thread_for(task, back_end), back_end), setting("enable_x64")
    device = jax.sharding.get_abstract_mesh().abstract_device
    mesh = AbstractMesh((1,), ("device",), (AxisType.Auto,), abstract_device=device)

    def lower() -> None:
        counts, t = np.bincount([table for table, _ in tables.places]), np.int32(0)
        shapes = [*map(jax.ShapeDtypeStruct, [(n, THREADS) for n in counts], tables.dtypes)]
        with jax.enable_x64(x64), jax.sharding.use_abstract_mesh(mesh):
            jax.jit(tables.advance).trace(t, t, shapes).lower(lowering_platforms=("cuda",))

    in_fresh_thread(lower)


def take_steps(task: Task[Settings, Carry, Output], back_end: BackEnd) -> tuple[Carry, Output]:
    tables = Tables(thread_for(task, back_end), back_end)
    carry, structure = jax.tree.flatten(task.carry)
    settings = [
        a if varies else repeated(a, task.trials)
        for a, varies in zip(jax.tree.leaves(task.settings), task.varying, strict=True)
    ]

    def unpacked(packed: Sequence[Array]) -> Carry:
        return jax.tree.unflatten(structure, tables.unpack(packed, carry))

    def snapshot(packed: Sequence[Array], stop: Array) -> Output:
        def of_trial(settings: Settings, carry: Carry) -> Output:
            return task.drawn.snapshot(settings, carry, stop)

        return each_trial(of_trial, task.settings, task.varying, unpacked(packed))

    def stops_first(outputs: Any) -> Any:
        return jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), outputs)

    first = tables.pack([*settings, *carry]), stops_first(task.blank_outputs())
    packed, outputs = stop_by_stop(task.drawn, tables.advance, snapshot, *first)
    return unpacked(packed), stops_first(outputs)
