"""What a driver asks of the executor: a step for one trial, the trials, and their rows."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.pytree import node, static
from ekf_jax.executor.isolation import isolated
from ekf_jax.executor.step_plan import StepPlan
from ekf_jax.inputs.rows import Rows

Settings = TypeVar("Settings")
Carry = TypeVar("Carry")
Output = TypeVar("Output")
T = TypeVar("T")

# A flag for each leaf of the settings: whether it has an axis of trials, as in a sweep.
Varying = tuple[bool, ...]


@node
class Stored:
    """Rows of shape (trials, steps, ...). The task gives what each step outputs.

    With an `offset`, the task's trials are those from there on, so that threads share one array.
    If only the first `used` rows count, the rest have no label. They may or may not be taken, and
    their outputs mean nothing.
    """

    rows: Any
    offset: Array | None = None
    used: Array | None = None

    per_trial: ClassVar[bool] = True

    @property
    def example(self) -> Rows:
        return example(self.rows, 2)

    @property
    def steps(self) -> int:
        return jax.tree.leaves(self.rows)[0].shape[1]

    @property
    def first(self) -> Array:
        return jnp.int32(0) if self.offset is None else self.offset


@node
class Drawn:
    """Rows that the step draws itself: it is given only their number.

    The steps run from stops[0] to stops[count]. The task gives the `snapshot` at each stop after
    the first, in shape (trials, len(stops) - 1, ...). Stops beyond `count` are padding.
    """

    stops: Array
    count: Array
    snapshot: Callable[[Any, Any, Array], Any] = static()  # (settings, carry, stop) -> arrays
    step_plan: StepPlan = static()

    per_trial: ClassVar[bool] = False

    @property
    def example(self) -> Array:
        return example(self.stops)


class Shortcuts(NamedTuple):
    """Other ways than step by step in which a task's rows can be taken, for one trial.

    `loops` below is a `core.loops.Loops`, which the executor supplies.

    Attributes:
        dim: The number of features.
        updates_per_row: The rank-one updates of a dim-by-dim matrix that each row makes.
        block_step: For stored rows, `block_step(loops, settings, carry, rows)` is the next carry
            and the rows' outputs. For drawn rows, `block_step(loops, stored, length, settings,
            carry, first, count)` is the carry after `count` steps, at most `length`, from the step
            `first` on. There `stored(a)` is `a`, computed once for all its uses.
        closed_form: Like `block_step` for stored rows, but for all of them, and with a derivative
            in closed form. If it is given, the short loop inside a block has such a derivative too.
        pair_saving: For a task that `keeps_rows`, about how many seconds blocks save for each pair
            of a step and a past row.
        outputs: The rows of θ, each of which an update also changes.
        is_loop_free: Whether a block has no loop over its rows.
    """

    dim: int
    updates_per_row: int
    block_step: Callable[..., Any]
    closed_form: Callable[..., Any] | None = None
    pair_saving: float = 0
    outputs: int = 1
    is_loop_free: bool = False


class Lookups(NamedTuple):
    """The facts about a step that looks its row's entries up in a table, as `lookups.py` does.

    Attributes:
        share: The share of the table's lines that a step reads.
        narrower: Equal steps for the rows whose `X.length` is at most some width, by rising width.
    """

    share: float
    narrower: tuple[tuple[int, Callable[..., Any]], ...] = ()


@node
class Task(Generic[Settings, Carry, Output]):
    """A loop to run: apply `step(settings, carry, row)` to each row in turn, for each trial.

    Attributes:
        carry: Each trial's first carry, along a first axis.
        keeps_rows: Whether the carry holds a buffer of past rows, of which a step reads a part.
        isolates: Whether a derivative may yet be taken, in which each trial is to be `isolated`.
    """

    settings: Settings
    carry: Carry
    rows: Stored | Drawn
    step: Callable[[Settings, Carry, Any], tuple[Carry, Output]] = static()
    trials: int = static()
    varying: Varying = static()
    keeps_rows: bool = static()
    shortcuts: Shortcuts | None = static(default=None)
    lookups: Lookups | None = static(default=None)
    isolates: bool = static(default=False)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def stored(self) -> Stored:
        assert isinstance(self.rows, Stored)
        return self.rows

    @property
    def drawn(self) -> Drawn:
        assert isinstance(self.rows, Drawn)
        return self.rows

    def shard_rows(self) -> Rows:
        return window(self.stored.rows, self.stored.offset, self.trials)

    def for_each_trial(
        self, stored: Callable[..., T], drawn: Callable[..., T], *, at_a_time: int | None = None
    ) -> T:
        """Map one trial's loop over the trials: all at once, or a divisor of them at a time.

        It is `stored(settings, carry, rows)` or `drawn(settings, carry, blank outputs)`, as the
        task's rows are.
        """
        each: Callable[..., T] = each_trial
        if at_a_time not in (None, self.trials):
            each = functools.partial(_in_turn, at_a_time)
        if self.rows.per_trial:
            stored = isolated(stored, only_if=self.isolates, is_last=False)
            return each(stored, self.settings, self.varying, self.carry, self.shard_rows())
        return each(drawn, self.settings, self.varying, self.carry, self.blank_outputs())

    def examples(self) -> tuple[Settings, Carry, Rows | Array]:
        """The shapes of the step's arguments."""
        settings = example(map_varying(example, self.settings, self.varying), 0)
        return settings, example(self.carry), self.rows.example

    def results_of(self, function: Callable[..., Any]) -> Any:
        """The shapes that the step or the snapshot gives. One that is traced already knows them."""
        if hasattr(function, "results"):
            return function.results
        # A new function, or JAX would answer from a trace of users' code as it once was.
        return jax.eval_shape(functools.partial(function), *self.examples())

    def blank_outputs(self) -> Output:
        """Zeros in the shapes of what the task gives beside its last carry."""
        if self.rows.per_trial:
            shapes = self.results_of(self.step)[1]
            return zeros(shapes, self.trials, self.stored.steps)
        shapes = self.results_of(self.drawn.snapshot)
        return zeros(shapes, self.trials, len(self.drawn.stops) - 1)


def example(tree: T, axes: int = 1) -> T:
    """The shapes of a tree without its first axes."""
    # Inside `shard_map`, an array's type names the mesh. Without it, JAX would add a `reshard`.
    mesh = jax.sharding.get_abstract_mesh()
    sharding = None if mesh.empty else jax.NamedSharding(mesh, jax.P())

    def shape(a: Array) -> jax.ShapeDtypeStruct:
        weak = getattr(a, "weak_type", False)
        return jax.ShapeDtypeStruct(a.shape[axes:], a.dtype, sharding=sharding, weak_type=weak)

    return jax.tree.map(shape, tree)


def zeros(shapes: T, *leading: int) -> T:
    return jax.tree.map(lambda a: jnp.zeros((*leading, *a.shape), a.dtype), shapes)


def window(tree: T, offset: Array | None, trials: int) -> T:
    """Slice `trials` trials from `offset` on; or keep them all if there is no offset."""
    if offset is None:
        return tree
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, offset, trials), tree)


def put(whole: Array, part: Array, *corner: Array) -> Array:
    """Write `part` into `whole`, at a corner that is 0 along the axes that are left out."""
    zero = [jnp.int32(0)] * (part.ndim - len(corner))
    return lax.dynamic_update_slice(whole, part, (*corner, *zero))


def map_varying(function: Callable[[Array], Array], settings: T, varying: Varying) -> T:
    """Apply a function to the leaves that have an axis of trials."""
    leaves, structure = jax.tree.flatten(settings)
    mapped = [function(a) if flag else a for a, flag in zip(leaves, varying, strict=True)]
    return jax.tree.unflatten(structure, mapped)


def each_trial(
    function: Callable[..., T], settings: object, varying: Varying, *batched: object, axis: int = 0
) -> T:
    """Map `function(settings, *batched)` over the trials with `vmap`.

    A single trial is not mapped: its branches then stay branches, and its products are faster.
    """
    if jax.tree.leaves(batched)[0].shape[axis] == 1:

        def only(a: Array) -> Array:
            return jnp.squeeze(a, axis)

        result = function(map_varying(only, settings, varying), *jax.tree.map(only, batched))
        return jax.tree.map(lambda a: jnp.expand_dims(a, axis), result)
    leaves, structure = jax.tree.flatten(settings)

    def one(leaves: list[Array], rest: tuple[object, ...]) -> T:
        return function(jax.tree.unflatten(structure, leaves), *rest)

    axes = [axis if flag else None for flag in varying]
    return jax.vmap(one, (axes, axis), axis)(leaves, batched)


def _in_turn(
    count: int, function: Callable[..., T], settings: object, varying: Varying, *batched: object
) -> T:
    """Map a function over the trials as `each_trial` does, but `count` at a time."""

    def one(trial: tuple[list[Array], tuple[object, ...]]) -> T:
        columns = iter(trial[0])
        return function(map_varying(lambda _: next(columns), settings, varying), *trial[1])

    trials = [*itertools.compress(jax.tree.leaves(settings), varying)], batched
    return lax.map(one, trials, batch_size=count if count > 1 else None)
