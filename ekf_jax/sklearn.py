"""A scikit-learn estimator. It needs the `sklearn` extra."""

from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets, unique_labels
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "ekf_jax.sklearn needs scikit-learn 1.6 or newer: install the sklearn extra"
    ) from error

from ekf_jax import families
from ekf_jax.drivers.run import batches
from ekf_jax.learners.adaptor import as_learner
from ekf_jax.learners.auto import auto

__all__ = ["EXPECTED_FAILED_CHECKS", "KalmanClassifier"]

EXPECTED_FAILED_CHECKS = {
    "check_sample_weight_equivalence_on_dense_data": (
        "The check shuffles the weighted rows. An online learner depends on their order, and one "
        "update of weight 2 is not two updates."
    )
}


def _weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},); got {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative")
    return np.broadcast_to(weights, rows)


class KalmanClassifier(ClassifierMixin, BaseEstimator):
    """Online logistic regression in one pass, with nothing to tune or scale.

    It computes in float64, and leaves JAX's settings alone. Rows are taken in the order given.

    Args:
        learner: Any learner; by default `ej.auto()`. With more than two classes it must be of the
            multinomial family.
        drift: With the default learner, follow a relation that changes over time.
        fit_intercept: Add a constant feature. `ej.auto()` fits an intercept either way.
        horizon: Room for rows in a learner that keeps them; by default, those of the first call.

    Attributes:
        classes_: The labels, sorted.
        coef_: Shape (1, features), or (classes, features) with more than two classes.
        intercept_: One for each row of `coef_`.
        learner_: The learner in use.
        state_: Its state, for `ej.uncertainty` or `ej.run`. The constant feature comes first.

    Examples:
        >>> model = KalmanClassifier().fit([[1], [9], [2], [8]] * 5, ["low", "high"] * 10)
        >>> print(model.predict([[0], [10]]))
        ['low' 'high']
    """

    def __init__(
        self,
        learner: Any = None,
        *,
        drift: bool = False,
        fit_intercept: bool = True,
        horizon: int | None = None,
    ) -> None:
        self.learner = learner
        self.drift = drift
        self.fit_intercept = fit_intercept
        self.horizon = horizon

    def _design(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(X)), X]) if self.fit_intercept else X

    def _new_learner(self, classes: int) -> Any:
        if classes < 2:
            raise ValueError("KalmanClassifier needs at least two classes; got one class")
        family = families.multinomial(classes) if classes > 2 else families.logistic()
        if self.learner is None:
            return auto(drift=self.drift, family=family)
        own = as_learner(self.learner).family
        if self.drift or type(own) is not type(family) or own.shape != family.shape:
            name = f"multinomial({classes})" if classes > 2 else "logistic()"
            raise ValueError(
                f"learner= must have family=ej.families.{name} here, and excludes drift=True"
            )
        return self.learner

    def _learn(
        self, X: Any, y: Any, classes: Any, sample_weight: ArrayLike | None, *, first: bool
    ) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, reset=first)
        check_classification_targets(y)
        X, weights = self._design(X), _weights(sample_weight, len(y))
        if classes is None and not weights.any():
            raise ValueError("sample_weight is zero for every row")
        classes = unique_labels(y if classes is None else classes)
        if not first and not np.array_equal(classes, self.classes_):
            raise ValueError(
                f"classes {classes} differ from those of the first call, {self.classes_}"
            )
        if not (known := np.isin(y, classes)).all():
            raise ValueError(f"the label {y[~known][0]!r} is not among the classes {classes}")
        learner = self._new_learner(len(classes)) if first else self.learner_
        with jax.enable_x64(True):
            state = (
                as_learner(learner).init(X.shape[1], horizon=self.horizon or len(X))
                if first
                else self.state_
            )
        self.state_: Any = batches.learn(
            learner, state, X, np.searchsorted(classes, y) * 1.0, weights
        )[0]
        self.learner_: Any = learner
        self.classes_: np.ndarray = classes
        return self

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Start afresh, and take one pass over the rows."""
        return self._learn(X, y, None, sample_weight, first=True)

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Go on with more rows. The first call needs `classes`, unless its rows show them all."""
        first = not hasattr(self, "state_")
        return self._learn(
            X,
            y,
            self.classes_ if classes is None and not first else classes,
            sample_weight,
            first=first,
        )

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        with jax.enable_x64(True):
            state = jax.device_put(self.state_)
            theta, offset = np.atleast_2d(state.theta), np.asarray(getattr(state, "intercept", 0.0))
        own = int(self.fit_intercept)
        return theta[:, own:], theta[:, :own].sum(1) + offset

    @property
    def coef_(self) -> np.ndarray:
        return self._coefficients()[0]

    @property
    def intercept_(self) -> np.ndarray:
        return self._coefficients()[1]

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The logits. Those of `ej.auto()` shrink towards 0 where it is unsure."""
        check_is_fitted(self)
        features = validate_data(self, X, dtype=np.float64, reset=False)
        return batches.predict(self.learner_, self.state_, self._design(features))

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """A column for each of `classes_`."""
        return batches.probabilities(self.decision_function(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most likely class."""
        chances = self.predict_proba(X)
        return self.classes_[chances.argmax(1)]
