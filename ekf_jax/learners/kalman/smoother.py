"""The Rauch-Tung-Striebel smoother: a filter's θ at each step, given the later rows too."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.kalman.filter import Filter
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
    learner: Filter, filtered: Gaussian, weights: Array, gaps: Gap | None
) -> tuple[Array, Array]:
    """θ and its covariance at each step of one trial, from the filter's state after each row."""

    def step(
        later: tuple[Array, Array], now: tuple[Gaussian, tuple[Array, Gap | None]]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, (weight, gap) = now
        drifted = learner.drift(state, weight) if gap is None else learner.elapse(state, gap)
        P, predicted = state.covariance, drifted.covariance
        gain = jax.scipy.linalg.solve(predicted, P, assume_a="pos").T
        theta = state.theta + (gain @ (later[0] - state.theta).ravel()).reshape(state.theta.shape)
        covariance = P + gain @ (later[1] - predicted) @ gain.T
        smoothed = theta, (covariance + covariance.T) / 2
        return smoothed, smoothed

    last = jax.tree.map(lambda a: a[-1], filtered)
    end, earlier = (last.theta, last.covariance), jax.tree.map(lambda a: a[:-1], filtered)
    between = jax.tree.map(lambda a: a[1:], (weights, gaps))
    path = lax.scan(step, end, (earlier, between), reverse=True)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), path, end)
