"""Users' arrays of rows: their checks, and what a learner sees of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ekf_jax.numerics import checks
from ekf_jax.numerics.family import Family, drop_padding, observe


class Rows(NamedTuple):
    X: Array
    y: Array
    weights: Array | None
    mask: Array | None

    @classmethod
    def of(
        cls, X: ArrayLike, y: ArrayLike, weights: ArrayLike | None, mask: ArrayLike | None
    ) -> "Rows":
        """Users' arrays, with their shapes checked."""
        features = checks.as_array("X", X)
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
        optional = {"weights": weights, "mask": mask}
        return cls(
            features,
            column("y", y),
            *(None if v is None else column(n, v) for n, v in optional.items()),
        )

    def floating(self) -> "Rows":
        """With X in the dtype to compute in, and a mask of booleans."""
        X = self.X.astype(checks.float_dtype(self.X.dtype))
        return self._replace(X=X, mask=None if self.mask is None else self.mask != 0)

    def check(self, family: Family) -> tuple[np.ndarray, np.ndarray]:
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


def score(family: Family, rows: Rows, logits: Array, used: Array | None) -> tuple[Array, Array]:
    """Each of a trial's losses, and a word of flags for `is_clean`.

    It is done after the loop, where it runs on full vectors.
    """
    _, targets, weights = rows.observed(family)
    losses = weights * family.loss(logits, targets)
    if used is not None:  # A family may have no loss at the logit of a row that was not taken.
        losses = jnp.where(jnp.arange(len(losses), dtype=used.dtype) < used, losses, 0)
    # Three flags in one word, for a single pass: 1 and 2 are the two codings, and 4 is a bad loss.
    faults = family.coding(rows.labels()) + 4 * (~jnp.isfinite(losses)).astype(jnp.int32)
    return losses, lax.reduce_or(faults, (0,))


def is_clean(flags: Array) -> Array:
    """Whether all the losses are finite, and the labels have one coding."""
    return flags < 3
