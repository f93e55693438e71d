"""A run, as it is defined: for each trial, a `scan` of one step over the rows."""

import functools
from collections.abc import Collection
from typing import Any, Generic

import jax
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.pytree import added, cast, node, static
from ekf_jax.drivers.diagnostics import Diagnostics, Extremes, assumptions_on_rows
from ekf_jax.drivers.users_functions import RecordFunction
from ekf_jax.executor import can_isolate, isolated, scan
from ekf_jax.inputs.rows import Rows, is_clean, score
from ekf_jax.learners.answers import answers, row_shapes
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.row_inputs import for_row

# The learner's state, and the extremes so far if there are diagnostics.
Carry = tuple[Any, Extremes | None]
# A row's logit and any answer, and what is recorded after it.
Outputs = tuple[tuple[Array, Array | None], Any]


@node
class Fit(Generic[State]):
    """What `ej.run` returns. Each field has a first axis of trials if X has one.

    Attributes:
        state: The state after the last row.
        logits: Each row's logit, predicted before its label was seen.
        losses: Each row's loss times its weight; 0 for a skipped row.
        ok: False where the arithmetic broke down, or the input was invalid under `jit`.
        recorded: What `record` returned after each row, along an axis of steps.
        diagnostics: What `ej.diagnostics` describes, by name, if it was asked for.
        answers: Each query's logit, predicted after its row was learnt; None without `queries=`.
    """

    state: State
    logits: Array
    losses: Array
    ok: Array
    recorded: Any = None
    diagnostics: dict[str, Array] | None = None
    answers: Array | None = added(default=None)


@node
class Run:
    """The settings of a run: its learner, and what is recorded.

    `from_prior` says that the state has seen no earlier rows, and `isolates` that the caller
    may differentiate the run, in which each trial is to be `isolated`.
    """

    learner: Learner
    record: RecordFunction | None = None
    diagnostics: Diagnostics | None = None
    from_prior: bool = static(default=False)
    isolates: bool = static(default=False)

    def pinned(
        self, state: object, dim: int, dtype: DTypeLike, further: Collection[str] = ()
    ) -> "Run":
        """The run with its users' code pinned, for states of one trial that have these shapes.

        `further` names the rows' further inputs.
        """
        uses: list[Any] = ["run", *sorted(further), *["reads θ"] * (self.diagnostics is not None)]
        use = functools.partial(answers, uses=uses)
        learner = tracing.pin_code(self.learner, use, state, *row_shapes(dim, dtype))
        record: Any = self.record
        if record is not None:  # As a pytree, it can be an argument.
            record = tracing.pin(
                jax.tree_util.Partial(record), lambda function, s: function(s), state
            )
        return Run(learner, record, self.diagnostics, self.from_prior, can_isolate())

    @property
    def is_watched(self) -> bool:
        """Whether a record or the diagnostics read the whole state at each row."""
        return self.record is not None or self.diagnostics is not None

    @property
    def recorded(self) -> object:
        """The shapes of what the record gives, once it is pinned."""
        return self.record.results if isinstance(self.record, tracing.Pinned) else None


def plain_fit(run: Run, data: tuple[State, Rows]) -> Fit[State]:
    rows = data[1].floating().dense_if_small()
    run, state = cast((run, data[0]), rows.X.dtype)
    trials = 1 if rows.X.ndim == 2 else rows.X.shape[0]

    def whole(run: Run, state: State, trial_rows: Rows) -> Fit[State]:
        carry, outputs = scan(step, run, start(run, state, trial_rows), trial_rows, trials)
        return _finish(run, carry, outputs, trial_rows)[0]

    one_trial = functools.partial(isolated(whole, only_if=run.isolates), run)
    return (one_trial if rows.X.ndim == 2 else jax.vmap(one_trial))(state, rows)


def start(run: Run, state: object, rows: Rows) -> Carry:
    if run.diagnostics is None:
        return state, None
    steps, dim = rows.X.shape
    return state, run.diagnostics.start(state, dim, steps or 1, located=False)


def step(run: Run, carry: Carry, row: Rows) -> tuple[Carry, Outputs]:
    """Predict a row, learn from it, and then answer its query."""
    learner, (state, extremes) = run.learner, carry
    x, target, weight = row.observed(learner.family)
    if row.gaps is not None and learner.drifts:
        learner, state = learner.without_drift(), learner.elapse(state, row.gaps)
    further = row.further_inputs()
    of_row, state = for_row(learner, state, further.get("gates"), further.get("offsets"))
    new, logit = of_row.step(state, x, target, weight), of_row.logit(state, x)
    answer = None
    if "queries" in further:
        reader = learner.without_drift() if learner.drifts else learner  # No time has passed.
        answer = reader.logit(new, further["queries"])
    if run.diagnostics is not None and extremes is not None:
        extremes = run.diagnostics.observe(extremes, state.theta, x, weight, None)
    return (new, extremes), ((logit, answer), None if run.record is None else run.record(new))


def finish(
    run: Run, carry: Carry, outputs: Outputs, rows: Rows, used: Array | None = None
) -> tuple[Fit, Array]:
    """Make one trial's fit, and give `score`'s flags too.

    With `used`, only so many of the rows count.
    """
    return isolated(_finish, only_if=run.isolates)(run, carry, outputs, rows, used)


def _finish(
    run: Run, carry: Carry, outputs: Outputs, rows: Rows, used: Array | None = None
) -> tuple[Fit, Array]:
    learner, (state, extremes), ((logits, answered), recorded) = run.learner, carry, outputs
    measured = None if extremes is None else extremes.report()
    if measured and run.diagnostics and run.diagnostics.samples and run.from_prior and rows.X.size:
        measured |= assumptions_on_rows(run.diagnostics.samples, learner, state, rows)
    losses, flags = score(learner.family, rows, logits, answered, used)
    ok = is_clean(flags) & learner.is_sound(state)
    return Fit(state, logits, losses, ok, recorded, measured, answers=answered), flags
