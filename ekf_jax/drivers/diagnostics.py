"""The quantities in which the paper's bounds are stated, measured along a run."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node, static
from ekf_jax.inputs.rows import Rows
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.numerics.arithmetic import symmetric
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History


@node
class Extremes:
    """The largest values of the diagnostics so far. Those of the two norms are squared."""

    features: Array
    parameter: Array
    logit: Array
    unlocalised: Array | None
    pairs: Array | None
    seen: History | None

    def report(self) -> dict[str, Array]:
        """Named as the arguments of `ej.bounds` are."""
        values = {
            "feature_bound": jnp.sqrt(self.features),
            "parameter_bound": jnp.sqrt(self.parameter),
            "logit_bound": self.logit,
            "all_pairs_logit_bound": self.pairs,
            "unlocalised": self.unlocalised,
        }
        return {name: value for name, value in values.items() if value is not None}


@node
class Diagnostics:
    epsilon: Array
    theta: Array | None
    all_pairs: bool = static()
    samples: int | None = static()

    def start(self, state: object, dim: int, horizon: int, *, located: bool) -> Extremes:
        theta = getattr(state, "theta", None)
        if theta is None or theta.shape != (dim,):
            raise ValueError("diagnostics need a learner with one logit, whose state has a theta")
        if self.theta is not None and self.theta.shape != (dim,):
            raise ValueError(
                f"the diagnostics' theta must have shape ({dim},); got {self.theta.shape}"
            )
        zero = jnp.zeros((), theta.dtype)
        count = jnp.int32(0) if located or self.theta is not None else None
        if not self.all_pairs:
            return Extremes(zero, zero, zero, count, None, None)
        return Extremes(
            zero, zero, zero, count, zero, History.empty(dim, horizon, LOGISTIC, zero.dtype)
        )

    def observe(
        self, old: Extremes, theta: Array, x: Array, weight: Array, truth: Array | None
    ) -> Extremes:
        """The extremes after the step that has this θ_t and this row X_t."""
        used = weight != 0

        def larger(record: Array, value: Array) -> Array:
            return jnp.where(used, jnp.maximum(record, value), record)

        logit, count, pairs, seen = theta @ x, old.unlocalised, old.pairs, old.seen
        if count is not None:
            gap = logit - (truth if self.theta is None else self.theta) @ x  # type: ignore[operator]
            count += (used & (abs(gap) > self.epsilon)).astype(count.dtype)
        if seen is not None and pairs is not None:
            seen = seen.append(x, jnp.zeros_like(weight), weight)
            pairs = larger(pairs, abs(theta @ seen.blocks.features).max())
        norms = larger(old.features, x @ x), larger(old.parameter, theta @ theta)
        return Extremes(*norms, larger(old.logit, abs(logit)), count, pairs, seen)


def assumptions(state: Gaussian, family: Family, X: Array, t: Array) -> dict[str, Array]:
    """t λ_min(E[P_{t+1} X Xᵀ]) and t² E|P_{t+1} X|², over draws `X` of the next row's features."""

    def gain(x: Array) -> Array:
        w = family.curvature(state.theta @ x)
        return state.form.add_precision(x, w)[1](jnp.ones_like(w))

    gains = t * jax.vmap(gain)(X)
    least = jnp.linalg.eigvalsh(symmetric(gains.T @ X / len(X)))[0]
    return {"m1": least, "m2": (gains**2).sum(1).mean()}


def assumptions_on_rows(
    samples: int, learner: Learner[State], state: State, rows: Rows
) -> dict[str, Array]:
    """Estimate m1 and m2 after a run, with evenly spaced rows that it has learnt as the draws."""
    if (belief := learner.belief(state)) is None:
        return {}
    X, _, weights = rows.observed(learner.family)
    learnt = jnp.cumsum(weights != 0)
    ranks = (jnp.arange(samples, dtype=X.dtype) + 0.5) / samples * learnt[-1]
    draws = X[jnp.searchsorted(learnt, ranks, side="right")]
    return assumptions(belief, learner.family, draws, (learnt[-1] + 1).astype(X.dtype))


def diagnostics(
    *,
    epsilon: ArrayLike = 0.5,
    theta: ArrayLike | None = None,
    all_pairs: bool = False,
    samples: int | None = None,
) -> Diagnostics:
    """What `ej.run` and `ej.study` record when given `diagnostics=`; `True` means these defaults.

    They always record `feature_bound` (D_X), `parameter_bound` (D_θ) and `logit_bound` (D).

    Args:
        epsilon: `unlocalised` counts the steps outside T_ε, where |(θ_t - θ*)ᵀX_t| > ε.
        theta: θ*, for that count. A study takes it from the stream.
        all_pairs: Also record `all_pairs_logit_bound`, the largest |θ_tᵀX_s| for s ≤ t. It keeps
            the rows, and costs O(n) a step.
        samples: For a Kalman filter, this many rows estimate `m1` and `m2`, the constants of
            Assumptions 1 and 2. A study draws them at each checkpoint: 1024 by default, and 0
            skips them. A run from the prior takes them from its own rows, at its end, if asked.
    """
    truth = None if theta is None else checks.finite("theta", theta)
    samples = None if samples is None else checks.count("samples", samples, 0)
    return Diagnostics(checks.positive("epsilon", epsilon), truth, all_pairs, samples)


def resolve(request: Diagnostics | bool | None) -> Diagnostics | None:
    if request is not None and not isinstance(request, Diagnostics | bool):
        raise TypeError(f"diagnostics must be True or come from ej.diagnostics(); got {request!r}")
    return diagnostics() if request is True else request or None
