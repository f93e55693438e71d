"""The Rauch-Tung-Striebel smoother: a filter's θ at each step, given the later rows too."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.kalman.filter import Filter
from ekf_jax.numerics.arithmetic import diagonal
from ekf_jax.numerics.covariance import EXACT_FORMS
from ekf_jax.numerics.gaussian import Gaussian


def as_smoothable(learner: object) -> Filter:
    """The learner, if it is a filter that keeps all of P. Any other is refused."""
    if not isinstance(learner, Filter) or learner.prior.form not in EXACT_FORMS:
        raise ValueError(
            'smooth needs a Kalman filter, such as ej.ekf, in "covariance" or "square_root" form. '
            "A filter inside ej.delayed or another wrapper does not count as one"
        )
    return learner


def smoothed_path(
    learner: Filter, filtered: Gaussian, weights: Array, gaps: Gap | None, gates: Array | None
) -> tuple[Array, Array]:
    """θ and its covariance at each step of one trial, from the filter's state after each row."""

    def moved_on(state: Gaussian, weight: Array, gap: Gap | None, gate: Array | None) -> Gaussian:
        """The belief that the next row is learnt from."""
        state = state if gap is None else learner.elapse(state, gap)
        state = state if gate is None else learner.gated(state, gate)
        return learner.drift(state, weight) if gap is None else state

    def step(
        later: tuple[Array, Array], now: tuple[Gaussian, tuple[Array, Gap | None, Array | None]]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, (weight, gap, gate) = now
        drifted = moved_on(state, weight, gap, gate)
        P, predicted = state.covariance, drifted.covariance
        kept = learner.gate_before(weight, gap) * (1 if gate is None else gate)  # Of θ - θ₁.
        # A coefficient that is known exactly has a row of zeros, and gets no gain.
        known = jnp.diag((diagonal(predicted) == 0).astype(P.dtype))
        gain = kept * jax.scipy.linalg.solve(predicted + known, P, assume_a="pos").T
        surprise = (later[0] - drifted.theta).reshape(-1, len(P))
        theta = state.theta + (surprise @ gain.T).reshape(state.theta.shape)
        covariance = P + gain @ (later[1] - predicted) @ gain.T
        smoothed = theta, (covariance + covariance.T) / 2
        return smoothed, smoothed

    last = jax.tree.map(lambda a: a[-1], filtered)
    end, earlier = (last.theta, last.covariance), jax.tree.map(lambda a: a[:-1], filtered)
    between = jax.tree.map(lambda a: a[1:], (weights, gaps, gates))
    path = lax.scan(step, end, (earlier, between), reverse=True)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), path, end)
