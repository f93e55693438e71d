"""One kernel body, launched through any of Pallas' back ends."""

import importlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.executor.jaxpr.rewrite import bind
from ekf_jax.executor.parallel.capability import BackEnd

# The threads of a block: the four warps that Mosaic GPU runs as one.
THREADS = 128

# Each table's rows, of which one block sees a vector with an entry for each of its threads.
Rows = list[list[Array]]
Body = Callable[[Array, Array, Rows], Rows]  # Its first arguments are two step numbers.

_MODULES = {"Mosaic GPU": ".mosaic_gpu", "Triton": ".triton", "interpreter": ""}


def _pallas(back_end: BackEnd = "interpreter") -> Any:
    return importlib.import_module(f"jax.experimental.pallas{_MODULES[back_end]}")


def is_there(back_end: BackEnd) -> bool:
    """Whether this JAX has the back end. Triton is gone since 0.12.2."""
    try:
        _pallas(back_end)
    except ImportError:
        return False
    return True


def launch(
    back_end: BackEnd, body: Body, start: Array, stop: Array, tables: Sequence[Array]
) -> list[Array]:
    """The tables after `body` has been applied to each block of their columns."""
    pallas, pallas_gpu = _pallas(), _pallas(back_end)
    load, store = (_load_mosaic, _store_mosaic) if back_end == "Mosaic GPU" else (_load, _store)

    def take_steps(bounds: Any, *references: Any) -> None:
        block = lax.axis_index("block") if back_end == "Mosaic GPU" else pallas.program_id(0)
        columns = pallas.ds(block * THREADS, THREADS)
        rows = [load(table, columns) for table in references[: len(tables)]]
        rows = body(bounds[0], bounds[1], rows)
        for table, new in zip(references[len(tables) :], rows, strict=True):
            store(table, columns, new)

    results = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in tables]
    grid = (tables[0].shape[1] // THREADS,)
    if back_end == "Mosaic GPU":
        options = pallas_gpu.CompilerParams(lowering_semantics=pallas_gpu.LoweringSemantics.Lane)
        call = pallas_gpu.kernel(
            take_steps, out_type=results, grid=grid, grid_names=("block",), compiler_params=options
        )
    elif back_end == "Triton":
        options = pallas_gpu.CompilerParams(num_warps=THREADS // 32, num_stages=1)
        call = pallas.pallas_call(take_steps, results, grid=grid, compiler_params=options)
    else:
        call = pallas.pallas_call(take_steps, results, grid=grid, interpret=True)
    arguments = jnp.stack([start, stop]), *tables
    if back_end == "Triton" and not _triton_lists_the_card():
        return _as_on_an_a100(call, arguments)
    return list(call(*arguments))


def _triton_lists_the_card() -> bool:
    """Since JAX 0.11, Pallas looks a card up by its name, in a list that lacks the RTX 3090."""
    try:
        getattr(_pallas("Triton"), "get_gpu_info", lambda: None)()
    except ValueError:
        return False
    return True


def _as_on_an_a100(call: Callable[..., Any], arguments: Sequence[Array]) -> list[Array]:
    """Make a call of Pallas whose abstract mesh names an A100, for when it is lowered.

    What Pallas makes for that suits every card of capability 8, and XLA compiles it for the real
    one. The body is traced under the true mesh, which the types of its arguments name.
    """
    (eqn,) = jax.make_jaxpr(call)(*arguments).eqns
    listed = jax.sharding.AbstractDevice("NVIDIA A100", None, "gpu")
    mesh = jax.sharding.get_abstract_mesh().update(abstract_device=listed)
    with jax.sharding.use_abstract_mesh(mesh):
        return bind(eqn, *arguments)


def one_for_each_thread(back_end: BackEnd, values: Array) -> Array:
    """Give each thread its own copy of the values.

    Mosaic GPU stores a value that all threads share in a way that a loop cannot carry.
    """
    if back_end != "Mosaic GPU":
        return values
    return _pallas(back_end).layout_cast(values, _mosaic_layout())


def _mosaic_layout() -> Any:
    return _pallas("Mosaic GPU").Layout.WG_STRIDED((THREADS,), 1)


def _load_mosaic(table: Any, columns: Any) -> list[Array]:
    mosaic = _pallas("Mosaic GPU")
    # JAX 0.10 needs an index as a second argument, 0.11 warns of one, and 0.12 takes none.
    index = inspect.signature(mosaic.load).parameters.get("idx")
    whole = [()] if index is not None and index.default is index.empty else []
    parts = (table.at[row, columns] for row in range(table.shape[0]))
    return [mosaic.load(part, *whole, layout=_mosaic_layout(), optimized=False) for part in parts]


def _store_mosaic(table: Any, columns: Any, rows: list[Array]) -> None:
    for index, row in enumerate(rows):
        table[index, columns] = row


def _load(table: Any, columns: Any) -> list[Array]:
    """Load a table's rows through a queue, so that the program has a single load for them.

    For each load and store, the Triton of JAX 0.10 takes a time that is quadratic in the program.
    """
    count = table.shape[0]
    empty = [jnp.zeros(THREADS, table.dtype)] * count
    return _repeat(count, lambda index, queue: [*queue[1:], table[index, columns]], empty)


def _store(table: Any, columns: Any, rows: list[Array]) -> None:
    def store_first(index: Array, queue: list[Array]) -> list[Array]:
        table[index, columns] = queue[0]
        return [*queue[1:], queue[-1]]

    _repeat(len(rows), store_first, rows)


def _repeat(
    count: int, turn: Callable[[Array, list[Array]], list[Array]], queue: list[Array]
) -> list[Array]:
    return lax.fori_loop(np.int32(0), np.int32(count), turn, queue)
