import pickle

import jax
import numpy as np
import pytest
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import ekf_jax as ej
from ekf_jax.sklearn import EXPECTED_FAILED_CHECKS, KalmanClassifier
from tests.support import close, compilations, data, literal

pytestmark = pytest.mark.default_jax
X, y = data(200)


def test_check_estimator():
    results = check_estimator(
        KalmanClassifier(), expected_failed_checks=EXPECTED_FAILED_CHECKS, on_skip=None
    )
    assert sum(result["status"] == "passed" for result in results) > 50


def test_equals_the_literal_filter_in_float64():
    model = KalmanClassifier(ej.ekf(2.0)).fit(X, np.where(y > 0, "yes", "no"))
    theta = literal(np.column_stack([np.ones(200), X]), y, np.zeros(4), 2 * np.eye(4))[1]
    close((model.intercept_[0], model.coef_[0]), (theta[0], theta[1:]))
    close(model.predict_proba(X)[:, 1], expit(X @ theta[1:] + theta[0]))
    assert not jax.config.jax_enable_x64


def test_batches_of_any_size_and_pickling_equal_one_pass():
    whole, model = (
        KalmanClassifier().fit(X, y),
        KalmanClassifier().partial_fit(X[:1], y[:1], classes=[-1, 1]),
    )
    model.partial_fit(X[1:2], y[1:2]).predict(X[:1])
    with compilations() as seen:
        for rows in np.split(np.arange(2, 200), [1, 4, 11, 50]):
            model = pickle.loads(pickle.dumps(model)).partial_fit(X[rows], y[rows])
            model.predict(X[rows])
    assert not seen
    close(model.decision_function(X), whole.decision_function(X))
    with pytest.raises(ValueError, match="not among the classes"):
        model.partial_fit(X[:1], [5])


def test_pipeline_grid_search_and_feature_names():
    features, labels = load_breast_cancer(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), KalmanClassifier())
    search = GridSearchCV(
        pipeline, {"kalmanclassifier__learner": [None, ej.ekf(1e-6)]}, cv=2, scoring="neg_log_loss"
    ).fit(features, labels)
    assert search.best_params_ == {"kalmanclassifier__learner": None}
    assert search.best_estimator_[-1].feature_names_in_.tolist() == features.columns.tolist()
