"""The Bayesian mixture of learners."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import alike, node, stack, static
from ekf_jax.learners.composite import Composite, predictor
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.wrappers.adaptor import as_learner
from ekf_jax.numerics.arithmetic import Sum, full_precision, log_sum_exp
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.families import Logistic, Multinomial
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian


def map_members(function: Callable[..., Any], stacked: bool, *members: Any) -> Any:
    """The results of `function` on each member, held as the members are."""
    return jax.vmap(function)(*members) if stacked else tuple(map(function, *members))


def along_members(function: Callable[..., Any], stacked: bool, *members: Any) -> Any:
    """The results of `function` on each member, stacked along a new first axis."""
    results = map_members(function, stacked, *members)
    return results if stacked else stack(list(results))


class MixedPosterior:
    """A posterior that is a weighted mean of its members' posteriors."""

    log_weights: Array

    def for_each_member(self, function: Callable[[Any], Any]) -> Any:
        """A function of each member's posterior, along a first axis, for one trial."""
        raise NotImplementedError

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    def mean_over_members(self, function: Callable[[Any], Array]) -> Array:
        """The posterior mean of a function of the members' states, for each trial."""
        return self._for_trials(lambda s: jnp.tensordot(s.weights, s.for_each_member(function), 1))

    @full_precision
    def _for_trials(self, function: Callable[["MixedPosterior"], Array]) -> Array:
        for _ in range(self.log_weights.ndim - 1):
            function = jax.vmap(function)
        return function(self)

    @property
    def theta(self) -> Array:
        return self.mean_over_members(lambda member: member.theta)

    @property
    def intercept(self) -> Array:
        return self.mean_over_members(lambda member: member.intercept)

    @property
    def covariance(self) -> Array:
        def moment(state: MixedPosterior) -> Array:
            def about_mean(member: Any) -> Array:
                offset = (member.theta - state.theta).ravel()
                # Outputs that share a P are independent in a member, but not in the mixture.
                copies = jnp.eye(len(offset) // len(member.covariance), dtype=offset.dtype)
                return jnp.kron(copies, member.covariance) + jnp.outer(offset, offset)

            return state.mean_over_members(about_mean)

        return self._for_trials(moment)

    @property
    def variances(self) -> Array:
        return self._for_trials(
            lambda s: s.mean_over_members(lambda m: m.variances + (m.theta - s.theta) ** 2)
        )

    @full_precision
    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        means, variances = self.for_each_member(lambda member: member.logit_moments(x))
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean[None]) ** 2)

    @full_precision
    def sample(self, key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        chosen = jax.random.categorical(first, self.log_weights, shape=(count,))
        draws = self.for_each_member(lambda member: member.sample(second, count))
        return draws[chosen, jnp.arange(count)]


@node
class MixtureState(MixedPosterior):
    """The members' states and their posterior weights.

    `theta`, `covariance` and `variances` are those of the mixed posterior.
    """

    log_weights: Array
    members: Any
    stacked: bool = static()

    def for_each_member(self, function: Callable[[Any], Any]) -> Any:
        return along_members(function, self.stacked, self.members)

    @property
    def member_kinds(self) -> Sequence[Any]:
        """The members' states, where one stands for all that are stacked."""
        return [self.members] if self.stacked else self.members

    @property
    def intercept(self) -> Array:
        """The mean intercept, in which a member without one counts as 0."""
        if not any(hasattr(member, "intercept") for member in self.member_kinds):
            raise AttributeError("no member of this mixture has an intercept")
        return self.mean_over_members(
            lambda member: getattr(member, "intercept", jnp.zeros_like(member.theta[..., 0]))
        )


def reweighted(
    log_weights: Array, losses: Array, weight: Array, prior: Array, switching: Array | None
) -> Array:
    """Bayes' rule for a row, after which the share `switching` returns to the prior weights."""
    scores = log_weights - weight * losses
    scores -= log_sum_exp(scores)
    if switching is not None:
        scores = jnp.log((1 - switching) * jnp.exp(scores) + switching * prior)
    return jnp.where(weight == 0, log_weights, scores)


@node
class Mixture(Composite[MixtureState]):
    """The Bayesian mixture of learners.

    `members` is one learner with a leading axis if `stacked`, and else a tuple of learners.
    """

    members: Any
    weights: Array
    switching: Array | None
    family: Family
    stacked: bool = static()

    state_type = MixtureState

    def inner_learners(self) -> Sequence[Learner]:
        return [self.members] if self.stacked else self.members

    def with_inner_learners(self, learners: Sequence[Learner]) -> "Mixture":
        return dataclasses.replace(self, members=learners[0] if self.stacked else tuple(learners))

    def inner_states(self, state: MixtureState) -> Sequence[Any]:
        return state.member_kinds

    def with_inner_states(self, state: MixtureState, states: Sequence[Any]) -> MixtureState:
        return dataclasses.replace(state, members=states[0] if state.stacked else tuple(states))

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> MixtureState:
        members = map_members(lambda m: m.start(dim, horizon, dtype), self.stacked, self.members)
        return MixtureState(jnp.log(self.weights), members, self.stacked)

    def _logits(self, state: MixtureState, x: Array) -> Array:
        logits = self.map_parts(lambda member, inner: member.logit(inner, x), state)
        return logits[0] if self.stacked else stack(logits)

    def logit(self, state: MixtureState, x: Array) -> Array:
        return self.family.mixed(state.log_weights, self._logits(state, x))

    def step(self, state: MixtureState, x: Array, target: Array, weight: Array) -> MixtureState:
        losses = self.family.loss(self._logits(state, x), target[None])
        log_weights = reweighted(state.log_weights, losses, weight, self.weights, self.switching)
        state = self.map_states(lambda member, inner: member.step(inner, x, target, weight), state)
        return dataclasses.replace(state, log_weights=log_weights)

    @property
    def row_inputs(self) -> frozenset[str]:
        return frozenset.intersection(*(member.row_inputs for member in self.inner_learners()))

    def gated(self, state: MixtureState, gate: Array) -> MixtureState:
        """Each member is gated, and the log weights move back towards the prior's as θ does."""
        scores = gate * state.log_weights + (1 - gate) * jnp.log(self.weights)
        state = self.map_states(lambda member, inner: member.gated(inner, gate), state)
        return dataclasses.replace(state, log_weights=scores - log_sum_exp(scores))

    def with_offset(self, offset: Array) -> "Mixture":
        members = map_members(lambda m: m.with_offset(offset), self.stacked, self.members)
        return dataclasses.replace(self, members=members)

    def is_sound(self, state: MixtureState) -> Array:
        return super().is_sound(state) & jnp.isfinite(state.log_weights).all()

    def belief(self, state: MixtureState) -> Gaussian | None:
        """The mean and the covariance of the mixed posterior, if every member has a belief."""
        beliefs = self.map_parts(lambda member, inner: member.belief(inner), state)
        if any(belief is None for belief in beliefs):
            return None
        mixed = self.with_inner_states(state, beliefs)
        return Gaussian(Sum(mixed.theta), Dense(Sum(mixed.covariance)))

    def predictor(self, state: MixtureState) -> tuple[Learner, MixtureState]:
        learners, states = zip(*self.map_parts(predictor, state), strict=True)
        return self.with_inner_learners(learners), self.with_inner_states(state, states)


def mixture(
    learners: Sequence[object],
    *,
    weights: ArrayLike | None = None,
    switching: ArrayLike | None = None,
) -> Learner:
    """Predict the mean of the learners' probabilities, each weighted by its likelihood so far.

    On any sequence its total loss is at most ln K above that of the best of the K learners (for
    row weights up to 1). If one of them breaks down, so does the mixture.

    Args:
        learners: Any learners of the logistic family, or of one multinomial family.
        weights: Their prior weights, equal by default.
        switching: The share of the weights that returns to the prior at each step (Herbster and
            Warmuth's fixed share), so that the best learner may change over time.
    """
    members = [as_learner(learner) for learner in learners]
    if not members:
        raise ValueError("a mixture needs at least one learner")
    families = [member.family for member in members]
    if not alike(families) or not isinstance(families[0], Logistic | Multinomial):
        raise ValueError(
            "a mixture's learners must all be logistic, or all of one multinomial family"
        )
    stacked = alike(members) and bool(jax.tree.leaves(members))
    return Mixture(
        stack(members) if stacked else tuple(members),
        checks.shares("weights", weights, len(members)),
        None if switching is None else checks.within("switching", switching, "(0, 1)"),
        families[0],
        stacked,
    )
