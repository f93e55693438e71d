"""A scikit-learn estimator. It needs the `sklearn` extra."""

import functools
import inspect
import warnings
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets, unique_labels
    from sklearn.utils.validation import (
        assert_all_finite,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "ekf_jax.sklearn needs scikit-learn 1.9 or newer: install the sklearn extra"
    ) from error

from ekf_jax import executor, families
from ekf_jax.core.checks import unmasked
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.fitting import batches
from ekf_jax.fitting.cautions import Cautions
from ekf_jax.fitting.trainer import Trainer, with_room
from ekf_jax.inputs.sparse_input import for_scipy
from ekf_jax.learners.auto import auto
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.wrappers.adaptor import as_learner
from ekf_jax.tables import frames, order
from ekf_jax.tables.schema import Schema

__all__ = ["EXPECTED_FAILED_CHECKS", "KalmanClassifier"]

EXPECTED_FAILED_CHECKS = {
    f"check_sample_weight_equivalence_on_{kind}_data": (
        "The repeated rows are learnt one by one, and the weighted ones all at once. These are two "
        "approximations of one posterior, and the first depends on the order."
    )
    for kind in ("dense", "sparse")
}
# Dense rows go this many at a time. Each block of sparse ones costs a copy of the state.
_BLOCK, _SPARSE_BLOCK = 4096, 2**19
# With more columns than this, a sparse matrix gets the sparse learner.
_WIDE = 256


def _breakdown(rows: np.ndarray, place: int) -> Exception:
    return batches.BreakdownError(int(rows[place]))


