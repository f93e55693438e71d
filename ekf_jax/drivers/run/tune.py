"""Hyperparameters by gradient descent on the progressive loss."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import select
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.drivers.run import late
from ekf_jax.drivers.run.call import run_on
from ekf_jax.drivers.run.fit import Fit, Run
from ekf_jax.inputs.clock import Unit
from ekf_jax.inputs.rows import Rows
from ekf_jax.learners.wrappers.adaptor import as_learner
from ekf_jax.numerics.arithmetic import full_precision


def _log_cholesky(matrix: Array) -> Array:
    root = jnp.linalg.cholesky(matrix)
    return jnp.tril(root, -1) + jnp.diag(jnp.log(jnp.diag(root)))


@full_precision
def _from_log_cholesky(free: Array) -> Array:
    root = jnp.tril(free, -1) + jnp.diag(jnp.exp(jnp.diag(free)))
    return root @ root.T


# For each range, the maps to and from unconstrained numbers.
_RANGES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "real": (jnp.asarray, jnp.asarray),
    "positive": (jnp.log, jnp.exp),
    "unit": (jax.scipy.special.logit, jax.nn.sigmoid),
    "covariance": (_log_cholesky, _from_log_cholesky),
}
_USUAL = {"prior_mean": "real", "forgetting": "unit", "gate": "unit", "switching": "unit"}


class Tuned(NamedTuple):
    """What `ej.tune` returns.

    Attributes:
        learner: The learner with the best settings that were tried.
        settings: Those settings.
        losses: The mean progressive loss at each step of the descent, from the start on.
    """

    learner: Any
    settings: dict[str, Array]
    losses: Array


@transfers_deliberately
def tune(
    factory: Callable[..., Any],
    start: Mapping[str, ArrayLike],
    X: Any,
    y: ArrayLike,
    *,
    steps: int = 100,
    optimiser: Any = None,
    ranges: Mapping[str, str] | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    gates: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    times: Any = None,
    time_unit: Unit | None = None,
    known_at: Any = None,
) -> Tuned:
    """Tune the arguments of a learner's factory on the mean progressive loss of `ej.run`.

    Args:
        factory: Makes the learner from keyword arguments, as `ej.ekf` does.
        start: The arguments to tune, and their first values.
        X: As for `ej.run`. With a trial axis, the settings are tuned across all the trials.
        y: Likewise.
        steps: The number of steps of the descent.
        optimiser: An optax optimiser; by default Adam with a step of 0.2 that decays.
        ranges: "real", "positive", "unit" or "covariance" for any argument. By default
            `prior_mean` is real, `forgetting`, `gate` and `switching` are in (0, 1), a matrix is a
            covariance, and the rest are positive.
        mask: As for `ej.run`.
        weights: Likewise.
        gates: Likewise.
        offsets: Likewise.
        times: Likewise.
        time_unit: Likewise.
        known_at: Likewise.

    Examples:
        >>> import ekf_jax as ej
        >>> tuned = ej.tune(ej.ekf, {"prior_variance": 0.01}, [[1.0]] * 20, [1] * 20, steps=30)
        >>> bool(tuned.settings["prior_variance"] > 0.1)
        True
    """
    import optax

    family = as_learner(factory(**start)).family
    rows, clock = Rows.of(family, X, y, weights, mask, gates, offsets).timed(times, time_unit)
    data = rows, late.schedule(rows, times, known_at, clock)
    steps = checks.count("steps", steps)
    optimiser = optimiser or optax.adam(optax.cosine_decay_schedule(0.2, steps, 0.05))
    maps, free = {}, {}
    for name, value in start.items():
        usual = _USUAL.get(name, "covariance" if np.ndim(value) == 2 else "positive")
        kind = checks.choice(f"the range of {name}", (ranges or {}).get(name, usual), _RANGES)
        free[name] = _RANGES[kind][0](jnp.asarray(value, checks.float_dtype(rows.X.dtype)))
        maps[name] = _RANGES[kind][1]
        if not np.isfinite(np.asarray(free[name])).all():
            raise ValueError(f"{name} must start strictly inside its range, which is {kind!r}")

    def bounded(free: dict[str, Array]) -> dict[str, Array]:
        return {name: maps[name](value) for name, value in free.items()}

    def fit(settings: Mapping[str, Any], rows: Rows, schedule: late.Schedule | None) -> Fit:
        return run_on(Run(as_learner(factory(**settings))), rows, schedule=schedule)

    def loss(free: dict[str, Array], rows: Rows, schedule: late.Schedule | None) -> Array:
        result, used = fit(bounded(free), rows, schedule), rows.are_labelled(rows.y, rows.mask)
        total = used.sum() if rows.weights is None else jnp.where(used, rows.weights, 0).sum()
        return jnp.where(
            result.ok.all(), result.losses.sum() / total.astype(result.losses.dtype), jnp.nan
        )

    @jax.jit
    def descend(free: dict[str, Array], *data: Any) -> tuple[Any, Array]:
        def step(carry: Any, _: None) -> tuple[Any, Array]:
            free, memory, best, least = carry
            value, gradient = jax.value_and_grad(loss)(free, *data)
            update, memory = optimiser.update(gradient, memory, free)
            best = select(value < least, free, best)
            return (optax.apply_updates(free, update), memory, best, jnp.fmin(value, least)), value

        far = jnp.array(jnp.inf, checks.float_dtype(rows.X.dtype))
        carry, losses = lax.scan(step, (free, optimiser.init(free), free, far), length=steps + 1)
        return bounded(carry[2]), losses

    fit(start, *data)  # Outside `jit`, so that bad input raises.
    settings, losses = descend(free, *data)
    if not np.isfinite(losses).all():
        step = np.isfinite(losses).argmin()
        message = (
            f"the learner broke down at step {step} of the descent; the best before it is kept"
        )
        warnings.warn(message, checks.BreakdownWarning, stacklevel=3)
    return Tuned(factory(**settings), settings, losses)
