"""A run on sparse rows in which each costs by its non-zeros.

All that the learner holds for a feature is one line of a table. A step looks up its row's lines,
takes the step of `fit.py` on just those, and writes them back. A feature's drift waits until it is
next looked up, or until the rows end.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax import executor
from ekf_jax.core.pytree import cast, repeated
from ekf_jax.drivers.run.fit import Fit, Run, finish, step
from ekf_jax.inputs import narrow
from ekf_jax.inputs.clock import Gap
from ekf_jax.inputs.rows import Rows
from ekf_jax.inputs.sparse import Ragged, Sparse
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.numerics.arithmetic import Sum


def can_take(learner: Learner[State], shapes: State, run: Run, rows: Rows) -> bool:
    """Whether a step needs no more of the state than the entries of its row's features."""
    reads_more = run.is_watched or bool(rows.further_names & {"gates", "queries"})
    is_local = rows.is_sparse and learner.coefficient_arrays(shapes) is not None
    return is_local and not reads_more and bool(rows.X.size)


class _Carry(NamedTuple):
    """What the loop carries from one sparse row to the next.

    Attributes:
        table: A line for each feature, and a spare one for the entries that pad a row. If the
            learner drifts, a line ends with the time up to which it has.
        others: The state's other leaves.
        now: The time since the run began, if the learner drifts.
    """

    table: Array
    others: list[Array]
    now: Sum | None


