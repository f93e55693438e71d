"""The one list of a learner's hooks: how composites derive each, and how tracing asks for it.

To add a hook, give it a default in `contract.py` or `driver_hooks.py`, and a line in `HOOKS`.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from ekf_jax.inputs import narrow
from ekf_jax.inputs.clock import Gap

# What a program does beyond a step: it "reads θ" for a study or for diagnostics, or it is a "run",
# whose rows may be sparse and have times, and perhaps the further inputs of those names.
Use = Literal["reads θ", "run", "gates", "offsets"]


class Kind(enum.Enum):
    """What a hook takes and gives, and so how a composite passes it to the learners inside."""

    NOT_PASSED_ON = "The composite writes it, or keeps the default."
    CHANGES_STATE = "From a state, it makes the next. Each inner state is changed."
    CHANGES_LEARNER = "From any state or none, it makes a learner. Each inner learner is changed."
    SPLITS_KEY = "From a key, it makes a learner. Each inner learner gets a key of its own."
    COMPUTES = "From one trial's state, it computes arrays. The answers are combined."
    READS_LEAVES = "It picks parts of a state, which may have leading axes. Those are combined."
    READS_SHAPES = "It looks at the shapes of one member's state. The answers are combined."
    ASKS_LEARNER = "It needs no state. The answers are combined."
    ASKS_FIRST = "The first inner learner answers for the composite."


class Example(NamedTuple):
    """Arguments with which to trace a learner's hooks."""

    state: Any
    x: Array
    target: Array
    weight: Array
    gap: Gap


class Hook(NamedTuple):
    """One method or property of the contract.

    Attributes:
        combine: Makes the composite's answer of its inner learners' answers.
        probe: `probe(learner, example)` uses the hook as a compiled program would. The trace of
            that identifies users' code, so only a hook that no program uses may lack one.
        use: The programs that use it, if not all do.
        only_if: A property that a learner must have for the hook to be called on it.
    """

    name: str
    kind: Kind
    combine: Callable[[Sequence[Any]], Any] | None = None
    probe: Callable[[Any, Example], object] | None = None
    use: Use | None = None
    only_if: str | None = None

    def applies_to(self, learner: object) -> bool:
        return self.only_if is None or getattr(learner, self.only_if)


def _all_true(flags: Sequence[Array]) -> Array:
    return jnp.array([jnp.all(flag) for flag in flags]).all()


def _first_known(answers: Sequence[Any]) -> Any:
    return next((answer for answer in answers if answer is not None), None)


def _concatenated(lists: Sequence[list[Any] | None]) -> list[Any] | None:
    """Join several lists, or give None if one of them is None."""
    if any(items is None for items in lists):
        return None
    return [item for items in lists for item in items or ()]


def _step(learner: Any, example: Example) -> object:
    return learner.step(example.state, example.x, example.target, example.weight)


def _logit(learner: Any, example: Example) -> object:
    return learner.logit(example.state, example.x)


def _timed_step(learner: Any, example: Example) -> object:
    timed = learner.without_drift()
    return _step(timed, example), _logit(timed, example)


def _offset_step(learner: Any, example: Example) -> object:
    shifted = learner.with_offset(example.target)
    return _step(shifted, example), _logit(shifted, example)


def _coefficient_places(learner: Any, example: Example) -> object:
    arrays = learner.coefficient_arrays(example.state)
    return narrow.places((learner, example.state), arrays or [])


HOOKS = (
    Hook("start", Kind.NOT_PASSED_ON),  # It is traced by whatever calls it.
    Hook("with_key", Kind.SPLITS_KEY),  # So is this, which comes before it.
    Hook("step", Kind.NOT_PASSED_ON, probe=_step),
    Hook("logit", Kind.ASKS_FIRST, probe=_logit),
    Hook("is_sound", Kind.COMPUTES, _all_true, lambda it, e: it.is_sound(e.state)),
    Hook(
        "elapse", Kind.CHANGES_STATE, None, lambda it, e: it.elapse(e.state, e.gap), "run", "drifts"
    ),
    Hook("coefficient_arrays", Kind.READS_LEAVES, _concatenated, _coefficient_places, "run"),
    Hook("with_features", Kind.CHANGES_STATE),
    Hook("feature_count", Kind.READS_SHAPES, _first_known),
    Hook("continuing", Kind.CHANGES_LEARNER),
    Hook("without_trend", Kind.CHANGES_STATE),
    Hook("kept_rows", Kind.READS_LEAVES, _concatenated, lambda it, e: len(it.kept_rows(e.state))),
    Hook("drifts", Kind.ASKS_LEARNER, any, lambda it, _: it.drifts, "run"),
    Hook("without_drift", Kind.CHANGES_LEARNER, None, _timed_step, "run", "drifts"),
    Hook("drifts_by_rows", Kind.ASKS_LEARNER, any, lambda it, _: it.drifts_by_rows, "run"),
    Hook("elapse_rows", Kind.CHANGES_STATE, only_if="drifts_by_rows"),  # It is `elapse` again.
    Hook("belief", Kind.ASKS_FIRST, None, lambda it, e: it.belief(e.state), "reads θ"),
    Hook("check_cost", Kind.ASKS_LEARNER, _first_known),
    Hook("check_rows", Kind.ASKS_LEARNER, _first_known),
    Hook("takes_any_weight", Kind.ASKS_LEARNER, all),
    # These would go round the composite's own step.
    Hook("row_inputs", Kind.NOT_PASSED_ON),
    Hook("gated", Kind.NOT_PASSED_ON, None, lambda it, e: it.gated(e.state, e.weight), "gates"),
    Hook("with_offset", Kind.NOT_PASSED_ON, None, _offset_step, "offsets"),
    Hook("is_textbook_ekf", Kind.NOT_PASSED_ON, probe=lambda it, _: it.is_textbook_ekf()),
    Hook("block_rule", Kind.NOT_PASSED_ON, probe=lambda it, e: it.block_rule(e.state) is None),
    Hook("refit_rule", Kind.NOT_PASSED_ON),
)
