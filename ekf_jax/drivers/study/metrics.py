"""Users' own metrics: those that are summed over the rows, and those read at checkpoints."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.pytree import is_key, node, static
from ekf_jax.drivers.study.record import inner_state
from ekf_jax.drivers.users_functions import for_each_learner

# Each learner has those that it can. Tables list all but the last unasked.
BUILT_IN = ("regret", "expected_regret", "squared_error", "loss")
# Among a job's outputs, a metric's name comes after this.
PREFIX = "metric: "

# The columns of tables and exports.
_TAKEN = """learner trial step ok converged recorded median slope failed outlier settings m1 m2
    feature_bound parameter_bound logit_bound all_pairs_logit_bound unlocalised standard_error
    effective_draws"""
_WHY_ABSENT = {
    "true_theta": "the stream has no θ*",
    "logit": "a bandit's policy need not predict",
}


class Step:
    """What a metric is given. `Options` describes its attributes."""

    def __init__(self, parts: Mapping[str, Any], read: set[str]) -> None:
        self._parts, self._read = parts, read

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._parts.get(name) is not None:
            self._read.add(name)
            return self._parts[name]
        present = ", ".join(known for known, part in self._parts.items() if part is not None)
        cause = f", since {_WHY_ABSENT[name]}" if name in self._parts.keys() & _WHY_ABSENT else ""
        raise AttributeError(f"this step has no {name}{cause}. It has {present}")


MetricFunction = Callable[[Any], Any]
# A function for all the learners, or a dict from some learners' names to functions.
MetricsOption = Mapping[str, MetricFunction | Mapping[str, MetricFunction]]
_Named = tuple[tuple[str, MetricFunction], ...]


def parts_at_a_checkpoint(state: object, true_theta: Array | None, rows: Array) -> dict[str, Any]:
    return {"state": state, "true_theta": true_theta, "number": rows}


def parts_of_a_row(
    state: object, true_theta: Array | None, t: Array, x: Array, y: Array, logit: Array | None
) -> dict[str, Any]:
    """The parts of the row that comes after t others, and of the state that predicted it."""
    parts = parts_at_a_checkpoint(state, true_theta, t + 1)
    return parts | {"features": x, "label": y, "logit": logit}


@node
class Metrics:
    """One learner's metrics.

    Attributes:
        depth: How many of the library's wrappers lie around the state that users are to see.
        sums_read_state: Whether a summed one needs the state at each row, which blocks do not have.
    """

    summed: _Named = static()
    at_checkpoints: _Named = static()
    depth: int = static(default=0)
    sums_read_state: bool = static(default=True)

    def _values(
        self, functions: _Named, parts: dict[str, Any], dtype: DTypeLike, read: set[str]
    ) -> dict[str, Array]:
        step, values = Step(parts | {"state": inner_state(parts["state"], self.depth)}, read), {}
        for name, function in functions:
            try:
                value = jnp.asarray(function(step))
            except Exception as error:
                raise ValueError(f"the metric {name!r} fails with {error!r}") from error
            if value.shape or is_key(value) or value.dtype.kind == "c":
                raise ValueError(
                    f"the metric {name!r} must give one real number or flag, and not "
                    f"{value.dtype}{list(value.shape)}: take a mean, or keep arrays with record="
                )
            values[PREFIX + name] = value.astype(dtype)
        return values

    def of_a_row(self, parts: dict[str, Any], weight: Array) -> dict[str, Array]:
        """What a row adds to each sum. One without a label adds nothing."""
        values = self._values(self.summed, parts, weight.dtype, set())
        return {label: jnp.where(weight == 0, 0, value) for label, value in values.items()}

    def of_a_checkpoint(self, parts: dict[str, Any], dtype: DTypeLike) -> dict[str, Array]:
        return self._values(self.at_checkpoints, parts, dtype, set())

    def pinned(self, learner: str, row: dict[str, Any], dtype: DTypeLike) -> tracing.Pinned:
        """Pin the metrics of the learner of this name, for a row whose parts have these shapes."""
        read = set[str]()

        def use(metrics: Metrics, parts: dict[str, Any]) -> object:
            now = parts_at_a_checkpoint(parts["state"], parts["true_theta"], parts["number"])
            sums = metrics._values(metrics.summed, parts, dtype, read)
            return sums, metrics.of_a_checkpoint(now, dtype)

        try:
            pinned = tracing.pin(dataclasses.replace(self, sums_read_state=False), use, row)
        except ValueError as error:
            raise ValueError(
                f"for the learner {learner!r}, {error}. A metric must work under jit. For only "
                'some learners, give it as a dict of their names: {"metric": {"ekf": function}}'
            ) from error.__cause__
        return tracing.pin(self, use, row) if "state" in read else pinned


def _checked(option: str, given: Any, learners: Collection[str]) -> MetricsOption:
    example = f'{option}={{"name": lambda step: ...}}'
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError(f"{option} must be a dict from names to functions, as in {example}")
    for name, entry in given.items():
        functions = for_each_learner(f"the metric {name!r}", entry, learners)
        if not (
            isinstance(name, str) and name and functions and all(map(callable, functions.values()))
        ):
            raise TypeError(f"the metric {name!r} needs a name and a function, as in {example}")
    return given


def by_learner(
    summed: Any, at_checkpoints: Any, predicts: Mapping[str, bool], axes: Collection[str]
) -> dict[str, Metrics]:
    """Check the two options, and give the metrics of each learner that has any.

    `predicts` says of each learner whether it predicts single rows, as all but `ej.bayes` do.
    """
    sums = _checked("metrics", summed, predicts)
    readings = _checked("checkpoint_metrics", at_checkpoints, predicts)
    names, taken = [*sums, *readings], {*BUILT_IN, *_TAKEN.split(), *axes}
    for name in names:
        is_of_the_record = name.startswith(("recorded.", "recorded["))
        if taken & {name, name.replace(" ", "_")} or is_of_the_record or names.count(name) > 1:
            raise ValueError(f"the metric {name!r} has the name of another result, or of an axis")

    def of(learner: str, option: MetricsOption) -> _Named:
        entries = ((n, e.get(learner) if isinstance(e, Mapping) else e) for n, e in option.items())
        return tuple((name, function) for name, function in entries if function is not None)

    found = {}
    for learner, has_rows in predicts.items():
        if not has_rows and any(isinstance(e, Mapping) and learner in e for e in sums.values()):
            raise ValueError(f"{learner!r} predicts no single row, so it has no metric to sum")
        if any(functions := (of(learner, sums) if has_rows else (), of(learner, readings))):
            found[learner] = Metrics(*functions)
    return found
