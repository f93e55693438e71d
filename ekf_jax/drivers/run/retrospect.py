"""Estimates that use all the rows: the best fixed θ, and the smoothed path of a moving one."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax import executor, tracing
from ekf_jax.core import checks
from ekf_jax.core.exporting import exportable
from ekf_jax.core.pytree import cast
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.drivers.comparator import Comparator, comparator
from ekf_jax.drivers.run.call import run_on
from ekf_jax.drivers.run.fit import Run
from ekf_jax.inputs.clock import Unit
from ekf_jax.inputs.rows import Rows
from ekf_jax.learners.answers import family_answers
from ekf_jax.learners.kalman.filter import Filter
from ekf_jax.learners.kalman.smoother import as_smoothable, smoothed_path
from ekf_jax.learners.sizes import FOR_MANY_FEATURES
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import BestFit


def _label_shape(rows: Rows) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), checks.float_dtype(rows.X.dtype))


def _hindsight(shard: executor.Shard, settings: tuple[Family, Comparator], rows: Rows) -> BestFit:
    if rows.X.ndim == 3:
        return shard.map(lambda trial: _hindsight(shard, settings, trial), rows)
    rows = rows.floating()
    family, competing = cast(settings, rows.X.dtype)
    history = History.of(*rows.observed(family))
    return competing.fit(family, history, history.count)


@transfers_deliberately
def hindsight(
    X: Any,
    y: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    family: Family | str = "logistic",
    radius: ArrayLike | None = None,
    prior_variance: ArrayLike | None = None,
) -> BestFit:
    """The fixed θ of least total loss: `theta`, `loss` and `converged`.

    With `radius=B` it is the best θ with |θ| <= B. With `prior_variance=p` each θ pays |θ|²/(2p),
    which is part of `loss`: see `ej.comparator`. The other arguments are those of `ej.run`.

    Separable rows have no best θ, and collinear ones have many. So without a prior it minimises the
    loss plus λ/2 Σ_j θ_j² mean(x_j²), which is not part of `loss`. λ is 1e-8 in float64, and at
    most 1e-3 in float32. The solver is Newton's with a line search. Its derivatives are implicit,
    and exist in the rows, the radius and the prior.

    Examples:
        >>> import ekf_jax as ej
        >>> best = ej.hindsight([[1.0], [2.0]], [1, 1], radius=3)
        >>> print(f"{best.theta[0]:.3f} {best.loss:.3f}")
        3.000 0.051
    """
    family, competing = resolve(family), comparator(radius=radius, prior_variance=prior_variance)
    rows = Rows.of(family, X, y, weights, mask).aligned()
    if rows.is_sparse:
        needed = 24.0 * (rows.X.size + (rows.X.dim * np.prod(family.shape)) ** 2)
        checks.fits_in_memory("the fit in hindsight", needed, FOR_MANY_FEATURES)
    if not rows.X.size:
        raise ValueError("the fit in hindsight needs at least one row")
    pinned = tracing.pin_code(family, family_answers, _label_shape(rows))
    if eager := not tracing.is_transformed():
        rows.check(family)
    fit = executor.over_trials(_hindsight, (), (pinned, competing), rows, X=rows.placed)
    if eager and not np.all(fit.converged):
        warnings.warn(
            "the fit in hindsight did not converge", checks.BreakdownWarning, stacklevel=3
        )
    return fit


@exportable
class Smoothed(NamedTuple):
    """θ at each step, given all the rows.

    Attributes:
        theta: Shape (steps, dim), after any axis of trials.
        covariance: Shape (steps, dim, dim).
        ok: False where the arithmetic broke down.
    """

    theta: Array
    covariance: Array
    ok: Array


def _whole(state: Gaussian) -> Gaussian:
    return state


def _backward(
    shard: executor.Shard, learner: Filter, data: tuple[Gaussian, Rows]
) -> tuple[Array, Array]:
    filtered, rows = data
    if rows.X.ndim == 3:
        return jax.vmap(lambda trial: _backward(shard, learner, trial))(data)
    learner = cast(learner, filtered.theta.dtype)
    rows = rows.floating()
    weights = rows.targets_and_weights(learner.family)[1]
    return smoothed_path(learner, filtered, weights, rows.gaps, rows.further_inputs().get("gates"))


@transfers_deliberately
def smooth(
    learner: object,
    X: Any,
    y: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    gates: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    times: Any = None,
    time_unit: Unit | None = None,
) -> Smoothed:
    """The Rauch-Tung-Striebel smoother, for a filter that drifts, or has gates.

    It keeps a covariance for every step. The arguments are those of `ej.run`.
    """
    learner = as_smoothable(learner)
    rows = Rows.of(learner.family, X, y, weights, mask, gates, offsets).timed(times, time_unit)[0]
    if not rows.X.size:
        raise ValueError("smoothing needs at least one row")
    dim = rows.X.shape[-1]
    needed = 24.0 * rows.X.size / dim * learner.prior.size((*learner.family.shape, dim)) ** 2
    checks.fits_in_memory("a covariance for every step", needed, "smooth fewer rows at a time")
    fit, rows = run_on(Run(learner, _whole), rows), rows.aligned()
    family = tracing.pin_code(learner.family, family_answers, _label_shape(rows))
    pinned = dataclasses.replace(learner, family=family)
    theta, covariance = executor.over_trials(
        _backward, (), pinned, (fit.recorded, rows), X=rows.placed
    )
    ok = fit.ok & jnp.isfinite(covariance).all((-1, -2, -3))
    if not tracing.is_transformed() and np.any(fit.ok & ~ok):
        warnings.warn("the smoother broke down: use float64", checks.BreakdownWarning, stacklevel=3)
    return Smoothed(theta, covariance, ok)
