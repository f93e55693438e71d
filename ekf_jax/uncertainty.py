"""What a filter's state says about its own uncertainty, reading (θ, P) as a Gaussian posterior.

Each function takes the state of one trial; use `jax.vmap` for several. `x` is one row or many,
dense or sparse.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.inputs import narrow
from ekf_jax.inputs.sparse import Ragged, Sparse
from ekf_jax.inputs.sparse_input import as_features
from ekf_jax.learners.states import naming_many_states, state_dtype
from ekf_jax.numerics.arithmetic import Sum, full_precision
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.moments import predictive_logit
from ekf_jax.numerics.softmax_moments import mean_softmax

__all__ = ["logit_interval", "logit_variance", "probability", "sample", "theta_interval"]


T = TypeVar("T")


class Posterior(Protocol):
    """The state of a filter, or of a mixture of filters."""

    @property
    def theta(self) -> Array: ...

    @property
    def variances(self) -> Array: ...

    def logit_moments(self, x: Array) -> tuple[Array, Array]: ...

    def sample(self, key: Array, count: int) -> Array: ...


def posterior_of(state: Any) -> Posterior:
    """The state, or the Gaussian of its `theta` and its `covariance`."""
    if hasattr(state, "logit_moments"):
        return state
    if not (hasattr(state, "theta") and hasattr(state, "covariance")):
        raise TypeError(
            "this state has no covariance: use a filter, such as ej.ekf or ej.auto, or give your "
            "own state a theta and a covariance"
        )
    theta, covariance = jnp.asarray(state.theta), jnp.asarray(state.covariance)
    if covariance.shape != (theta.size, theta.size):
        raise ValueError(
            f"the state's covariance must have shape {(theta.size, theta.size)}, to match its "
            f"theta; got {covariance.shape}"
        )
    return Gaussian(Sum(theta), Dense(Sum(covariance)))


@jax.jit(static_argnums=0)
@full_precision
def _for_rows(function: Callable[[Posterior, Array], T], state: Posterior, x: Any) -> T:
    if x.shape[-1:] != state.theta.shape[-1:]:
        raise ValueError(f"x must have {state.theta.shape[-1]} features; got shape {x.shape}")
    x = x.astype(state_dtype(state))
    with naming_many_states(state, ()):
        if isinstance(x, Sparse):
            return narrow.map_rows(function, state, getattr(state, "coefficient_arrays", None), x)
        rows = jax.vmap(function, (None, 0))(state, x.reshape(-1, x.shape[-1]))
    return jax.tree.map(lambda a: a.reshape(x.shape[:-1] + a.shape[1:]), rows)


@transfers_deliberately
def _apply(function: Callable[[Posterior, Array], T], state: Posterior, x: Any) -> T:
    state = posterior_of(state)
    rows = as_features("x", x)
    if isinstance(rows, Ragged):
        return narrow.by_width(lambda some: _for_rows(function, state, some), rows)
    if isinstance(rows, Sparse) and not is_traced(rows):
        rows.check()
    return _for_rows(function, state, rows)


def _moments(state: Posterior, x: Array) -> tuple[Array, Array]:
    return state.logit_moments(x)


def _probability(state: Posterior, x: Array) -> Array:
    if hasattr(state, "predictive_logit"):  # `ej.auto` guards its predictions against odd values.
        logit = state.predictive_logit(x)
        return jax.nn.softmax(logit) if logit.ndim else LOGISTIC.mean(logit)
    if hasattr(state, "mean_over_members"):  # A mixture's posterior is not one Gaussian.
        return state.mean_over_members(lambda member: _probability(member, x))
    mean, variance = state.logit_moments(x)
    if not mean.ndim:
        return LOGISTIC.mean(predictive_logit(mean, variance))
    if not hasattr(state, "logit_covariance"):
        raise NotImplementedError("for several classes, the state needs a theta and a covariance")
    return mean_softmax(mean, state.logit_covariance(x))


@transfers_deliberately
def _interval(mean: Array, variance: Array, level: ArrayLike) -> tuple[Array, Array]:
    tail = jnp.asarray((1 + checks.within("level", level, "(0, 1)")) / 2, mean.dtype)
    half = jax.scipy.special.ndtri(tail) * jnp.sqrt(variance)
    return mean - half, mean + half


def logit_variance(state: Posterior, x: Any) -> Array:
    """The posterior variance of the logit, xᵀPx."""
    return _apply(_moments, state, x)[1]


def probability(state: Posterior, x: Any) -> Array:
    """The posterior predictive P(y = +1 | x) = E[sigmoid(θᵀx)], or each class's E[softmax(θx)].

    With several classes it is a mean over 4096 fixed points, and is right to about 0.01. A state
    does not know its family: for any but the logistic and the multinomial, this has no meaning.
    """
    return _apply(_probability, state, x)


def logit_interval(state: Posterior, x: Any, level: ArrayLike = 0.95) -> tuple[Array, Array]:
    """A credible interval for the logit. Its sigmoid is one for the probability."""
    mean, variance = _apply(_moments, state, x)
    return _interval(mean, variance, level)


@transfers_deliberately
def theta_interval(state: Posterior, level: ArrayLike = 0.95) -> tuple[Array, Array]:
    """A credible interval for each coefficient."""
    state = posterior_of(state)
    return _interval(state.theta, state.variances, level)


@transfers_deliberately
@full_precision
def sample(state: Posterior, key: Array, count: int | None = None) -> Array:
    """Draw θ from the posterior once, or `count` times along a first axis."""
    state = posterior_of(state)
    return (
        state.sample(key, 1)[0]
        if count is None
        else state.sample(key, checks.count("count", count))
    )
