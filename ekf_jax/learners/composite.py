"""The base of the learners that hold other learners. It derives their hooks from those inside."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax

from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.hooks import HOOKS, Hook, Kind
from ekf_jax.numerics.family import Family


class Composite(Learner[State]):
    """A learner around other learners, whose state holds theirs.

    A subclass says where those lie, by the four methods that raise here, and writes `start` and
    `step`. Every other hook comes from the inner learners, as `hooks.HOOKS` says. Override one only
    where the subclass's own part of the state matters to it.

    Attributes:
        state_type: The class of its states.
        stacked: Whether each inner learner and state stands for several, along a first axis.
    """

    state_type: ClassVar[Any]
    stacked: bool = False

    def inner_learners(self) -> Sequence[Learner]:
        raise NotImplementedError

    def with_inner_learners(self, learners: Sequence[Learner]) -> Self:
        raise NotImplementedError

    def inner_states(self, state: State) -> Sequence[Any]:
        """The state of each of `inner_learners`."""
        raise NotImplementedError

    def with_inner_states(self, state: State, states: Sequence[Any]) -> State:
        raise NotImplementedError

    def parts(self, state: State) -> list[tuple[Learner, Any]]:
        """Pair each inner learner with its state, and refuse another learner's state."""
        learners = self.inner_learners()
        states = self.inner_states(state) if isinstance(state, self.state_type) else ()
        if len(states) != len(learners):
            raise ValueError(
                f"this state is not one of {type(self).__name__}, but perhaps of the learner "
                "inside it: make one with init, or with ej.run on the earlier rows"
            )
        return [*zip(learners, states, strict=True)]

    def vmap_members(self, function: Callable[..., Any], *, gives_state: bool = False) -> Any:
        """Lift a function of one learner and its state to a part that may stand for several."""
        return jax.vmap(function) if self.stacked else function

    def map_parts(self, function: Callable[[Learner, Any], Any], state: State) -> list[Any]:
        """Call `function(learner, its state)` for each part."""
        return [self.vmap_members(function)(*part) for part in self.parts(state)]

    def map_states(self, function: Callable[[Learner, Any], Any], state: State) -> State:
        """The state with `function(learner, its state)` in place of each inner state."""
        mapped = self.vmap_members(function, gives_state=True)
        return self.with_inner_states(state, [mapped(*part) for part in self.parts(state)])

    def predictor(self, state: State) -> tuple[Learner, Any]:
        """The learner and state that predict for this one.

        By default a composite does so itself.
        """
        return self, state


def _ask(hook: Hook, learner: Learner, *arguments: Any, **named: Any) -> Any:
    answer = getattr(learner, hook.name)
    return answer if _is_property(hook) else answer(*arguments, **named)


def _is_property(hook: Hook) -> bool:
    return isinstance(getattr(Learner, hook.name), property)


def _changes_state(hook: Hook, self: Composite, state: Any, *rest: Any, **named: Any) -> Any:
    def changed(learner: Learner, inner: Any) -> Any:
        return _ask(hook, learner, inner, *rest, **named) if hook.applies_to(learner) else inner

    return self.map_states(changed, state)


def _changes_learner(hook: Hook, self: Composite, *state: Any, **named: Any) -> Learner:
    """Change each inner learner. If none changes, the composite itself is returned."""
    try:
        parts: list[Any] = self.parts(*state, **named) if state or named else []
    except ValueError:  # Whoever runs it refuses this state, and says why.
        return self
    parts = parts or [(learner,) for learner in self.inner_learners()]

    def if_changed(learner: Learner, *inner: Any) -> Learner | None:
        new = _ask(hook, learner, *inner) if hook.applies_to(learner) else learner
        return None if new is learner else new

    # The states are not mapped, since only their build matters, and trials may be their first axis.
    changes = [
        jax.vmap(lambda member, inner=inner: if_changed(member, *inner))(learner)
        if self.stacked
        else if_changed(learner, *inner)
        for learner, *inner in parts
    ]
    return _with_changes(self, changes)


def _with_changes(self: Composite, changes: Sequence[Learner | None]) -> Learner:
    """The composite with these inner learners, where None stands for the one that it has."""
    if all(change is None for change in changes):
        return self
    pairs = zip(changes, self.inner_learners(), strict=True)
    return self.with_inner_learners([old if new is None else new for new, old in pairs])