class _Layout(NamedTuple):
    """How one trial's learner and state are laid out in a table.

    Attributes:
        tabled: For the numbers of their leaves that are in it, their shapes.
        settings: How many of the leaves are the learner's.
        is_timed: Whether the rows have times. If not, time is counted in rows that are learnt.
    """

    structure: Any
    tabled: dict[int, jax.ShapeDtypeStruct]
    settings: int
    dim: int
    is_timed: bool

    @classmethod
    def of(cls, learner: Learner[State], state: State, dim: int, *, is_timed: bool) -> "_Layout":
        tree = jax.eval_shape(lambda *both: both, learner, state)
        leaves, structure = jax.tree.flatten(tree)
        places = narrow.places(tree, tree[0].coefficient_arrays(tree[1]))
        tabled = {i: leaves[i] for i in places}
        return cls(structure, tabled, len(jax.tree.leaves(learner)), dim, is_timed)

    def heights(self, carry: _Carry) -> tuple[int, ...]:
        """How many of a line's numbers each part takes."""
        heights = [a.size // self.dim for a in self.tabled.values()]
        return (*heights, *[1] * len(jax.tree.leaves(carry.now)))

    def apart(
        self, learner: Learner, state: object, now: Sum | None, width: int
    ) -> tuple[list[Array], list[Array]]:
        """Take a state apart: the parts of `width` lines, with a column for each; and the rest."""
        leaves = jax.tree.leaves((learner, state))
        parts = [narrow.by_feature(leaves[i], width) for i in self.tabled]
        parts += [jnp.broadcast_to(a, (1, width)) for a in jax.tree.leaves(now)]
        others = [a for i, a in enumerate(leaves) if i not in self.tabled and i >= self.settings]
        return parts, others

    def together(self, learner: Learner, parts: list[Array], carry: _Carry) -> tuple[Learner, Any]:
        """The learner and the state for the features of some lines, brought up to date."""
        others, found = iter(carry.others), dict(zip(self.tabled, parts, strict=False))
        settings = jax.tree.leaves(learner)

        def leaf(i: int) -> Array:
            if i in found:
                return narrow.shaped_like(found[i], self.tabled[i])
            return settings[i] if i < self.settings else next(others)

        learner, state = self.structure.unflatten(map(leaf, range(self.structure.num_leaves)))
        if (now := carry.now) is None:
            return learner, state
        behind = (now.value - parts[-2][0]) - (now.error - parts[-1][0])  # type: ignore[operator]
        if not self.is_timed:
            return learner, learner.elapse_rows(state, behind)
        return learner, learner.elapse(state, Gap(behind, jnp.zeros_like(now.value)))


def _enter(layout: _Layout, learner: Learner[State], dtype: np.dtype, state: State) -> _Carry:
    keeps_time = learner.drifts if layout.is_timed else learner.drifts_by_rows
    now = Sum.of(jnp.zeros((), dtype)) if keeps_time else None
    parts, others = layout.apart(learner, state, now, layout.dim)
    table = executor.as_lines([jnp.pad(a, ((0, 0), (0, 1))) for a in parts], dtype)
    first = executor.as_lines([a[:, :1] for a in parts], dtype)
    return _Carry(table.at[-1:].set(first), others, now)  # The spare line must be a valid one.


def _leave(layout: _Layout, learner: Learner[State], carry: _Carry) -> State:
    parts = executor.in_parts(carry.table[:-1], layout.heights(carry))
    return layout.together(learner, parts, carry)[1]


def _step(
    layout: _Layout, width: int, settings: tuple[Learner, list[Array]], carry: _Carry, row: Rows
) -> tuple[_Carry, Array]:
    (learner, entries), x, count = settings, row.X, jnp.int32(width)
    if entries:
        count = x.length
        indices, values = (executor.entries_from(a, x.start, width) for a in entries)
        is_real = jnp.arange(width, dtype=np.int32) < count
        x = Sparse(
            jnp.where(is_real, indices, layout.dim), jnp.where(is_real, values, 0), layout.dim
        )
    parts = executor.look_up(carry.table, x.indices, count, layout.heights(carry))
    learner, state = layout.together(learner, parts, carry)
    row, now = row._replace(X=x.values), carry.now
    (state, _), ((logit, _), _) = step(Run(learner), (state, None), row)
    if now is not None and row.gaps is not None:
        now = now.add(row.gaps.time)
    elif now is not None:
        now = now.add((row.targets_and_weights(learner.family)[1] != 0).astype(logit.dtype))
    new, others = layout.apart(learner, state, now, width)
    table = executor.write_back(carry.table, x.indices, count, parts, new)
    return _Carry(table, others, now), logit


def sparse_fit(
    shard: executor.Shard, shared: tuple[Run, Array | None], data: tuple[State | None, Rows]
) -> Fit[State]:
    """Run a shard's trials on sparse rows.

    Without a state, the learner's first is written straight into the table.
    """
    used, rows = shared[1], data[1].floating()
    run, state = cast((shared[0], data[0]), rows.X.dtype)
    X, learner = rows.X, run.learner
    if isinstance(X, Ragged):
        # The last row is read as widely as any, unless its caller has left room for that.
        room = (0, X.widths[-1] if used is None else 0)
        entries, widths = [jnp.pad(a, room) for a in (X.indices, X.values)], X.widths
        stepped = rows._replace(X=X.spans)
    else:
        entries, widths = [], (X.width,)
        stepped = rows._replace(X=X.checked().merged())
    if is_alone := X.ndim == 2:
        state, stepped = jax.tree.map(lambda a: a[None], (state, stepped))
    state, labels = shard.of((state, stepped.y))
    if state is None:
        state = repeated(learner.start(X.dim, None, X.dtype), len(labels))
    one_trial = jax.tree.map(lambda a: a[0], state)
    layout = _Layout.of(learner, one_trial, X.dim, is_timed=rows.gaps is not None)
    steps = tuple((width, functools.partial(_step, layout, width)) for width in widths)
    first = jax.vmap(functools.partial(_enter, layout, learner, X.dtype))(state)
    task: executor.Task = executor.Task(
        (learner, entries),
        first,
        executor.Stored(stepped, shard.offset, used),
        steps[-1][1],
        len(first.table),
        varying=(False,) * len(jax.tree.leaves((learner, entries))),
        keeps_rows=False,
        lookups=executor.Lookups(widths[-1] / X.dim, steps[:-1]),
    )

    def end(carry: _Carry, logits: Array, trial_rows: Rows) -> Fit[State]:
        return finish(
            run, (_leave(layout, learner, carry), None), ((logits, None), None), trial_rows, used
        )[0]

    last, logits = shard.take_steps(task)
    if is_alone:
        return end(jax.tree.map(lambda a: a[0], last), logits[0], rows)
    return jax.vmap(end)(last, logits, shard.of(rows))
