"""The Bayesian mixture of learners."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.families import Family, Logistic, Multinomial
from ekf_jax.core.pytree import alike, node, stack, static
from ekf_jax.learners.protocol import Learner, as_learner


def _log_sum_exp(values: Array) -> Array:
    """Over the first axis."""
    top = jax.lax.stop_gradient(values.max(0))
    return top + jnp.log(jnp.exp(values - top[None]).sum(0))


def _map(function: Callable[..., Any], stacked: bool, *members: Any) -> Any:
    """The results of `function` on each member, held as the members are."""
    return jax.vmap(function)(*members) if stacked else tuple(map(function, *members))


def _each(function: Callable[..., Any], stacked: bool, *members: Any) -> Any:
    """The same, along a new first axis."""
    results = _map(function, stacked, *members)
    return results if stacked else stack(list(results))


@node
class MixtureState:
    """The members' states and their posterior weights.

    `theta`, `covariance` and `variances` are those of the mixed posterior.
    """

    log_weights: Array
    members: Any
    stacked: bool = static()

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    def average(self, function: Callable[[Any], Array]) -> Array:
        """The posterior mean of a function of the members' states, for each trial."""
        return self._for_trials(
            lambda s: jnp.tensordot(s.weights, _each(function, s.stacked, s.members), 1)
        )

    def _for_trials(self, function: Callable[["MixtureState"], Array]) -> Array:
        for _ in range(self.log_weights.ndim - 1):
            function = jax.vmap(function)
        return function(self)

    @property
    def theta(self) -> Array:
        return self.average(lambda member: member.theta)

    @property
    def intercept(self) -> Array:
        return self.average(lambda member: member.intercept)

    @property
    def covariance(self) -> Array:
        def moment(state: MixtureState) -> Array:
            def about_mean(member: Any) -> Array:
                offset = (member.theta - state.theta).ravel()
                return member.covariance + jnp.outer(offset, offset)

            return state.average(about_mean)

        return self._for_trials(moment)

    @property
    def variances(self) -> Array:
        return self._for_trials(
            lambda s: s.average(lambda m: m.variances + (m.theta - s.theta) ** 2)
        )

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        means, variances = _each(lambda member: member.logit_moments(x), self.stacked, self.members)
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean[None]) ** 2)

    def sample(self, key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        chosen = jax.random.categorical(first, self.log_weights, shape=(count,))
        draws = _each(lambda member: member.sample(second, count), self.stacked, self.members)
        return draws[chosen, jnp.arange(count)]


@node
class Mixture(Learner):
    """`members` is one learner with a leading axis if `stacked`, else a tuple of learners."""

    members: Any
    weights: Array
    switching: Array | None
    family: Family
    stacked: bool = static()

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> MixtureState:
        members = _map(lambda m: m._start(dim, horizon, dtype), self.stacked, self.members)
        return MixtureState(jnp.log(self.weights), members, self.stacked)

    def _logits(self, state: MixtureState, x: Array) -> Array:
        return _each(
            lambda member, s: member._logit(s, x), self.stacked, self.members, state.members
        )

    def _logit(self, state: MixtureState, x: Array) -> Array:
        logits = self._logits(state, x)
        if self.family.shape:
            return _log_sum_exp(state.log_weights[:, None] + jax.nn.log_softmax(logits))
        plus = state.log_weights - self.family.loss(logits, jnp.ones_like(logits))
        minus = state.log_weights - self.family.loss(logits, jnp.zeros_like(logits))
        return _log_sum_exp(plus) - _log_sum_exp(minus)

    def _step(self, state: MixtureState, x: Array, target: Array, weight: Array) -> MixtureState:
        scores = state.log_weights - weight * self.family.loss(self._logits(state, x), target[None])
        scores -= _log_sum_exp(scores)
        if self.switching is not None:
            scores = jnp.log((1 - self.switching) * jnp.exp(scores) + self.switching * self.weights)
        members = _map(
            lambda m, s: m._step(s, x, target, weight), self.stacked, self.members, state.members
        )
        return MixtureState(
            jnp.where(weight == 0, state.log_weights, scores), members, self.stacked
        )

    def _is_sound(self, state: MixtureState) -> Array:
        sound = _each(
            lambda member, s: member._is_sound(s), self.stacked, self.members, state.members
        )
        return sound.all() & jnp.isfinite(state.log_weights).all()

    def _dim(self, state: MixtureState) -> int | None:
        if self.stacked:
            return self.members._dim(state.members)
        return next(filter(None, map(lambda m, s: m._dim(s), self.members, state.members)), None)


def mixture(
    learners: Sequence[Any], *, weights: ArrayLike | None = None, switching: ArrayLike | None = None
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
