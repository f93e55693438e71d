"""The functions that users give a run or a study, to record its states or to measure its steps."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

RecordFunction = Callable[[Any], Any]


def check_record(function: object) -> None:
    if not callable(function):
        raise TypeError("record must be a function of the state, such as lambda state: state.theta")


def for_each_learner(option: str, given: Any, learners: Collection[str]) -> Mapping[str, Any]:
    """Read an option that is one value for all the learners, or a dict by some of their names."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(learners, given)
    if unknown := [name for name in given if name not in learners]:
        raise ValueError(
            f"{option} names {unknown[0]!r}, which is not one of the learners {list(learners)}"
        )
    return given
