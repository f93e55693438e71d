"""The learner protocol, and the adaptor through which users' own learners follow it."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.arithmetic import full_precision
from ekf_jax.core.families import LOGISTIC, Family, observe, resolve
from ekf_jax.core.history import History
from ekf_jax.core.pytree import Packed, cast, is_float, is_traced, nbytes, node, pack, select

REMEDY = 'Use ej.auto() or form="square_root", compute in float64, or rescale the features.'
_MAX_WORK = 1e15


class Learner:
    """An online learner: a pytree of settings, with pure functions of a state.

    The library's learners implement `_start`, `_logit` and `_step` for one checked row, in the
    state's dtype. A user's learner needs only `init`, `predict` and `update`, and no base class.
    """

    family: Family

    def init(self, dim: int, *, horizon: int | None = None, dtype: Any = None) -> Any:
        """The state before any row.

        Args:
            dim: The number of features.
            horizon: The most rows that it will see. Only learners that keep history need it.
            dtype: float32 or float64; by default JAX's.
        """
        dim, dtype = checks.count("dim", dim), checks.float_dtype(dtype, strict=True)
        horizon = None if horizon is None else checks.count("horizon", horizon)
        self._state_shape(dim, horizon, dtype)
        return _init(self, dim, horizon, dtype)

    def predict(self, state: Any, x: ArrayLike) -> Array:
        """The logit for the features `x`, of shape (dim,), or one for each row of a matrix."""
        return _predict(self, state, self._features(state, x, rows=True))

    def update(self, state: Any, x: ArrayLike, y: ArrayLike, weight: ArrayLike = 1.0) -> Any:
        """The state after the row (x, y). A NaN label or a weight of 0 leaves it as it is."""
        x = self._features(state, x, rows=False)
        y, weight = checks.as_array("y", y), checks.within("weight", weight, "[0, inf)")
        if shape := np.shape(y):
            raise ValueError(f"update takes one label; got shape {shape}. Use ej.run for many")
        if not is_traced((self.family, y)):
            self.family.check(y)
        new, ok = _update(self, state, x, y, weight)
        if not is_traced(ok) and not ok:
            checks.finite_features(x)
            check_horizon(new)
            message = f"the arithmetic broke down in this update. {REMEDY}"
            warnings.warn(message, checks.BreakdownWarning, stacklevel=2)
        return new

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> Any:
        raise NotImplementedError

    def _logit(self, state: Any, x: Array) -> Array:
        return state.theta @ x

    def _step(self, state: Any, x: Array, target: Array, weight: Array) -> Any:
        raise NotImplementedError

    def _is_sound(self, state: Any) -> Array:
        """Whether the state can be trusted."""
        flags = [jnp.isfinite(a).all() for a in jax.tree.leaves(state) if is_float(a)]
        flags += [~history.overflowed.any() for history in histories(state)]
        return jnp.array(flags, bool).all()

    def _dim(self, state: Any) -> int | None:
        """The number of features that the state was made for, if that can be told."""
        return jax.eval_shape(_theta, state).shape[-1]

    def _check_cost(self, dim: int, steps: int) -> None:
        """Refuse a number of steps that could never be finished."""
        for part in jax.tree.leaves(
            self, is_leaf=lambda p: p is not self and isinstance(p, Learner)
        ):
            if isinstance(part, Learner):
                part._check_cost(dim, steps)

    def _state_shape(self, dim: int, horizon: int | None, dtype: Any, copies: int = 1) -> Any:
        """The shapes of a state, after checking that some copies of it fit in memory."""
        self._check_cost(dim, horizon or 0)
        shape = _init.eval_shape(self, dim, horizon, dtype)
        remedy = 'shorten the horizon, or use form="diagonal" or "low_rank" for many features'
        checks.fits_in_memory("the learner's state", 2 * copies * nbytes(shape), remedy)
        return shape

    def _features(self, state: Any, x: ArrayLike, *, rows: bool) -> Any:
        array, dim = checks.as_array("x", x), self._dim(state)
        if array.ndim == 0 or (array.ndim > 1 and not rows) or dim not in (None, array.shape[-1]):
            raise ValueError(
                f"x must have shape ({dim or 'dim'},) for this state; got {array.shape}"
            )
        if rows and not is_traced(array):
            checks.finite_features(array)
        return array


def _theta(state: Any) -> Array:
    return state.theta


def histories(state: Any) -> list[History]:
    """The buffers of past rows that a state holds."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, History))
    return [part for part in parts if isinstance(part, History)]


def check_horizon(state: Any) -> None:
    for history in histories(state):
        if (count := int(np.max(history.count))) > history.horizon:
            raise ValueError(
                f"the learner has seen {count} rows, which is past its horizon of "
                f"{history.horizon}: make the state with init(dim, horizon=) for all the rows"
            )


