"""One pass of a learner over stored rows."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.arithmetic import full_precision
from ekf_jax.core.gaussian import Gaussian
from ekf_jax.core.pytree import cast, node, size
from ekf_jax.drivers import paths
from ekf_jax.drivers.diagnostics import Diagnostics, Watched, assumptions_on_rows, resolve
from ekf_jax.drivers.rows import Rows, row_step, score
from ekf_jax.learners.protocol import REMEDY, Foreign, Learner, as_learner, check_horizon, histories
from ekf_jax.xla import devices
from ekf_jax.xla.kernel import WIDE_VECTORS
from ekf_jax.xla.linalg import one_matrix_at_a_time
from ekf_jax.xla.rewrite import call_rewritten

# Below this many multiplications, starting threads costs more than they save.
_THREADED_WORK = 2e7
# However small the state, a step takes as long as this many.
_STEP_WORK = 200


@node
class Fit:
    """What `ej.run` returns. Each field has a first axis of trials if X has one.

    Attributes:
        state: The state after the last row.
        logits: Each row's logit, predicted before its label was seen.
        losses: Each row's loss times its weight; 0 for a skipped row.
        ok: False where the arithmetic broke down, or the input was invalid under `jit`.
        recorded: What `record` returned after each row, along an axis of steps.
        diagnostics: What `ej.diagnostics` describes, by name, if it was asked for.
    """

    state: Any
    logits: Array
    losses: Array
    ok: Array
    recorded: Any = None
    diagnostics: dict[str, Array] | None = None


def _for_trials(state: Any, trials: int) -> Any:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (trials, *a.shape)), state)


@full_precision
def _fit(
    learner: Learner,
    state: Any,
    rows: Rows,
    watch: Diagnostics | None,
    offset: Array,
    *,
    path: Callable[..., Any],
    trials: int,
    fresh: int | None,
) -> Fit:
    """`trials` trials from `offset` on. A `fresh` state is made here, with that horizon."""
    rows = rows.floating()
    alone, dtype = rows.X.ndim == 2, rows.X.dtype
    learner, state = cast((learner, state), dtype)
    if alone:
        state, rows = jax.tree.map(lambda a: a[None], (state, rows))
    if fresh is None:
        state = paths.window(state, offset, trials)
    else:
        state = _for_trials(learner._start(rows.X.shape[-1], fresh, dtype), trials)
    driven, recorded, measured = learner, [], None
    if watch is not None:
        watch, (steps, dim) = cast(watch, dtype), rows.X.shape[1:]
        start = functools.partial(watch.start, dim=dim, horizon=max(steps, 1), located=False)
        driven, state = Watched(learner, watch, learner.family), (state, jax.vmap(start)(state))
    if rows.X.size:
        state, (logits, *recorded) = path(driven, state, rows, offset)
    else:
        logits = jnp.zeros(rows.y.shape + learner.family.shape, dtype)
    rows = paths.window(rows, offset, trials)
    losses, clean = score(learner.family, rows, logits)
    if watch is not None:
        state, measured = state[0], state[1].report()
        if watch.samples and isinstance(state, Gaussian) and fresh is not None and rows.X.size:
            estimate = functools.partial(assumptions_on_rows, watch.samples, learner.family)
            measured |= jax.vmap(estimate)(state, rows)
    ok = clean & jax.vmap(learner._is_sound, axis_size=trials)(state)
    fit = Fit(state, logits, losses, ok, recorded[0] if recorded else None, measured)
    return jax.tree.map(lambda a: a[0], fit) if alone else fit


@dataclasses.dataclass(frozen=True)
class _Path:
    """Which path to take, and what to record on it."""

    kind: Literal["plain", "cpu", "traced"]
    record: Callable[[Any], Any] | None

    def _recording_step(self, learner: Learner, state: Any, row: Rows) -> Any:
        assert self.record is not None
        state, (logit,) = row_step(learner, state, row)
        return state, (logit, self.record(state[0] if isinstance(learner, Watched) else state))

    def __call__(self, learner: Learner, state: Any, rows: Rows, offset: Array) -> Any:
        step = row_step if self.record is None else self._recording_step
        if self.kind == "cpu":
            return paths.on_cpu(step, paths.shared(learner), learner, state, rows, offset)
        if self.kind == "plain":
            return paths.plain(step, paths.shared(learner), learner, state, rows)
        return paths.traced(step, learner, state, rows)


_STATIC = ("path", "trials", "fresh")
_fit_anywhere = jax.jit(_fit, static_argnames=_STATIC)


@jax.jit(static_argnames=_STATIC, compiler_options=WIDE_VECTORS)
def _fit_on_cpu(*arguments: Any, **static: Any) -> Fit:
    return call_rewritten(one_matrix_at_a_time, functools.partial(_fit, **static), *arguments)


@jax.jit(static_argnums=1)
def _join(parts: list[Fit], overlap: int) -> Fit:
    return jax.tree.map(lambda *a: jnp.concatenate([*a[:-1], a[-1][overlap:]]), *parts)


def _on_cores(
    arguments: tuple[Any, ...], path: _Path, trials: int, fresh: int | None, work: float
) -> Fit:
    """Equal shares of the trials, one to a thread. The last share may overlap its neighbour."""
    call = functools.partial(_fit_on_cpu, path=path, fresh=fresh)
    if trials < 2 or devices.cores() == 1 or work < _THREADED_WORK:
        return call(*arguments, np.int32(0), trials=trials)
    share = -(-trials // devices.cores())
    arguments = jax.device_put(arguments, devices.local_devices()[0])
    offsets = [np.int32(min(first, trials - share)) for first in range(0, trials, share)]
    with devices.in_threads(
        lambda offset: call(*arguments, offset, trials=share), offsets, len(offsets)
    ) as parts:
        return _join([part.result() for part in parts], -trials % share)


def _check_state(state: Any, expected: Any, leading: tuple[int, ...]) -> Any:
    """The caller's state, spread over the trials if it has no trial axis."""
    shapes = [[np.shape(a) for a in jax.tree.leaves(tree)] for tree in (state, expected)]
    structures: list[Any] = [jax.tree.structure(tree) for tree in (state, expected)]
    if structures[0] == structures[1]:
        if shapes[0] == [leading + shape for shape in shapes[1]]:
            return state
        if shapes[0] == shapes[1]:
            return _for_trials(jax.tree.map(jnp.asarray, state), *leading)
    raise ValueError(
        "state does not fit this learner and X: it must come from the same kind of learner, "
        f"with as many features and trials. Its arrays have shapes {shapes[0]}, not {shapes[1]}"
    )


