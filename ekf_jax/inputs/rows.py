"""Users' arrays of rows: their checks, and what a learner sees of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_float
from ekf_jax.inputs import clock, stacking
from ekf_jax.inputs.clock import Clock, Gap, Unit
from ekf_jax.inputs.sparse import Ragged, Sparse, check_features
from ekf_jax.inputs.sparse_input import as_features
from ekf_jax.numerics.family import Family, drop_padding, observe

# Up to this many numbers, sparse rows are simply made dense for a learner that reads all of a row.
_SMALL = 2**22

# What a row may have for a learner that is a layer of a model.
FURTHER_INPUTS = ("gates", "offsets", "queries")


def where_rows(condition: Array, values: Array, otherwise: float) -> Array:
    """Choose for each row, whose values may have a further axis."""
    return jnp.where(condition[(..., *[None] * (values.ndim - condition.ndim))], values, otherwise)


def are_gates(values: Any) -> Any:
    """Whether each value is in [0, 1]."""
    return (values >= 0) & (values <= 1)


def checked_gates(gates: Array) -> Array:
    """The gates, with NaN for any outside [0, 1], so that it cannot go unnoticed."""
    return jnp.where(are_gates(gates), gates, jnp.nan)


def _dense_if_small(X: Any) -> Any:
    if isinstance(X, Sparse) and isinstance(X.size, int):
        return X.todense() if X.size <= max(_SMALL, 4 * X.values.size) else X
    return X


def _dense(X: Any) -> Array:
    return X.todense() if isinstance(X, Sparse) else X


class Rows(NamedTuple):
    """The rows of a run, for one trial or along a first axis of trials.

    `X` and `queries` have shape (..., steps, dim), and are arrays or sparse rows. The other fields
    have shape (..., steps), and then that of a label or a logit. `gaps` are None if the rows
    have no times. With `is_label`, each entry is half of a row: it is learnt where that is True,
    and elsewhere only scored.
    """

    X: Any
    y: Array
    weights: Array | None
    mask: Array | None
    gaps: Gap | None = None
    is_label: Array | None = None
    gates: Array | None = None
    offsets: Array | None = None
    queries: Any = None

    @classmethod
    def of(
        cls,
        family: Family,
        X: object,
        y: ArrayLike,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        gates: ArrayLike | None = None,
        offsets: ArrayLike | None = None,
        queries: object = None,
    ) -> "Rows":
        """Make rows of users' arrays, and check their shapes."""
        features = as_features("X", X)
        if features.ndim not in (2, 3) or features.shape[-1] == 0:
            raise ValueError(
                f"X must have shape (steps, dim) or (trials, steps, dim); got {features.shape}"
            )

        def fitting(name: str, array: Any, *ends: tuple[int, ...]) -> Any:
            shapes = [features.shape[:-1] + end for end in ends or [()]]
            if array.shape not in shapes:
                wanted = " or ".join(map(str, shapes))
                raise ValueError(f"{name} must have shape {wanted} to match X; got {array.shape}")
            return array

        def column(name: str, value: ArrayLike | None, *ends: tuple[int, ...]) -> Any:
            return None if value is None else fitting(name, checks.as_array(name, value), *ends)

        if isinstance(mask, np.ndarray):  # A hidden entry of a masked array skips its row.
            mask = np.ma.filled(mask, 0)
        if queries is not None:
            queries = fitting("queries", as_features("queries", queries), features.shape[-1:])
        return cls(
            features,
            fitting("y", checks.as_array("y", y), *family.label_shapes),
            column("weights", weights),
            column("mask", mask),
            gates=column("gates", gates),
            offsets=column("offsets", offsets, family.shape),
            queries=stacking.aligned(queries),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of trials, if there is such an axis, and of steps."""
        return self.X.shape[:-1]

    @property
    def further_names(self) -> frozenset[str]:
        """The names of the `FURTHER_INPUTS` that these rows have."""
        return frozenset(name for name in FURTHER_INPUTS if getattr(self, name) is not None)

    def timed(self, times: object, unit: Unit | None) -> tuple["Rows", Clock | None]:
        """The rows with the gaps between users' times, if any; and the clock after them."""
        gaps, after = clock.read(times, unit, None, self.shape, self.mask)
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
        """The rows with their numbers in the dtype to compute in, and a mask of booleans.

        A row with a bad time or index gets an invalid label, so that it cannot go unnoticed.
        """
        dtype = checks.float_dtype(self.X.dtype)

        def converted(part: Any) -> Any:
            return None if part is None else part.astype(dtype)

        def if_floating(part: Any) -> Any:  # Whole numbers may be shorter, and are converted later.
            return converted(part) if part is not None and is_float(part) else part

        y = if_floating(self.y)
        if self.gaps is not None:
            y = where_rows(jnp.isfinite(self.gaps.time), converted(y), jnp.inf)
        for features in self.X, self.queries:
            if isinstance(features, Sparse):
                y = where_rows(features.is_in_range.all(-1), converted(y), jnp.inf)
        mask = None if self.mask is None else self.mask.astype(bool)
        further = (converted(getattr(self, name)) for name in FURTHER_INPUTS)
        gaps, weights = jax.tree.map(converted, self.gaps), if_floating(self.weights)
        return Rows(converted(self.X), y, weights, mask, gaps, self.is_label, *further)

    def padded(self, count: int) -> "Rows":
        """One trial's rows, and then `count` more that change nothing."""

        def pad(a: Array, filling: float = 0) -> Array:
            return jnp.pad(a, [(0, count), *[(0, 0)] * (a.ndim - 1)], constant_values=filling)

        gates = None if self.gates is None else pad(self.gates, 1)
        return jax.tree.map(pad, self)._replace(y=pad(self.labels(), np.nan), gates=gates)

    def dense_if_small(self) -> "Rows":
        """The rows with a small sparse X made dense.

        A large one is made dense row by row, later.
        """
        return self._replace(X=_dense_if_small(self.X), queries=_dense_if_small(self.queries))

    def check(self, family: Family) -> tuple[np.ndarray, np.ndarray]:
        """Raise if the values are not valid. Return the labels and weights of the rows in use."""
        X, y, weights, mask = jax.device_get(self[:4])
        mask = np.ones(self.shape, bool) if mask is None else mask != 0
        weights = np.ones(self.shape) if weights is None else weights
        (family.check_vectors if y.ndim > mask.ndim else family.check)(y[mask])
        used = self.are_labelled(y, mask) & (weights != 0)
        if not (np.isfinite(weights[used]) & (weights[used] > 0)).all():
            raise ValueError("weights must be finite and not negative")
        check_features(X, mask, used)
        gates, offsets, queries = jax.device_get([getattr(self, name) for name in FURTHER_INPUTS])
        if gates is not None and (bad := gates[mask & ~are_gates(gates)]).size:
            raise ValueError(f"gates must be in [0, 1]; got {bad[0]}")
        if offsets is not None:
            checks.finite("offsets", offsets[mask])
        if queries is not None:
            try:
                check_features(queries, mask, mask)
            except ValueError as error:
                raise ValueError(f"in the queries, {error}") from None
        return y[used], weights[used]

    def are_labelled(self, y: Any, mask: Any) -> Any:
        """Whether each row has a label and is not masked, given `y` and `mask` on any device."""
        is_known = (y == y).any(-1) if y.ndim == self.X.ndim else y == y
        return is_known if mask is None else is_known & (mask != 0)

    def labels(self) -> Array:
        """The labels in X's dtype, with NaN where a row is masked."""
        y = self.y.astype(self.X.dtype)
        return y if self.mask is None else where_rows(self.mask, y, jnp.nan)

    def targets_and_weights(self, family: Family) -> tuple[Array, Array]:
        """The targets and the weights that a learner is given. A skipped row has weight 0."""
        y = self.labels()
        ones = jnp.ones_like(y[..., 0] if y.ndim == self.X.ndim else y)
        return observe(family, y, ones if self.weights is None else self.weights.astype(y.dtype))

    def observed(self, family: Family) -> tuple[Array, Array, Array]:
        """The dense features, the targets and the weights. A skipped row has finite features."""
        target, weights = self.targets_and_weights(family)
        X = drop_padding(self._unless_masked(_dense(self.X), 0), weights[..., None])
        if self.is_label is not None:
            target, weights = self.only(self.is_label).targets_and_weights(family)
        return X, target, weights

    def further_inputs(self) -> dict[str, Array]:
        """The `FURTHER_INPUTS` that there are, by name. Those of a masked row do nothing."""
        inputs = {name: _dense(getattr(self, name)) for name in sorted(self.further_names)}
        if "gates" in inputs:
            inputs["gates"] = checked_gates(inputs["gates"])
        return {name: self._unless_masked(a, int(name == "gates")) for name, a in inputs.items()}

    def _unless_masked(self, values: Array, otherwise: float) -> Array:
        return values if self.mask is None else where_rows(self.mask, values, otherwise)

    def only(self, keeps_label: Array) -> "Rows":
        """The rows with NaN for each label that is not kept."""
        return self._replace(y=where_rows(keeps_label, self.y.astype(self.X.dtype), jnp.nan))


def score(
    family: Family, rows: Rows, logits: Array, answers: Array | None, used: Array | None
) -> tuple[Array, Array]:
    """Compute one trial's losses, and a word of flags for `is_clean`.

    It is done after the loop, where it runs on full vectors.
    """
    rows = rows if rows.is_label is None else rows.only(~rows.is_label)
    targets, weights = rows.targets_and_weights(family)
    losses = weights * family.loss(logits, targets)
    if answers is not None:  # A bad answer spoils its row's loss, and so clears `ok`.
        losses += (lax.stop_gradient(answers) * 0).sum(range(1, answers.ndim))
    if used is not None:  # A family may have no loss at the logit of a row that was not taken.
        losses = jnp.where(jnp.arange(len(losses), dtype=used.dtype) < used, losses, 0)
    # Three flags in one word, for a single pass: 1 and 2 are the two codings, and 4 is a bad loss.
    faults = family.coding(rows.labels()) + 4 * (~jnp.isfinite(losses)).astype(jnp.int32)
    return losses, lax.reduce_or(faults, (0,))


def is_clean(flags: Array) -> Array:
    """Whether all the losses are finite, and the labels have one coding."""
    return flags < 3
