"""Other ways to learn a table in one pass. Each gives its progressive mean log loss."""

import numpy as np
from scipy.special import expit

# The intercept's penalty is that of a prior variance of 4, so that one class alone has a fit.
_INTERCEPT_PENALTY = 0.25


def mean_loss(logits: np.ndarray, y: np.ndarray) -> float:
    return float(np.logaddexp(0, np.where(y, -logits, logits)).mean())


def vowpal_wabbit(X: np.ndarray, y: np.ndarray) -> float:
    """Run Vowpal Wabbit, which adds its own intercept."""
    from vowpalwabbit import Workspace

    model, logits = Workspace("--coin --loss_function logistic --quiet"), []
    for x, label in zip(X, y, strict=True):
        features = " ".join(f"f{j}:{value:.9g}" for j, value in enumerate(x))
        logits.append(model.predict(f"| {features}"))
        model.learn(f"{1 if label else -1} | {features}")
    return mean_loss(np.array(logits), y)


def river(X: np.ndarray, y: np.ndarray) -> float:
    """Run River's logistic regression, which adds its own intercept."""
    from river import linear_model, preprocessing

    model, chances = preprocessing.StandardScaler() | linear_model.LogisticRegression(), []
    for x, label in zip(X.tolist(), y.tolist(), strict=True):
        chances.append(model.predict_proba_one(dict(enumerate(x)))[label])
        model.learn_one(dict(enumerate(x)), label)
    return float(-np.log(np.maximum(chances, 1e-15)).mean())


def _ridge_fit(
    Z: np.ndarray, y: np.ndarray, penalties: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Newton's method from `theta`, with halved steps where they overshoot."""

    def objective(theta: np.ndarray) -> float:
        return mean_loss(Z @ theta, y) * len(y) + penalties @ theta**2 / 2

    for _ in range(100):
        chances, before = expit(Z @ theta), objective(theta)
        gradient = Z.T @ (chances - y) + penalties * theta
        step = np.linalg.solve((Z.T * (chances * (1 - chances))) @ Z + np.diag(penalties), gradient)
        if gradient @ step < 1e-6:
            return theta
        while objective(theta - step) > before:
            step /= 2
        theta = theta - step
    raise ArithmeticError("the ridge fit did not converge")


def ridge(X: np.ndarray, y: np.ndarray, penalty: float) -> float:
    """Ridge logistic regression on the past rows, standardised by their mean and deviation.

    It is refitted after each of the first 50 rows, and then whenever the rows have grown by 4%.
    """
    penalties = np.r_[_INTERCEPT_PENALTY, np.full(X.shape[1], penalty)]
    theta, logits, seen = np.zeros_like(penalties), np.zeros(len(y)), 1
    while seen < len(y):
        past, end = X[:seen], min(seen + max(seen // 25, 1), len(y))
        deviations = np.where(np.ptp(past, axis=0) > 0, past.std(0), np.inf)
        Z = np.column_stack([np.ones(end), (X[:end] - past.mean(0)) / deviations])
        theta = _ridge_fit(Z[:seen], y[:seen], penalties, theta)
        logits[seen:end], seen = Z[seen:] @ theta, end
    return mean_loss(logits, y)
