"""What time does to a filter's belief, beyond adding noise: forgetting, and gates."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ekf_jax.core.pytree import node
from ekf_jax.numerics.arithmetic import is_largest
from ekf_jax.numerics.gaussian import G, Gaussian

# Forgetting is exact until a variance is this many times the prior's.
_CEILING = 10
# However long a gap, it divides P by at most exp of this, which cannot overflow.
_MOST_FORGOTTEN = 40


def forget(state: G, rate: Array, time: Array | None, prior_variances: Array) -> G:
    """P ← P / rate^time, held below a ceiling in directions that get no data.

    The variance furthest above its ceiling is brought back to it by a pseudo-observation that
    leaves θ alone. The others wait their turn, and stop growing at twice their ceiling.
    """
    ceiling = _CEILING * prior_variances
    if time is not None:
        rate = jnp.exp(jnp.maximum(time * jnp.log(rate), -_MOST_FORGOTTEN))
    variances = state.form.variances
    room = 2 * ceiling / variances
    growth = jnp.where(room * rate > 1, 1 / rate, jnp.maximum(room, 1))
    state = dataclasses.replace(state, form=state.form.stretch(jnp.sqrt(growth)))
    variances = variances * growth
    worst = is_largest(variances / ceiling).astype(variances.dtype)
    w = jnp.maximum(worst @ (1 / ceiling - 1 / variances), 0)
    w = w if time is None else jnp.where((time == 0).all(), 0, w)
    return state.absorb(worst, w, jnp.zeros_like(state.theta[:, 0] if state.is_shared else w))


def gate_over(gate: Array, time: Array) -> Array:
    """gate^time. At a gate of 0, a derivative that would be infinite is 0."""
    at_zero = jnp.where(
        time == 1, gate, jnp.where(time == 2, gate**2, (time == 0).astype(gate.dtype))
    )
    return jnp.where(gate == 0, at_zero, jnp.where(gate == 0, 1, gate) ** time)


@node
class WaitingGaussian(Gaussian):
    """The state of a filter with `drift_from="first_use"`.

    Attributes:
        started: For each feature, whether it has been other than 0 in a row that was learnt.
        count: The rows so far, if the filter counts them.
    """

    started: Array
    count: Array | None = None
