"""A run, as it is defined: for each trial, a `scan` of one step over the rows."""

import functools
from collections.abc import Callable
from typing import Any, Generic

import jax
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.pytree import cast, node, static
from ekf_jax.drivers.diagnostics import Diagnostics, Extremes, assumptions_on_rows
from ekf_jax.executor import scan
from ekf_jax.inputs.rows import Rows, is_clean, score
from ekf_jax.learners.answers import answers, row_shapes
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.hooks import Use

RecordFunction = Callable[[Any], Any]
# The learner's state, and the extremes so far if there are diagnostics.
Carry = tuple[Any, Extremes | None]
# A row's logit, and what is recorded after it.
Outputs = tuple[Array, Any]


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
    """

    state: State
    logits: Array
    losses: Array
    ok: Array
    recorded: Any = None
    diagnostics: dict[str, Array] | None = None


@node
class Run:
    """The settings of a run: its learner, and what is recorded.

    `from_prior` says that the state has seen no earlier rows.
    """

    learner: Learner
    record: RecordFunction | None = None
    diagnostics: Diagnostics | None = None
    from_prior: bool = static(default=False)

    def pinned(self, state: object, dim: int, dtype: DTypeLike) -> "Run":
        """The run with its users' code pinned, for states of one trial that have these shapes."""
        uses: list[Use] = ["run"] if self.diagnostics is None else ["run", "reads θ"]
        use = functools.partial(answers, uses=uses)
        learner = tracing.pin_code(self.learner, use, state, *row_shapes(dim, dtype))
        record: Any = self.record
        if record is not None:  # As a pytree, it can be an argument.
            record = tracing.pin(
                jax.tree_util.Partial(record), lambda function, s: function(s), state
            )
        return Run(learner, record, self.diagnostics, self.from_prior)

    @property
    def recorded(self) -> object:
        """The shapes of what the record gives, once it is pinned."""
        return self.record.results if isinstance(self.record, tracing.Pinned) else None


def plain_fit(run: Run, data: tuple[State, Rows]) -> Fit[State]:
    rows = data[1].floating().dense_if_small()
    run, state = cast((run, data[0]), rows.X.dtype)
    trials = 1 if rows.X.ndim == 2 else rows.X.shape[0]

    def one_trial(state: State, trial_rows: Rows) -> Fit[State]:
        carry, outputs = scan(step, run, start(run, state, trial_rows), trial_rows, trials)
        return finish(run, carry, outputs, trial_rows)[0]

    return (one_trial if rows.X.ndim == 2 else jax.vmap(one_trial))(state, rows)


def start(run: Run, state: object, rows: Rows) -> Carry:
    if run.diagnostics is None:
        return state, None
    steps, dim = rows.X.shape
    return state, run.diagnostics.start(state, dim, steps or 1, located=False)


def step(run: Run, carry: Carry, row: Rows) -> tuple[Carry, Outputs]:
    """Predict a row, and then learn from it."""
    learner, (state, extremes) = run.learner, carry
    x, target, weight = row.observed(learner.family)
    if row.gaps is not None and learner.drifts:
        learner, state = learner.without_drift(), learner.elapse(state, row.gaps)
    new, logit = learner.step(state, x, target, weight), learner.logit(state, x)
    if run.diagnostics is not None and extremes is not None:
        extremes = run.diagnostics.observe(extremes, state.theta, x, weight, None)
    return (new, extremes), (logit, None if run.record is None else run.record(new))


def finish(
    run: Run, carry: Carry, outputs: Outputs, rows: Rows, used: Array | None = None
) -> tuple[Fit, Array]:
    """Make one trial's fit, and give `score`'s flags too.

    With `used`, only so many of the rows count.
    """
    learner, (state, extremes), (logits, recorded) = run.learner, carry, outputs
    measured = None if extremes is None else extremes.report()
    if measured and run.diagnostics and run.diagnostics.samples and run.from_prior and rows.X.size:
        measured |= assumptions_on_rows(run.diagnostics.samples, learner, state, rows)
    losses, flags = score(learner.family, rows, logits, used)
    ok = is_clean(flags) & learner.is_sound(state)
    return Fit(state, logits, losses, ok, recorded, measured), flags
