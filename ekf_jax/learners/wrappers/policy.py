"""The contract of a bandit's policy: a learner of rewards that also chooses among arms."""

from typing import Any, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax import tracing
from ekf_jax.core.exporting import exportable
from ekf_jax.core.pytree import Forwarding, cast, is_traced, node
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.core.varying import varying_together
from ekf_jax.inputs.clock import Unit
from ekf_jax.inputs.sparse import Ragged, Sparse, check_features
from ekf_jax.inputs.sparse_input import as_features
from ekf_jax.learners.composite import Wrapper
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.single_steps import REMEDY
from ekf_jax.learners.states import state_dtype
from ekf_jax.learners.timing import for_prediction
from ekf_jax.numerics.arithmetic import all_finite, first_largest, full_precision
from ekf_jax.numerics.families import REWARDS
from ekf_jax.numerics.noise import Key, Noise, default_draws, seed_of


@exportable
class Choice(NamedTuple):
    """What a policy plays.

    Attributes:
        arm: The index of the arm; -1 if `ok` is False.
        probability: The chance that the policy had of choosing it, or None if that is not known.
        ok: False under `jit` where no arm was available, the input was invalid, or the
            arithmetic broke down.
    """

    arm: Array
    probability: Array | None = None
    ok: Array | bool = True


class Offer(NamedTuple):
    """What a policy chooses by in one round.

    Attributes:
        arms: Their features, of shape (count, dim).
        is_available: A flag for each.
        noise: The policy's own, with as many uniforms as it `draws`.
        round: One more than the rewards so far, as a float.
    """

    arms: Array
    is_available: Array
    noise: Noise
    round: Array

    def best(self, scores: Array) -> Array:
        """The first available arm of the highest score. If a score is NaN, there is no such arm."""
        scores = jnp.where(self.is_available, scores, -jnp.inf)
        # Whether the largest of many numbers is NaN if one of them is, depends on the compiler.
        return jnp.where(jnp.isnan(scores).any(), -1, first_largest(scores))

    def flags(self, arm: Array) -> Array:
        """A mask of the arms that is True for this one alone."""
        return jnp.arange(len(self.arms), dtype=jnp.int32) == arm

    def at(self, arm: Array, values: Array) -> Array:
        """Read `values[arm]` without a gather. It is NaN if the arm is not available."""
        is_chosen = self.flags(arm) & self.is_available
        found = jnp.where(is_chosen.reshape(-1, *[1] * (values.ndim - 1)), values, 0).sum(0)
        return jnp.where(is_chosen.any(), found, jnp.nan)


@node
class PolicyState(Forwarding, Generic[State]):
    """The learner's state, `inner`, whose attributes it has too; and the count of rewards."""

    inner: State
    rewards: Array


