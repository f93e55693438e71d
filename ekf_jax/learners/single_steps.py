"""The work behind `Learner.predict` and `Learner.update`: their checks and compiled functions."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax import tracing
from ekf_jax.core import checks
from ekf_jax.core.pytree import cast, is_traced, is_tracer
from ekf_jax.core.varying import varying_together
from ekf_jax.inputs import narrow, stacking
from ekf_jax.inputs.clock import Timed, Unit
from ekf_jax.inputs.rows import checked_gates
from ekf_jax.inputs.sparse import Ragged, Sparse, check_features
from ekf_jax.inputs.sparse_input import as_features
from ekf_jax.learners.row_inputs import checked_for_a_step, for_row
from ekf_jax.learners.sizes import check_horizon
from ekf_jax.learners.states import naming_many_states, state_dtype
from ekf_jax.learners.timing import at_time, awaited_by, for_prediction, with_clock
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.family import drop_padding, observe

REMEDY = 'Use ej.auto() or form="square_root", compute in float64, or rescale the features.'


def predict(
    learner: Any,
    state: Any,
    x: Any,
    gate: ArrayLike | None,
    offset: ArrayLike | None,
    time: object,
    time_unit: Unit | None,
) -> Array:
    features = as_features("x", x)
    gate, offset = checked_for_a_step(learner, gate, offset, features.shape[:-1])
    learner, state, _, ok = for_prediction(learner, state, time, time_unit)
    if isinstance(features, Ragged) and offset is None:
        logits = narrow.by_width(lambda rows: _predict(learner, state, rows, gate), features)
    else:
        logits = _predict(learner, state, stacking.aligned(features), gate, offset)
    if not is_traced(features):
        check_features(features)
    return jnp.where(ok, logits, jnp.nan) if is_tracer(ok) else logits


def update(
    learner: Any,
    state: Any,
    x: Any,
    y: ArrayLike,
    weight: ArrayLike,
    gate: ArrayLike | None,
    offset: ArrayLike | None,
    time: object,
    time_unit: Unit | None,
) -> Any:
    # Values are looked at only after a failure, since a check takes as long as the step.
    row = _one_row(as_features("x", x)), _number("y", y), _number("weight", weight)
    stepping, clock = learner, None
    if time is not None or time_unit is not None or isinstance(state, Timed):
        awaited_by(state, can_learn_them=False)
        stepping, state, clock, _ = at_time(learner, state, time, time_unit)
    is_unweighted = isinstance(row[2], float) and row[2] == 1  # Then none is transferred.
    further = checked_for_a_step(learner, gate, offset)
    new, ok = _update(stepping, state, *row[:2], None if is_unweighted else row[2], *further)
    if is_tracer(ok) or not np.asarray(ok):  # Quicker than JAX's own `bool`.
        _explain_failure(learner, new, ok, *row)
    return new if clock is None else with_clock(learner, new, clock)


def _explain_failure(learner: Any, new: Any, ok: Array, x: Array, y: Array, weight: Array) -> None:
    """Raise if what is known of the row is not valid, and otherwise warn of any breakdown."""
    checks.within("weight", weight, "[0, inf)")
    if not is_traced((learner.family, y)):
        (learner.family.check_vectors if np.ndim(y) else learner.family.check)(y)
    if not is_traced(ok):
        check_features(x)
        learner.check_rows(np.asarray(y, float)[None], np.asarray(weight, float)[None])
        check_horizon(learner, new)
        message = f"the arithmetic broke down in this update. {REMEDY}"
        warnings.warn(message, checks.BreakdownWarning, stacklevel=5)


def _number(name: str, value: ArrayLike) -> Any:
    """Convert a scalar of Python or NumPy to a float, so that all kinds share a program."""
    is_plain = isinstance(value, int | float | np.integer | np.floating | np.bool_)
    return float(value) if is_plain else checks.as_array(name, value)  # type: ignore[arg-type]


def _one_row(x: Any) -> Any:
    """Drop the axis of rows from a sparse matrix of one row, which SciPy always has."""
    if isinstance(x, Ragged) and x.shape[0] == 1:
        return x.rows(x.spans, x.widths[-1])[0]
    return x[0] if isinstance(x, Sparse) and x.shape[:-1] == (1,) else x


def _check_features(x: Any, dim: int | None, *, rows: bool) -> None:
    if x.ndim == 0 or (x.ndim > 1 and not rows) or dim not in (None, x.shape[-1]):
        raise ValueError(f"x must have shape ({dim or 'dim'},) for this state; got {x.shape}")


@tracing.Jitted
@full_precision
def _predict(
    learner: Any, state: Any, x: Array | Sparse, gate: Any = None, offset: Any = None
) -> Array:
    with naming_many_states(state, learner.family.shape):
        _check_features(x, learner.feature_count(state), rows=True)
        dtype = state_dtype(state)
        settings, x = cast((learner, gate, offset), dtype), x.astype(dtype)
        (learner, gate, offset), state, x = varying_together((settings, state, x))
        state = state if gate is None else learner.gated(state, checked_gates(gate))
        if offset is None:
            return _logits(learner, state, x)

        def shifted(x: Any, offset: Array) -> Array:
            return _logits(learner.with_offset(offset), state, x)

        for _ in range(x.ndim - 1):
            shifted = jax.vmap(shifted)
        return shifted(x, offset)


def _logits(learner: Any, state: Any, x: Array | Sparse) -> Array:
    if isinstance(x, Sparse):
        arrays = learner.coefficient_arrays(state)
        return narrow.map_rows(
            lambda pair, row: pair[0].logit(pair[1], row), (learner, state), arrays, x
        )
    logit = learner.logit
    for _ in range(x.ndim - 1):
        logit = jax.vmap(logit, (None, 0))
    return logit(state, x)


@tracing.Jitted
@full_precision
def _update(
    learner: Any, state: Any, x: Any, y: Any, weight: Any, gate: Any, offset: Any
) -> tuple[Any, Array]:
    y, weight = jnp.asarray(y), jnp.asarray(1.0 if weight is None else weight)
    if y.shape not in (shapes := learner.family.label_shapes) or weight.shape:
        of_shape = f" of shape {' or '.join(map(str, shapes))}" if any(shapes) else ""
        raise ValueError(
            f"update takes one label{of_shape} and one weight; got shapes {y.shape} and "
            f"{weight.shape}. Use ej.run for many"
        )
    with naming_many_states(state, learner.family.shape):
        _check_features(x, learner.feature_count(state), rows=False)
        dtype = state_dtype(state)
        settings, x = cast((learner, gate, offset), dtype), x.astype(dtype)
        (learner, gate, offset), state, x, y = varying_together((settings, state, x, y))
        gate = None if gate is None else checked_gates(gate)
        return _learn(*for_row(learner, state, gate, offset), x, y, weight)


def _learn(learner: Any, state: Any, x: Any, y: Array, weight: Array) -> tuple[Any, Array]:
    dtype = x.dtype
    is_valid = (weight >= 0) & (weight < jnp.inf)
    target, weight = observe(learner.family, y.astype(dtype), weight.astype(dtype))

    def step(pair: tuple[Any, Any], x: Array) -> tuple[Any, Any]:
        learner, state = pair
        return learner, learner.step(state, drop_padding(x, weight), target, weight)

    if isinstance(x, Sparse):
        is_valid &= x.is_in_range.all()
        arrays = None if learner.drifts_by_rows else learner.coefficient_arrays(state)
        state = narrow.changed(step, (learner, state), arrays, x)[1]
    else:
        state = step((learner, state), x)[1]
    return state, is_valid & ~jnp.isnan(weight) & learner.is_sound(state)
