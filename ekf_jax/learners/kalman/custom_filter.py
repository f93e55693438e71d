"""A Kalman filter whose two scalars come from the user."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core.packed import Packed, pack
from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.kalman.filter import Filter
from ekf_jax.learners.kalman.options import FilterOptions, filter_fields
from ekf_jax.numerics.family import Label
from ekf_jax.numerics.gaussian import Gaussian


def _are_numbers(*values: Any) -> bool:
    return all(isinstance(a, int | float) or getattr(a, "shape", None) == () for a in values)


@node
class CustomFilter(Filter):
    own_terms: Packed
    own_prediction: Packed | None

    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        # Padding has features of 0. A formula that divides by its variance must not make it count.
        variance = jnp.where((label.weight == 0) & (variance == 0), 1, variance)
        found = self.own_terms.unpack()(logit, variance, label.target)
        if not (isinstance(found, tuple | list) and len(found) == 2 and _are_numbers(*found)):
            raise ValueError(f"terms must return two numbers, w and r; got {found!r}")
        w, r = (jnp.asarray(a, logit.dtype) for a in found)
        # Only some forms and paths could take precision away, so none does.
        return jnp.where((w < 0) & (label.weight != 0), jnp.nan, w), r

    def predicted(self, logit: Array, variance: Array) -> Array:
        if self.own_prediction is None:
            return logit
        if not _are_numbers(found := self.own_prediction.unpack()(logit, variance)):
            raise ValueError(f"predict must return one number, a logit; got {found!r}")
        return jnp.asarray(found, logit.dtype)

    def refit_rule(self, state: Gaussian) -> None:
        return None  # A refit is for the family's likelihood, and the terms may stand for another.


def custom_filter(
    terms: Callable[[Array, Array, Array], tuple[ArrayLike, ArrayLike]],
    prior_variance: ArrayLike = 1.0,
    *,
    predict: Callable[[Array, Array], ArrayLike] | None = None,
    **options: Unpack[FilterOptions],
) -> Learner[Gaussian]:
    """A Kalman filter of your own, from the two scalars w and r of a row's update.

        P⁻¹ ← P⁻¹ + w x xᵀ
        θ ← θ + P x r, with the new P

    It has the forms, drift, derivatives and fast paths of `ej.ekf`, and takes its other arguments.
    A row's weight multiplies both scalars. The family must have a single logit.

    Args:
        terms: `terms(logit, variance, target)` gives (w, r) from θᵀx and xᵀPx. In the logistic
            family the target is 0, 1 or a probability. A negative w is a breakdown. If `terms` is
            a pytree, such as a `jax.tree_util.Partial`, other numbers in it need no compilation.
        prior_variance: P₁, as for `ej.ekf`.
        predict: `predict(logit, variance)` gives the predicted logit; by default it is θᵀx.

    Examples:
        >>> import jax
        >>> def ekf_terms(logit, variance, target):
        ...     p = jax.nn.sigmoid(logit)
        ...     return p * (1 - p), target - p
        >>> learner = custom_filter(ekf_terms)
        >>> print(f"{learner.update(learner.init(1), [1.0], +1).theta[0]:.2f}")
        0.40
    """
    if not callable(terms):
        raise TypeError(f"terms must be a function of (logit, variance, target); got {terms!r}")
    if not (predict is None or callable(predict)):
        raise TypeError(f"predict must be a function of (logit, variance); got {predict!r}")
    prediction = None if predict is None else pack(predict)
    learner = CustomFilter(
        **filter_fields(prior_variance, **options), own_terms=pack(terms), own_prediction=prediction
    )
    if learner.family.shape:
        raise ValueError(
            "custom_filter does not support the multinomial family or outputs=; use ej.ekf"
        )
    return learner