@node
class Policy(Wrapper[PolicyState]):
    """A bandit's policy: `init`, then `choose` an arm, and `update` with its features and reward.

    It is a learner whose labels are rewards in [0, 1]. So `ej.run` takes it over logged rounds,
    and `ej.save` stores it.
    """

    family = REWARDS
    state_type = PolicyState

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> PolicyState:
        return PolicyState(self.inner.start(dim, horizon, dtype), jnp.int32(0))

    def step(self, state: PolicyState, x: Array, target: Array, weight: Array) -> PolicyState:
        inner = self.inner.step(state.inner, x, target, weight)
        return PolicyState(inner, state.rewards + (weight != 0).astype(jnp.int32))

    def draws(self, count: int, dim: int) -> int:
        """How many uniforms a choice among `count` arms takes."""
        return 0

    def pick(self, learner: Any, state: Any, offer: Offer) -> Choice:
        """The choice, by the learner and the state that know just the rewards that have arrived."""
        raise NotImplementedError

    def select_arm(
        self, state: PolicyState, arms: Array, is_available: Array, noise: Noise
    ) -> tuple[Choice, Offer]:
        """The policy's choice among `arms`, of shape (count, dim), and the offer that it saw.

        Unlike `choose`, it checks nothing. Drivers call it.
        """
        offer = Offer(arms, is_available, noise, (state.rewards + 1).astype(arms.dtype))
        with default_draws():
            return self.pick(*self.predictor(state), offer), offer

    @transfers_deliberately
    def choose(
        self,
        state: PolicyState,
        arms: Any,
        key: Key,
        available: ArrayLike | None = None,
        *,
        time: object = None,
        time_unit: Unit | None = None,
    ) -> Choice:
        """The arm to play. Outside `jit`, bad input and a breakdown raise; inside, they clear `ok`.

        Args:
            state: From `init` or `update`.
            arms: Their features, of shape (count, dim). Sparse ones are made dense.
            key: A new `jax.random.key` for each choice, or a whole number as its seed.
            available: False for the arms that may not be played. They may hold anything.
            time: That of the round, as in `ej.run`; by default the state's.
            time_unit: As in `ej.run`.
        """
        features = as_features("arms", arms)
        if features.ndim != 2 or not features.size:
            raise ValueError(
                f"arms must have shape (count, dim), with at least one; got {features.shape}"
            )
        flags = np.ones(features.shape[0], bool) if available is None else _flags(available)
        if flags.shape != features.shape[:1]:
            raise ValueError(
                f"available must have a flag for each of the {features.shape[0]} arms; "
                f"got shape {flags.shape}"
            )
        policy, state, _, ok = for_prediction(self, state, time, time_unit)
        flags = jnp.asarray(flags) & ok if is_traced(ok) else flags
        rows = features.padded() if isinstance(features, Ragged) else features
        choice = _choose(policy, state, rows, flags, seed_of(key))
        if not is_traced(flags) and not np.asarray(flags).any():
            raise ValueError("no arm is available")
        if not is_traced(choice.ok) and not np.asarray(choice.ok):
            check_features(features, np.asarray(flags), np.asarray(flags))
            raise ValueError(NO_CHOICE)
        return choice


NO_CHOICE = f"The policy chose no available arm, or its arithmetic broke down. {REMEDY}"


def _flags(available: Any) -> Any:
    flags = available if is_traced(available) else np.asarray(available)
    if getattr(flags, "dtype", None) != np.dtype(bool):  # A list of indices would pass for flags.
        raise ValueError("available must be an array of booleans, one for each arm")
    return flags


@tracing.Jitted
@full_precision
def _choose(
    policy: Policy, state: PolicyState, arms: Array | Sparse, is_available: Any, seed: Any
) -> Choice:
    dtype, (count, dim) = state_dtype(state), arms.shape
    if (expected := policy.feature_count(state)) not in (None, dim):
        raise ValueError(
            f"arms must have {expected} features for this state; got shape {arms.shape}"
        )
    arms = arms.todense() if isinstance(arms, Sparse) else arms
    arms = jnp.where(is_available[:, None], arms.astype(dtype), 0)
    policy, state, arms = varying_together((cast(policy, dtype), state, arms))
    noise = Noise.of(seed, state.rewards, policy.draws(count, dim), dtype)
    choice, offer = policy.select_arm(state, arms, is_available, noise)
    ok = (offer.flags(choice.arm) & is_available).any() & all_finite(arms) & policy.is_sound(state)
    chance = None if choice.probability is None else jnp.where(ok, choice.probability, jnp.nan)
    return Choice(jnp.where(ok, choice.arm, -1), chance, ok)


def answers_to_an_offer(
    policy: Policy, state: PolicyState, row: list[Array], arms: Array, noise: Noise
) -> object:
    """A policy's answers to all that a study asks of it. It need not predict."""
    choice = policy.select_arm(state, arms, jnp.ones(len(arms), bool), noise)[0]
    kept = len(policy.kept_rows(state)), getattr(state, "theta", None)
    return choice, policy.step(state, *row), policy.is_sound(state), kept
