"""A block of rows of a rank-one filter at once, so that P is touched by only two matrix products.

The filter runs on the rows' logits and their covariances X P Xᵀ. That is exact up to rounding.
`forecast.py` gives those, `turns.py` runs the filter, and JAX differentiates the products.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core.loops import Loops
from ekf_jax.numerics.arithmetic import LARGEST_TRANSPOSED, precise_jvp
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.family import with_offset
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.shortcuts.forecast import Drift, Forecast, Gating
from ekf_jax.shortcuts.gains import Extras, RankOneFilter
from ekf_jax.shortcuts.turns import take_turns


def _product(left: Array, right: Array) -> Array:
    """The product leftᵀ right.

    It is several times as fast if the transpose is written out first.
    """
    return lax.optimization_barrier(left.T) @ right


@precise_jvp
def _sum_of_squares(directions: Array, factors: Array) -> Array:
    """Σ a u uᵀ, symmetric to the bit. The filter would never damp an asymmetry."""
    # Both sides get √a. A second derivative may come through here, and √a has none at a skipped
    # row's 0. So it is a constant, and one side adds the change in a, which is 0.
    fixed = lax.stop_gradient(factors)
    left = jnp.where(fixed == 0, 1, jnp.sqrt(fixed))
    right = jnp.sqrt(fixed) + (factors - fixed) / left
    return _product(directions * left[:, None], directions * right[:, None])


@_sum_of_squares.defjvp
def _sum_of_squares_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (directions, factors), (ddirections, dfactors) = primals, tangents
    half = ddirections * factors[:, None] + directions * dfactors[:, None] / 2
    change = _product(directions, half)
    mirrored = change.T if len(change) <= LARGEST_TRANSPOSED else _product(half, directions)
    return _sum_of_squares(*primals), change + mirrored


def at_once(
    loops: Loops,
    learner: RankOneFilter,
    belief: Gaussian,
    drift: Drift | None,
    X: Array,
    extras: Extras,
    queries: Array | None = None,
    gating: Gating | None = None,
) -> tuple[Gaussian, Array, Array | None]:
    """The belief after a block of rows X, of shape (rows, dim); their logits; and the answers."""
    forecast = Forecast.of(belief, drift, gating)
    images = forecast.images(X)

    def moments(rows: Array) -> tuple[Array, Array]:
        return forecast.logits(rows), forecast.covariances(rows, images)

    if queries is None:
        logits, covariances = moments(X)
    else:  # The keys and the queries share their products.
        (logits, of_queries), (covariances, with_keys) = jax.vmap(moments)(jnp.stack([X, queries]))
    logits, extras = with_offset(logits, extras.offset), extras._replace(offset=None)
    turns, answers = take_turns(loops, learner, logits, covariances, extras), None
    shrinks, moves, _ = turns.gains
    if queries is not None:
        reach = jnp.tril(with_keys @ turns.combinations.T)  # qᵀu, for the rows up to each query's.
        variances = (forecast.images(queries) * queries).sum(1) - reach**2 @ shrinks
        answers = jax.vmap(learner.predicted)(of_queries + reach @ moves, variances)
    belief, images = forecast.at_the_end(images)
    directions = turns.combinations @ images
    assert isinstance(belief.form, Dense)
    P = Dense(belief.form.entries.add(-_sum_of_squares(directions, shrinks)))
    change = _product(moves, directions) if moves.ndim == 2 else moves @ directions
    return belief.moved(change, P), turns.gains.predicted(turns.logits), answers