def refuse_quadratic_cost(name: str, dim: int, steps: int) -> None:
    """For a learner that reads all its past rows at each step."""
    work = float(steps) ** 2 * (dim**2 + 20)
    if work > _MAX_WORK:
        raise checks.TooLargeError(
            f"{name} over {steps:,} steps would need about {work:.0e} operations, or "
            f"{work / 1e10 / 86400:,.0f} days at 10 GFLOPS, and {steps * (dim + 2) * 4e-9:,.1f} GB "
            "of memory for each trial: use fewer steps, ej.sos(tolerance=0.1), or ej.ekf()"
        )


def state_dtype(state: Any) -> np.dtype:
    floats = (
        leaf.dtype for leaf in jax.tree.leaves(state) if hasattr(leaf, "dtype") and is_float(leaf)
    )
    return checks.float_dtype(next(floats, None))


@jax.jit(static_argnums=(1, 2, 3))
@full_precision
def _init(learner: Learner, dim: int, horizon: int | None, dtype: Any) -> Any:
    return cast(learner, dtype)._start(dim, horizon, dtype)


@jax.jit
@full_precision
def _predict(learner: Learner, state: Any, x: Array) -> Array:
    dtype = state_dtype(state)
    logit = cast(learner, dtype)._logit
    for _ in range(x.ndim - 1):
        logit = jax.vmap(logit, (None, 0))
    return logit(state, x.astype(dtype))


@jax.jit
@full_precision
def _update(learner: Learner, state: Any, x: Array, y: Array, weight: Array) -> tuple[Any, Array]:
    dtype = state_dtype(state)
    learner = cast(learner, dtype)
    target, weight = observe(learner.family, y.astype(dtype), weight.astype(dtype))
    state = learner._step(state, drop_padding(x.astype(dtype), weight), target, weight)
    return state, learner._is_sound(state)


def drop_padding(x: Array, weight: Array) -> Array:
    """A row that is skipped may hold anything: make it finite."""
    return jnp.where((weight == 0) & ~jnp.isfinite(x), 0, x)


def _accepts(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


@node
class Foreign(Learner):
    """A user's learner. It is given the labels -1 and +1, and never a row that is skipped."""

    packed: Packed
    family: Family

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> Any:
        init = self.packed.unpack().init
        options = {"horizon": horizon, "dtype": dtype}
        state = init(dim, **{name: v for name, v in options.items() if _accepts(init, name)})
        return cast(state, dtype)

    def _logit(self, state: Any, x: Array) -> Array:
        logit = jnp.asarray(self.packed.unpack().predict(state, x), x.dtype)
        if logit.shape != self.family.shape:
            raise ValueError(f"predict must return shape {self.family.shape}; got {logit.shape}")
        return logit

    def _step(self, state: Any, x: Array, target: Array, weight: Array) -> Any:
        update, y = self.packed.unpack().update, self.family.label(target)
        if _accepts(update, "weight"):
            new, usable = update(state, x, y, weight=weight), ~jnp.isnan(weight)
        else:
            new, usable = update(state, x, y), weight == 1
        if self.family.labels == LOGISTIC.labels:
            usable &= abs(y) == 1
        new = jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), new, state)
        new = jax.tree.map(lambda a: jnp.where(usable, a, jnp.nan) if is_float(a) else a, new)
        return select(weight == 0, state, new)

    def _dim(self, state: Any) -> int | None:
        return None

    def check_rows(self, y: Any, weights: Any) -> None:
        """Raise for rows that this learner cannot take."""
        if (
            not _accepts(self.packed.unpack().update, "weight")
            and not np.isin(weights, (0, 1)).all()
        ):
            raise ValueError("row weights need a learner whose update takes weight=")
        if self.family.labels == LOGISTIC.labels and ((y > 0) & (y < 1)).any():
            raise ValueError("soft labels work only with the library's own learners")


def as_learner(learner: Any) -> Learner:
    """The learner itself, or a user's learner in its adaptor."""
    if isinstance(learner, Learner) and type(learner)._start is not Learner._start:
        return learner
    missing = [m for m in ("init", "predict", "update") if not callable(getattr(learner, m, None))]
    if missing or isinstance(learner, type):
        hint = "call it first, as in ej.ekf()" if callable(learner) else f"it has no {missing[0]}"
        raise TypeError(f"{learner!r} is not a learner: {hint}")
    return Foreign(pack(learner), resolve(getattr(learner, "family", LOGISTIC)))


def logistic_only(name: str, family: Family | str) -> Family:
    if not isinstance(family := resolve(family), type(LOGISTIC)):
        raise ValueError(f"{name} supports only the logistic family; use ej.ekf(family=...)")
    return family
