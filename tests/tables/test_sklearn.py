import copy
import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import ekf_jax as ej
from ekf_jax.sklearn import EXPECTED_FAILED_CHECKS, KalmanClassifier
from tests.support import close, compilations, data, literal

pytestmark = pytest.mark.default_jax
X, y = data(200)


@pytest.mark.slow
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


@pytest.mark.slow
def test_pipeline_grid_search_and_feature_names():
    features, labels = load_breast_cancer(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), KalmanClassifier())
    search = GridSearchCV(
        pipeline, {"kalmanclassifier__learner": [None, ej.ekf(1e-6)]}, cv=2, scoring="neg_log_loss"
    ).fit(features, labels)
    assert search.best_params_ == {"kalmanclassifier__learner": None}
    assert search.best_estimator_[-1].feature_names_in_.tolist() == features.columns.tolist()


@pytest.mark.slow
def test_fit_shuffles_sorted_rows_and_partial_fit_never_does():
    features, labels = load_iris(return_X_y=True)
    assert cross_val_score(KalmanClassifier(), features, labels).mean() > 0.92
    kept = KalmanClassifier(shuffle=False).fit(features, labels)
    close(KalmanClassifier(shuffle=True).partial_fit(features, labels).coef_, kept.coef_, 0)
    assert kept.score(features, labels) < 0.8
    with pytest.warns(UserWarning, match="sorted by class"):
        assert not KalmanClassifier(drift=True).fit(X, np.sort(y)).shuffled_
    seeded = [KalmanClassifier(shuffle=True, random_state=s).fit(X, y).coef_ for s in (1, 1, 2)]
    assert (seeded[0] == seeded[1]).all()
    assert (seeded[0] != seeded[2]).all()


def test_sparse_rows_after_one_hot_encoding(monkeypatch):
    monkeypatch.setattr(ej.sklearn, "_BLOCK", 64)
    levels = np.digitize(X[:, :1], [-0.3, 0.3])
    sparse, dense = (
        make_pipeline(OneHotEncoder(sparse_output=flag), KalmanClassifier()).fit(levels, y)
        for flag in (True, False)
    )
    close(sparse.predict_proba(levels), dense.predict_proba(levels), 0)


def test_class_weights_are_row_weights():
    labels = X[:, 0] + y > 1.5
    balanced = np.where(labels, 0.5 / labels.mean(), 0.5 / (1 - labels.mean()))
    for given, weights in [("balanced", balanced), ({True: 3}, 1 + 2 * labels)]:
        model = KalmanClassifier(class_weight=given).fit(X, labels, sample_weight=2)
        close(model.coef_, KalmanClassifier().fit(X, labels, sample_weight=2 * weights).coef_)
    with pytest.raises(ValueError, match="pass a dict"):
        KalmanClassifier(class_weight="balanced").partial_fit(X, labels)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_frame_is_encoded_and_ordered_as_its_file_is(frame, fit, cli, is_sorted):
    frame = frame.assign(id=range(120), share=[f"{i % 9}%" for i in range(120)])
    frame.loc[::7, ["income", "city"]] = np.nan
    frame = frame.sort_values("bought", kind="stable") if is_sorted else frame
    report, features = fit(frame, "--model", "model"), frame.drop(columns="bought")
    with pytest.warns(
        UserWarning, match=r"^Column 'id' is left out: it looks like an identifier\.$"
    ):
        model = KalmanClassifier().fit(features, frame.bought)
    assert model.shuffled_ == report["shuffled"] == is_sorted
    assert set(model.encoded_features_) == {row["feature"] for row in report["coefficients"][1:]}
    printed = pd.read_csv(io.StringIO(cli("predict", "table", "--model", "model")))
    model = pickle.loads(pickle.dumps(model))
    close(model.predict_proba(features)[:, 1], printed.probability.to_numpy(), 1e-8)
    with pytest.raises(TypeError, match="must be one too"):
        model.predict(np.ones((1, 6)))


@pytest.mark.slow
def test_a_frame_may_bring_new_levels_and_gaps_later(frame):
    features, labels = frame[["age", "city"]].astype({"age": float}), frame.bought
    features.loc[100:, "city"], features.loc[110, "age"] = "Rome", np.nan
    whole, model = (KalmanClassifier().fit(features[:n], labels[:n]) for n in (120, 60))
    with pytest.warns(UserWarning, match="never saw"):
        assert np.isfinite(model.predict_proba(features)).all()
    close(model.partial_fit(features[60:], labels[60:]).coef_, whole.coef_, 1e-8)
    numbers = KalmanClassifier().fit(features[["age"]][:60], labels[:60])
    with pytest.warns(UserWarning, match="never saw"):
        assert np.isfinite(numbers.predict_proba(features[["age"]])).all()


def test_an_estimator_that_the_last_release_pickled_goes_on(frame):
    features, labels = frame[["age", "city"]], frame.bought
    model, old = KalmanClassifier().fit(features, labels), KalmanClassifier()
    state = copy.deepcopy(model.__getstate__())
    state["_schema"] = state.pop("_encoding").schema
    del state["_cautions"], state["_schema"].waiting, state["_schema"].late
    old.__setstate__(state)
    close(*(own.partial_fit(features, labels).predict_proba(features) for own in (old, model)), 0)