def _splits_key(hook: Hook, self: Composite, key: jax.Array) -> Learner:
    """A wrapper passes the key itself on, and so does not change the draws of its learner."""

    def if_changed(learner: Learner, key: jax.Array) -> Learner | None:
        return None if (new := _ask(hook, learner, key)) is learner else new

    learners = self.inner_learners()
    if self.stacked:
        keys = jax.random.split(key, len(jax.tree.leaves(learners)[0]))
        return _with_changes(self, [jax.vmap(if_changed)(learners[0], keys)])
    own_keys = (
        [key] * len(learners) if isinstance(self, Wrapper) else jax.random.split(key, len(learners))
    )
    return _with_changes(self, [*map(if_changed, learners, own_keys)])


def _computes(hook: Hook, self: Composite, state: Any) -> list[Any]:
    return self.map_parts(functools.partial(_ask, hook), state)


def _reads_leaves(hook: Hook, self: Composite, state: Any) -> list[Any]:
    return [_ask(hook, *part) for part in self.parts(state)]


def _reads_shapes(hook: Hook, self: Composite, state: Any) -> list[Any]:
    def of_one_member(inner: Any) -> Any:
        shapes = jax.eval_shape(lambda: inner)
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)

    return [
        _ask(hook, learner, of_one_member(inner) if self.stacked else inner)
        for learner, inner in self.parts(state)
    ]


def _asks_learner(hook: Hook, self: Composite, *arguments: Any, **named: Any) -> list[Any]:
    return [_ask(hook, learner, *arguments, **named) for learner in self.inner_learners()]


def _asks_first(hook: Hook, self: Composite, state: Any, *rest: Any, **named: Any) -> Any:
    return _ask(hook, *self.parts(state)[0], *rest, **named)


_DERIVATIONS: dict[Kind, Any] = {
    Kind.CHANGES_STATE: _changes_state,
    Kind.CHANGES_LEARNER: _changes_learner,
    Kind.SPLITS_KEY: _splits_key,
    Kind.COMPUTES: _computes,
    Kind.READS_LEAVES: _reads_leaves,
    Kind.READS_SHAPES: _reads_shapes,
    Kind.ASKS_LEARNER: _asks_learner,
    Kind.ASKS_FIRST: _asks_first,
}


def derived(hook: Hook) -> Any:
    """A composite's method or property for this hook."""
    default = getattr(Learner, hook.name)

    @functools.wraps(default.fget if _is_property(hook) else default)
    def method(self: Composite, *arguments: Any, **named: Any) -> Any:
        answer = _DERIVATIONS[hook.kind](hook, self, *arguments, **named)
        return answer if hook.combine is None else hook.combine(answer)

    return property(method) if _is_property(hook) else method


for _hook in HOOKS:
    if _hook.kind is not Kind.NOT_PASSED_ON:
        setattr(Composite, _hook.name, derived(_hook))


@node
class Wrapper(Composite[State]):
    """A composite of one learner, `inner`. Its state holds that learner's state as `inner` too."""

    inner: Learner

    @property
    def family(self) -> Family:  # type: ignore[override]
        return self.inner.family

    def inner_learners(self) -> Sequence[Learner]:
        return [self.inner]

    def with_inner_learners(self, learners: Sequence[Learner]) -> Self:
        return dataclasses.replace(self, inner=learners[0])

    def inner_states(self, state: Any) -> Sequence[Any]:
        return [state.inner]

    def with_inner_states(self, state: Any, states: Sequence[Any]) -> State:
        return dataclasses.replace(state, inner=states[0])

    def predictor(self, state: State) -> tuple[Learner, Any]:
        return predictor(*self.parts(state)[0])


def predictor(learner: Learner, state: Any) -> tuple[Learner, Any]:
    """The learner that makes the predictions, however deep it lies, and its state as of now."""
    return learner.predictor(state) if isinstance(learner, Composite) else (learner, state)


def innermost(learner: Learner) -> list[Learner]:
    """The learners inside this one that hold no others; or itself, if it holds none."""
    if not isinstance(learner, Composite):
        return [learner]
    return [leaf for inner in learner.inner_learners() for leaf in innermost(inner)]