def _weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else unmasked(sample_weight), float)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},); got {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative")
    return np.broadcast_to(weights, rows)


class KalmanClassifier(ClassifierMixin, BaseEstimator):
    """Online logistic regression in one pass, with nothing to tune or scale.

    It computes in float64 on the CPU, and leaves JAX's settings alone. It takes arrays, sparse
    matrices and data frames. A frame with text or missing cells is encoded as `ekf-jax fit` encodes
    a file.

    Args:
        learner: Any learner; by default `ej.auto()`, or `ej.auto(sparse=True)` for a sparse matrix
            of more than 256 columns. With more than two classes it must be multinomial.
        drift: With the default learner, follow a relation that changes over time.
        fit_intercept: Add a constant feature. `ej.auto()` fits an intercept either way.
        horizon: Room for rows in a learner that keeps them; by default, those of the first call.
        shuffle: Whether `fit` takes the rows in a random order. With "auto" it does if they come
            in a few long blocks of one class, unless `drift` is set or a frame's dates rise.
            `partial_fit` never does.
        random_state: The seed of that order.
        class_weight: Multiplies the rows' weights: a dict by class, or for `fit` "balanced",
            which gives every class the same total weight.

    Attributes:
        classes_: The labels, sorted.
        coef_: Shape (1, features), or (classes, features) with more than two classes.
        intercept_: One for each row of `coef_`.
        encoded_features_: After a data frame, the name of each column of `coef_`.
        shuffled_: Whether the last call reordered its rows.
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
        shuffle: bool | str = "auto",
        random_state: Any = 0,
        class_weight: dict[Any, float] | str | None = None,
    ) -> None:
        self.learner = learner
        self.drift = drift
        self.fit_intercept = fit_intercept
        self.horizon = horizon
        self.shuffle = shuffle
        self.random_state = random_state
        self.class_weight = class_weight

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_schema" in state:  # As a release with files of format 2 pickled it.
            schema = (state := dict(state)).pop("_schema")
            encoding = schema and frames.Encoding(Schema(**vars(schema)))
            state |= {"_encoding": encoding, "_cautions": {}}
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _features(
        self, X: Any, codes: np.ndarray | None, *, first: bool
    ) -> tuple[Any, frames.Encoding | None, bool]:
        """A dense or sparse matrix, a data frame's encoding, and whether its dates rise."""
        X = frames.with_visible_names(X)
        known, is_frame = None if first else self._encoding, frames.is_frame(X)
        is_plain = known is None or known.schema.is_plain(self.n_features_in_)
        if not is_frame and not is_plain:
            raise TypeError("this model encodes the columns of a data frame, and X must be one too")
        is_dated = frames.has_rising_dates_for_an_index(X)
        if is_frame and (first or known) and not (is_plain and frames.is_all_numbers(X)):
            validate_data(self, X, reset=first, skip_check_array=True)
            matrix, encoding, has_rising_dates = frames.encoded(X, known, codes)
            return matrix, encoding, is_dated or has_rising_dates
        matrix = validate_data(
            self, for_scipy(unmasked(X)), dtype=np.float64, accept_sparse="csr", reset=first
        )
        return matrix, frames.Encoding.plain(X) if first and is_frame else known, is_dated

    def _blocks(
        self, X: Any, rows: np.ndarray, learner: Any, state: Any
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield the rows in blocks: their indices, and their features, sparse if that pays."""
        is_sparse = scipy.sparse.issparse(X)
        stays_sparse = is_sparse and batches.takes_sparse_rows(learner, state)
        length = _SPARSE_BLOCK if stays_sparse else int(np.clip(2**24 // X.shape[1], 1, _BLOCK))
        for taken in np.split(rows, range(length, len(rows), length)):
            block, ones = X[taken], np.ones((len(taken), int(self.fit_intercept)))
            if stays_sparse:
                yield taken, scipy.sparse.hstack([scipy.sparse.csr_array(ones), block], "csr")
            else:
                yield taken, np.column_stack([ones, block.toarray() if is_sparse else block])

    def _order(self, trainer: Trainer, codes: np.ndarray, *, is_dated: bool) -> np.ndarray:
        """The order in which `fit` takes the rows."""
        if self.shuffle not in (True, False, "auto"):
            raise ValueError(f'shuffle must be True, False or "auto"; got {self.shuffle!r}')
        wish, runs = None if self.shuffle == "auto" else bool(self.shuffle), order.Runs()
        runs.add(range(codes.max() + 1), codes)
        trainer.decide_order(wish, is_sorted=runs.are_few, keeps_order=self.drift or is_dated)
        if wish is None and runs.are_few and trainer.depends_on_the_order:
            reason = "drift=True keeps" if self.drift else "their rising dates keep"
            warnings.warn(
                f"the rows are sorted by class, and {reason} their order, so the model "
                "leans to the last class: set shuffle=True or shuffle=False",
                stacklevel=5,
            )
        if not trainer.shuffles:
            return np.arange(len(codes))
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        return order.permutation(len(codes), seed)

    def _state_for(self, learner: Learner, rows: int, width: int, *, first: bool) -> Any:
        """A new state, or the present one with room for the levels that a data frame has added."""
        width += self.fit_intercept
        if first:
            return with_room(learner, None, width, self.horizon or rows)
        known = self._encoding
        if known is None or width == known.schema.width - (not self.fit_intercept):
            return self.state_
        return with_room(learner, self.state_, width)

    def _new_learner(self, classes: int, X: Any) -> Any:
        if classes < 2:
            raise ValueError("KalmanClassifier needs at least two classes; got one class")
        family = families.multinomial(classes) if classes > 2 else families.logistic()
        if self.learner is None:
            is_wide = scipy.sparse.issparse(X) and X.shape[1] > _WIDE
            return auto(drift=self.drift, sparse=is_wide, family=family)
        given = as_learner(self.learner).family
        if self.drift or type(given) is not type(family) or given.shape != family.shape:
            name = f"multinomial({classes})" if classes > 2 else "logistic()"
            raise ValueError(
                f"learner= must have family=ej.families.{name} here, and excludes drift=True"
            )
        return self.learner

    def _labels(
        self, y: Any, classes: Any, sample_weight: ArrayLike | None, *, first: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The classes, and each row's position among them and weight."""
        if y is None:
            raise ValueError("KalmanClassifier requires y to be passed, but the target y is None")
        y = column_or_1d(unmasked(y), warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        weights = _weights(sample_weight, len(y))
        if classes is None and len(y) and not weights.any():
            raise ValueError("sample_weight is zero for every row")
        classes = unique_labels(y if classes is None else classes)
        if not first and not np.array_equal(classes, self.classes_):
            raise ValueError(
                f"classes {classes} differ from those of the first call, {self.classes_}"
            )
        if not (known := np.isin(y, classes)).all():
            raise ValueError(f"the label {y[~known][0]!r} is not among the classes {classes}")
        codes = np.searchsorted(classes, y)
        if self.class_weight == "balanced":  # Here a class may have no weight at all.
            totals = np.bincount(codes, weights)
            weights = weights * totals.sum() / len(classes) / np.where(totals > 0, totals, 1)[codes]
        elif self.class_weight is not None:
            weights = weights * compute_class_weight(self.class_weight, classes=classes, y=y)[codes]
        return classes, codes, _weights(weights, len(y))

    @transfers_deliberately
    def _learn(
        self, X: Any, y: Any, classes: Any, sample_weight: ArrayLike | None, *, partial: bool
    ) -> Self:
        first = not (partial and hasattr(self, "state_"))
        if partial and self.class_weight == "balanced":
            raise ValueError(
                'partial_fit cannot know the weights of class_weight="balanced": pass a dict'
            )
        classes, codes, weights = self._labels(y, classes, sample_weight, first=first)
        if frames.is_frame(X):
            check_consistent_length(X, codes)
        X, encoding, is_dated = self._features(X, codes, first=first)
        check_consistent_length(X, codes)
        learner = self._new_learner(len(classes), X) if first else self.learner_
        whole, cautions = as_learner(learner), Cautions({} if first else self._cautions)
        state, heavy = self._state_for(whole, *X.shape, first=first), list[str]()
        trainer = Trainer(
            whole,
            state,
            largest_weight=None if partial else weights.max(),
            earlier_weight=cautions.total_weight,
            on_heavy_weight=heavy.append,
            bends=cautions.bends,
        )
        rows = np.arange(len(codes)) if partial else self._order(trainer, codes, is_dated=is_dated)
        for taken, block in self._blocks(X, rows, learner, state):
            breakdown = functools.partial(_breakdown, taken)
            state = trainer.learn(
                state, block, codes[taken] * 1.0, weights[taken], breakdown_at=breakdown
            )[0]
        used = rows[weights[rows] > 0]
        if trainer.refits:
            blocks = functools.partial(self._blocks, X, used, learner, state)
            state = trainer.refit(
                None,
                state,
                lambda: ((block, codes[taken], weights[taken]) for taken, block in blocks()),
            )[0]
        cautions.of_weights(heavy, trainer.total_weight)
        if partial:
            cautions.of_order(codes[used])
        bent = [j - self.fit_intercept for j in trainer.bent_features(state)]
        cautions.of_bends([encoding.schema.features[j + 1] if encoding else f"x{j}" for j in bent])
        self.state_: Any = state
        self.learner_: Any = learner
        self.classes_: np.ndarray = classes
        self.shuffled_ = trainer.shuffles
        self._encoding: frames.Encoding | None = encoding
        self._cautions: dict[str, Any] = cautions.record
        return self

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Start afresh, and take one pass over the rows.

        Weights are counts. If any is above 2, further passes fit them all at once.
        """
        with executor.preferring_a_cpu():
            return self._learn(X, y, None, sample_weight, partial=False)

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Go on with more rows, in their order. The first call must show all the `classes`."""
        classes = getattr(self, "classes_", None) if classes is None else classes
        with executor.preferring_a_cpu():
            return self._learn(X, y, classes, sample_weight, partial=True)

    @property
    def encoded_features_(self) -> list[str]:
        if getattr(self, "_encoding", None) is None:
            raise AttributeError("only a model that was fitted to a data frame names its features")
        assert self._encoding is not None
        return self._encoding.schema.features[1:]

    def _refuse_a_selector(self) -> None:
        """Raise if the features are not the frame's columns, as scikit-learn's selectors assume."""
        schema = self._encoding and self._encoding.schema
        if schema is None or schema.is_plain(self.n_features_in_):
            return
        columns = [*schema.fills, *(column for column, _ in schema.indicators)]
        if columns != [*getattr(self, "feature_names_in_", ())]:
            raise ValueError(
                "coef_ has an entry for each of encoded_features_, and not for each column of the "
                "frame, so it cannot select columns: encode the frame before the selector"
            )

    @transfers_deliberately
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        with jax.enable_x64(True), executor.preferring_a_cpu():
            state = batches.for_new_rows(self.learner_, self.state_)
            theta, offset = np.atleast_2d(state.theta), np.asarray(getattr(state, "intercept", 0.0))
        constants = int(self.fit_intercept)
        if self._encoding is not None:
            offset = offset - theta[:, constants:] @ self._encoding.schema.offsets[1:]
        return theta[:, constants:], theta[:, :constants].sum(1) + offset

    @property
    def coef_(self) -> np.ndarray:
        slopes = self._coefficients()[0]
        # A selector reads nothing else, so only its module's name shows that it is the caller.
        caller = getattr(inspect.currentframe(), "f_back", None)
        if caller and caller.f_globals.get("__name__", "").startswith("sklearn.feature_selection"):
            self._refuse_a_selector()
        return slopes

    @property
    def intercept_(self) -> np.ndarray:
        return self._coefficients()[1]

    @transfers_deliberately
    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Predict each row's logit. Those of `ej.auto()` shrink towards 0 where it is unsure."""
        check_is_fitted(self)
        features, logits = self._features(X, None, first=False)[0], []
        rows = np.arange(features.shape[0])
        for taken, block in self._blocks(features, rows, self.learner_, self.state_):
            with batches.located(functools.partial(_breakdown, taken)), executor.preferring_a_cpu():
                logits.append(batches.predict(self.learner_, self.state_, block))
        return np.concatenate(logits)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Predict each row's probabilities, with a column for each of `classes_`."""
        return batches.probabilities(self.decision_function(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict each row's most likely class."""
        chances = self.predict_proba(X)
        return self.classes_[chances.argmax(1)]
