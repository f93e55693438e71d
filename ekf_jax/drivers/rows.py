"""Stored rows, and the plain path over them: `lax.scan` of the learner's step."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ekf_jax.core import checks
from ekf_jax.core.families import Family, observe
from ekf_jax.core.pytree import nbytes
from ekf_jax.learners.protocol import Learner, drop_padding

# Reverse mode may keep the state of every step up to this size; beyond, it recomputes them.
_KEPT_BYTES = 2**22


class Rows(NamedTuple):
    X: Array
    y: Array
    weights: Array | None
    mask: Array | None

    @classmethod
    def of(cls, X: Any, y: Any, weights: Any, mask: Any) -> "Rows":
        """Users' arrays, with their shapes checked."""
        X = checks.as_array("X", X)
        if X.ndim not in (2, 3) or X.shape[-1] == 0:
            raise ValueError(
                f"X must have shape (steps, dim) or (trials, steps, dim); got {X.shape}"
            )

        def column(name: str, value: Any) -> Any:
            array = checks.as_array(name, value)
            if array.shape != X.shape[:-1]:
                raise ValueError(
                    f"{name} must have shape {X.shape[:-1]} to match X; got {array.shape}"
                )
            return array

        optional = {"weights": weights, "mask": mask}
        return cls(
            X, column("y", y), *(None if v is None else column(n, v) for n, v in optional.items())
        )

    def floating(self) -> "Rows":
        """With X in the dtype to compute in, and a mask of booleans."""
        X = self.X.astype(checks.float_dtype(self.X.dtype))
        return self._replace(X=X, mask=None if self.mask is None else self.mask != 0)

    def check(self, family: Family) -> tuple[Any, Any]:
        """Raise if the values are not valid. Return the labels and weights of the rows in use."""
        X, y, weights, mask = jax.device_get(self)
        mask = np.ones(y.shape, bool) if mask is None else mask != 0
        weights = np.ones(y.shape) if weights is None else weights
        family.check(y[mask])
        used = mask & ~np.isnan(y.astype(float)) & (weights != 0)
        if not (np.isfinite(weights[used]) & (weights[used] > 0)).all():
            raise ValueError("weights must be finite and not negative")
        checks.finite_features(X, used)
        return y[used], weights[used]

    def labels(self) -> Array:
        """In X's dtype, and NaN where masked."""
        y = self.y.astype(self.X.dtype)
        return y if self.mask is None else jnp.where(self.mask, y, jnp.nan)

    def observed(self, family: Family) -> tuple[Array, Array, Array]:
        """Features, targets and weights. A skipped row has weight 0 and finite features."""
        y = self.labels()
        weights = jnp.ones_like(y) if self.weights is None else self.weights.astype(y.dtype)
        target, weights = observe(family, y, weights)
        X = self.X if self.mask is None else jnp.where(self.mask[..., None], self.X, 0)
        return drop_padding(X, weights[..., None]), target, weights


def score(family: Family, rows: Rows, logits: Array) -> tuple[Array, Array]:
    """Each row's loss; and for each trial, whether all are finite and its labels have one coding.

    It is done after the loop, where it runs on full vectors.
    """
    _, targets, weights = rows.observed(family)
    losses = weights * family.loss(logits, targets)
    faults = family.coding(rows.labels()) + ~jnp.isfinite(losses) * np.int32(4)
    return losses, lax.reduce_or(faults, (1,)) < 3


def row_step(learner: Learner, state: Any, row: Rows) -> tuple[Any, tuple[Array]]:
    """Predict a row, and then learn from it."""
    x, target, weight = row.observed(learner.family)
    return learner._step(state, x, target, weight), (learner._logit(state, x),)


def in_chunks(
    chunk: Callable[[Any, Any], Any], scan: Any, length: int, state: Any, rows: Any
) -> tuple[Any, Any]:
    """`scan` a function of `length` rows at a time, and then call it on those left over."""
    steps = len(jax.tree.leaves(rows)[0])
    whole = steps - steps % length
    state, outputs = scan(
        chunk, state, jax.tree.map(lambda a: a[:whole].reshape(-1, length, *a.shape[1:]), rows)
    )
    outputs = jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), outputs)
    if whole == steps:
        return state, outputs
    state, rest = chunk(state, jax.tree.map(lambda a: a[whole:], rows))
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


def frugal_scan(
    step: Callable[[Any, Any], Any], state: Any, rows: Any, copies: int = 1
) -> tuple[Any, Any]:
    """`lax.scan`, whose reverse mode keeps about 2√n states of each of `copies` scans, not n."""
    steps = len(jax.tree.leaves(rows)[0])
    if steps < 16 or steps * copies * nbytes(state) <= _KEPT_BYTES:
        return lax.scan(step, state, rows)
    root = math.isqrt(steps)
    length = min(range(root // 2, 2 * root), key=lambda n: (steps % n != 0, abs(n - root)))
    chunk = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    return in_chunks(chunk, lax.scan, length, state, rows)