def _diagnose(learner: Learner, rows: Rows, fit: Fit) -> None:
    """Raise if a failure comes from bad input, and otherwise warn of the breakdown."""
    used = rows.check(learner.family)
    if isinstance(learner, Foreign):
        learner.check_rows(*used)
    check_horizon(fit.state)
    ok, losses = np.atleast_1d(fit.ok), np.atleast_2d(fit.losses)
    trial = int(ok.argmin())
    step = int(np.append(np.isfinite(losses[trial]), False).argmin())
    where = (
        f" of trial {trial} ({(~ok).sum()} of {len(ok)} trials failed)" if rows.X.ndim == 3 else ""
    )
    message = f"the arithmetic broke down by step {step}{where}, so ok is False. {REMEDY}"
    warnings.warn(message, checks.BreakdownWarning, stacklevel=3)


def run(
    learner: Any,
    X: ArrayLike,
    y: ArrayLike,
    *,
    state: Any = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    horizon: int | None = None,
    record: Callable[[Any], Any] | None = None,
    diagnostics: Diagnostics | bool | None = None,
    fast: bool = True,
) -> Fit:
    """Take a learner over the rows in order, predicting each before it learns from it.

    It computes in X's floating dtype, and works under `jit`, `vmap`, `grad` and `jvp`. Outside
    them, bad input raises and a breakdown warns; inside, both clear `ok`.

    Args:
        learner: One of the library's, or any object with `init`, `predict` and `update`.
        X: Features, of shape (steps, dim) or (trials, steps, dim).
        y: Labels: -1/+1, 0/1, booleans or probabilities. A row labelled NaN is only predicted.
        state: The state to continue from: one for each trial, or one for all.
        mask: False for rows to skip. They may hold anything, and count as features of 0.
        weights: Multiply the rows' losses.
        horizon: Room for rows in a new state that keeps them; by default, those of this call.
        record: A function of the state, to be kept after every row.
        diagnostics: True, or `ej.diagnostics(...)`, to record what `ej.bounds` needs.
        fast: False takes the plain path, `vmap` of `scan`, which gives the same numbers.

    Examples:
        >>> import ekf_jax as ej
        >>> fit = ej.run(ej.ekf(), [[1.0], [1.0]], [1, 1])
        >>> print(fit.logits, fit.ok)
        [0.  0.4] True
    """
    learner, rows = as_learner(learner), Rows.of(X, y, weights, mask)
    *leading, steps, dim = rows.X.shape
    trials, dtype = leading[0] if leading else 1, checks.float_dtype(rows.X.dtype)
    fresh: int | None = max(steps, 1) if horizon is None else checks.count("horizon", horizon)
    if state is not None:
        fresh = max((h.horizon for h in histories(state)), default=fresh)
    shape = learner._state_shape(dim, fresh, dtype, trials)
    if state is not None:
        state, fresh = _check_state(state, shape, tuple(leading)), None
    arguments = (learner, state, rows, resolve(diagnostics))
    fast = fast and size(shape) > 0
    if fast and devices.runs_on_cpu(arguments):
        work = trials * steps * (size(shape) + _STEP_WORK)
        fit = _on_cores(arguments, _Path("cpu", record), trials, fresh, work)
    else:
        path = _Path("traced" if fast else "plain", record)
        fit = _fit_anywhere(*arguments, np.int32(0), path=path, trials=trials, fresh=fresh)
    if not devices.is_transformed() and not np.all(fit.ok):
        _diagnose(learner, rows, fit)
    return fit
