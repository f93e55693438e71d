"""Users' arrays of rows: their checks, and what a learner sees of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.inputs import clock, stacking
from ekf_jax.inputs.clock import Clock, Gap, Unit
from ekf_jax.inputs.sparse import Ragged, Sparse, check_features
from ekf_jax.inputs.sparse_input import as_features
from ekf_jax.numerics.family import Family, drop_padding, observe

# Up to this many numbers, sparse rows are simply made dense for a learner that reads all of a row.
_SMALL = 2**22


class Rows(NamedTuple):
    """The rows of a run, for one trial or along a first axis of trials.

    `X` has shape (..., steps, dim), and is an array or sparse rows. The other fields have shape
    (..., steps). `gaps` are None if the rows have no times. With `is_label`, each entry is half of
    a row: it is learnt where that is True, and elsewhere only scored.
    """

    X: Any
    y: Array
    weights: Array | None
    mask: Array | None
    gaps: Gap | None = None
    is_label: Array | None = None

    @classmethod
    def of(
        cls, X: object, y: ArrayLike, weights: ArrayLike | None, mask: ArrayLike | None
    ) -> "Rows":
        """Make rows of users' arrays, and check their shapes."""
        features = as_features("X", X)
        if features.ndim not in (2, 3) or features.shape[-1] == 0:
            raise ValueError(
                f"X must have shape (steps, dim) or (trials, steps, dim); got {features.shape}"
            )

        def column(name: str, value: ArrayLike) -> Array:
            array = checks.as_array(name, value)
            if array.shape != features.shape[:-1]:
                raise ValueError(
                    f"{name} must have shape {features.shape[:-1]} to match X; got {array.shape}"
                )
            return array

        if isinstance(mask, np.ndarray):  # A hidden entry of a masked array skips its row.
            mask = np.ma.filled(mask, 0)
        weights, mask = (
            None if value is None else column(name, value)
            for name, value in {"weights": weights, "mask": mask}.items()
        )
        return cls(features, column("y", y), weights, mask)

    def timed(self, times: object, unit: Unit | None) -> tuple["Rows", Clock | None]:
        """The rows with the gaps between users' times, if any; and the clock after them."""
        gaps, after = clock.read(times, unit, None, self.y.shape, self.mask)
        return self._replace(gaps=gaps), after

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.X, Sparse | Ragged)

    @property
    def placed(self) -> Array:
        """An array with X's axes, which lies on the same devices."""
        return self.X.values if self.is_sparse else self.X

    def aligned(self) -> "Rows":
        """The rows with X in arrays that have an axis of steps, as a loop needs."""
        return self._replace(X=stacking.aligned(self.X))

    def floating(self) -> "Rows":
        """The rows with X and the gaps in the dtype to compute in, and a mask of booleans.

        A row with a bad time or index gets an invalid label, so that it cannot go unnoticed.
        """
        dtype, y = checks.float_dtype(self.X.dtype), self.y
        if self.gaps is not None:
            y = jnp.where(jnp.isfinite(self.gaps.time), y.astype(dtype), jnp.inf)
        if isinstance(self.X, Sparse):
            y = jnp.where(self.X.is_in_range.all(-1), y.astype(dtype), jnp.inf)
        mask = None if self.mask is None else self.mask.astype(bool)
        gaps = jax.tree.map(lambda a: a.astype(dtype), self.gaps)
        return Rows(self.X.astype(dtype), y, self.weights, mask, gaps, self.is_label)

    def dense_if_small(self) -> "Rows":
        """The rows with a small sparse X made dense.

        A large one is made dense row by row, later.
        """
        if (
            self.is_sparse
            and isinstance(self.X.size, int)
            and self.X.size <= max(_SMALL, 4 * self.placed.size)
        ):
            return self._replace(X=self.X.todense())
        return self

    def check(self, family: Family) -> tuple[np.ndarray, np.ndarray]:
        """Raise if the values are not valid. Return the labels and weights of the rows in use."""
        X, y, weights, mask = jax.device_get(self[:4])
        mask = np.ones(y.shape, bool) if mask is None else mask != 0
        weights = np.ones(y.shape) if weights is None else weights
        family.check(y[mask])
        used = mask & ~np.isnan(y.astype(float)) & (weights != 0)
        if not (np.isfinite(weights[used]) & (weights[used] > 0)).all():
            raise ValueError("weights must be finite and not negative")
        check_features(X, mask, used)
        return y[used], weights[used]

    def labels(self) -> Array:
        """The labels in X's dtype, with NaN where a row is masked."""
        y = self.y.astype(self.X.dtype)
        return y if self.mask is None else jnp.where(self.mask, y, jnp.nan)

    def targets_and_weights(self, family: Family) -> tuple[Array, Array]:
        """The targets and the weights that a learner is given. A skipped row has weight 0."""
        y = self.labels()
        weights = jnp.ones_like(y) if self.weights is None else self.weights.astype(y.dtype)
        return observe(family, y, weights)

    def observed(self, family: Family) -> tuple[Array, Array, Array]:
        """The dense features, the targets and the weights. A skipped row has finite features."""
        target, weights = self.targets_and_weights(family)
        X = self.X.todense() if self.is_sparse else self.X
        X = X if self.mask is None else jnp.where(self.mask[..., None], X, 0)
        X = drop_padding(X, weights[..., None])
        if self.is_label is not None:
            target, weights = self.only(self.is_label).targets_and_weights(family)
        return X, target, weights

    def only(self, keeps_label: Array) -> "Rows":
        """The rows with NaN for each label that is not kept."""
        return self._replace(y=jnp.where(keeps_label, self.y.astype(self.X.dtype), jnp.nan))


def score(family: Family, rows: Rows, logits: Array, used: Array | None) -> tuple[Array, Array]:
    """Compute one trial's losses, and a word of flags for `is_clean`.

    It is done after the loop, where it runs on full vectors.
    """
    rows = rows if rows.is_label is None else rows.only(~rows.is_label)
    targets, weights = rows.targets_and_weights(family)
    losses = weights * family.loss(logits, targets)
    if used is not None:  # A family may have no loss at the logit of a row that was not taken.
        losses = jnp.where(jnp.arange(len(losses), dtype=used.dtype) < used, losses, 0)
    # Three flags in one word, for a single pass: 1 and 2 are the two codings, and 4 is a bad loss.
    faults = family.coding(rows.labels()) + 4 * (~jnp.isfinite(losses)).astype(jnp.int32)
    return losses, lax.reduce_or(faults, (0,))


def is_clean(flags: Array) -> Array:
    """Whether all the losses are finite, and the labels have one coding."""
    return flags < 3
