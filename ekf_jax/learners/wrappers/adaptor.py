"""The adaptors that give a learner or a policy of three methods the rest of its contract."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.packed import Packed, pack
from ekf_jax.core.pytree import added, cast, is_float, node, select
from ekf_jax.learners.baselines.bayes import Bayes
from ekf_jax.learners.composite import Wrapper
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.wrappers.policy import Choice, Offer, Policy
from ekf_jax.numerics.families import LOGISTIC, REWARDS, Multinomial, are_soft, resolve
from ekf_jax.numerics.family import Family
from ekf_jax.storage import names


def _accepts(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


@node
class ThreeMethods(Learner[State]):
    """A user's `init`, `predict` and `update`. In the logistic family its labels are -1 and +1.

    What it makes of a skipped row is thrown away. A row that it cannot take makes its state NaN.
    """

    packed: Packed
    family: Family
    key: Array | None = added(default=None)

    def _key_parameter(self) -> inspect.Parameter | None:
        """Only an `init` that names `key` gets one: `**options` may be passed on to anything."""
        return inspect.signature(self.packed.unpack().init).parameters.get("key")

    def with_key(self, key: Array) -> "ThreeMethods":
        return self if self._key_parameter() is None else dataclasses.replace(self, key=key)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> State:
        learner = self.packed.unpack()
        offered: dict[str, Any] = {"horizon": horizon, "dtype": dtype}
        options = {name: v for name, v in offered.items() if _accepts(learner.init, name)}
        if self.key is not None:
            options["key"] = self.key
        elif (parameter := self._key_parameter()) and parameter.default is parameter.empty:
            raise ValueError(f"{type(learner).__name__} draws random numbers: pass key=")
        return cast(learner.init(dim, **options), dtype)

    def logit(self, state: State, x: Array) -> Array:
        logit = jnp.asarray(self.packed.unpack().predict(state, x), x.dtype)
        if logit.shape != self.family.shape:
            raise ValueError(f"predict must return shape {self.family.shape}; got {logit.shape}")
        return logit

    def step(self, state: State, x: Array, target: Array, weight: Array) -> State:
        update, y = self.packed.unpack().update, self.family.label(target)
        if _accepts(update, "weight"):
            new, usable = update(state, x, y, weight=weight), ~jnp.isnan(weight)
        else:
            new, usable = update(state, x, y), weight == 1
        if self.family.labels == LOGISTIC.labels:
            usable &= abs(y) == 1
        if isinstance(self.family, Multinomial):
            usable &= target.max() == 1
        new = jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), new, state)
        new = jax.tree.map(lambda a: jnp.where(usable, a, jnp.nan) if is_float(a) else a, new)
        return select(weight == 0, state, new)

    def feature_count(self, state: State) -> None:
        return None  # Its `theta`, if it has one, need not have an entry for each feature.

    def check_rows(self, labels: np.ndarray, weights: np.ndarray) -> None:
        takes_weights = _accepts(self.packed.unpack().update, "weight")
        if not takes_weights and not np.isin(weights, (0, 1)).all():
            raise ValueError("row weights need a learner whose update takes weight=")
        has_classes = self.family.labels == LOGISTIC.labels or isinstance(self.family, Multinomial)
        if has_classes and are_soft(labels):
            raise ValueError("soft labels need a learner that implements ej.Learner in full")


@node
class OwnPolicy(Policy):
    """A policy around a user's `init`, `choose` and `update`."""

    def pick(self, learner: ThreeMethods, state: Any, offer: Offer) -> Choice:
        choose = learner.packed.unpack().choose
        flags = {"available": offer.is_available} if _accepts(choose, "available") else {}
        choice = choose(state, offer.arms, offer.noise.key, **flags)
        choice = choice if isinstance(choice, Choice) else Choice(choice)
        arm = None if isinstance(choice.arm, tuple) else jnp.asarray(choice.arm)
        if arm is None or arm.shape or arm.dtype.kind not in "iu":
            raise ValueError(
                f"choose must return an arm's index, or an ej.bandits.Choice; got {choice.arm!r}"
            )
        return Choice(jnp.where(choice.ok, arm.astype(jnp.int32), -1), choice.probability)


def depth_of_users_state(learner: Learner | None) -> int:
    """How many of the library's states lie around that of a user's policy; 0 for any other."""
    depth, inner = 0, learner
    while isinstance(learner, OwnPolicy) and isinstance(inner, Wrapper):
        depth, inner = depth + 1, inner.inner
    return depth


def has_users_logit(learner: Learner) -> bool:
    """Whether a user has written its prediction, which so need not be θᵀx."""
    is_users = names.layout_of(type(learner)) is None
    return isinstance(learner, ThreeMethods) or (
        is_users and type(learner).logit is not Learner.logit
    )


def _lacks(learner: object, *methods: str) -> list[str]:
    return [name for name in methods if not callable(getattr(learner, name, None))]


def as_learner(learner: object) -> Learner[Any]:
    """Give what a user passed as a learner the whole contract, or say why it is none."""
    if isinstance(learner, Bayes):
        raise TypeError(
            "ej.bayes is not a learner: it gives a total loss, and predicts no single row. Use it "
            "as an entry of ej.study or ej.sweep. ej.moment_matching is the nearest learner"
        )
    missing = _lacks(learner, "init", "predict", "update")
    if missing or isinstance(learner, type):
        hint = "call it first, as in ej.ekf()" if callable(learner) else f"it has no {missing[0]}"
        raise TypeError(f"{learner!r} is not a learner: {hint}")
    if not isinstance(learner, Learner) or _lacks(learner, "start", "step"):
        return ThreeMethods(pack(learner), resolve(getattr(learner, "family", LOGISTIC)))
    name = type(learner).__name__
    if jax.tree_util.all_leaves([learner]):
        raise TypeError(f"{name} must be a pytree: use jax.tree_util.register_dataclass")
    if not isinstance(getattr(learner, "family", None), Family):
        raise TypeError(f"{name} needs a family, such as `family = ej.families.logistic()`")
    return learner


def as_learner_or_policy(thing: object, *, as_policy: bool = False) -> Learner[Any]:
    """Give the whole contract to a user's learner or policy.

    The flag decides for one that could be either.
    """
    is_users_policy = not (
        _lacks(thing, "init", "choose", "update") or isinstance(thing, type | Policy)
    )
    if is_users_policy and (as_policy or _lacks(thing, "predict")):
        return OwnPolicy(ThreeMethods(pack(thing), REWARDS))
    return as_learner(thing)
