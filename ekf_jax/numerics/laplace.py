"""The Laplace approximation of a softmax model's posterior, from rows that come in blocks.

It is in NumPy, since the blocks have any length and are too many to hold. `newton.py` has the fit
that can be traced.
"""

from typing import NamedTuple

import numpy as np

# The search ends once a step promises to lower the loss by less than this, or than its rounding.
_NEGLIGIBLE, _ROUNDING = 1e-8, 1e-13


def _negligible(loss: float) -> float:
    return _NEGLIGIBLE + _ROUNDING * loss


class Belief(NamedTuple):
    """A Gaussian over coefficients of shape (features, contrasts). P is root rootᵀ."""

    mean: np.ndarray
    root: np.ndarray

    def with_precision(self, added: np.ndarray) -> "Belief":
        """The belief times a Gaussian about 0, with a precision of either sign for each feature."""
        added = np.repeat(added, self.mean.shape[1])
        root = _narrowed(self.root, self.root.T @ (added[:, None] * self.root))[0]
        move = root @ (root.T @ (added * self.mean.ravel()))
        return Belief(self.mean - move.reshape(self.mean.shape), root)


def _narrowed(root: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root of a covariance after `curvature` is added to its whitened precision.

    It gives `root @ R` and R, for the root R of (I + curvature)⁻¹.
    """
    from scipy.linalg import solve_triangular

    # Large counts round the curvature by more than a wide prior adds to collinear features.
    identity = np.eye(len(root))
    factor = np.linalg.cholesky(
        identity + curvature + np.diag(_ROUNDING * abs(curvature.diagonal()))
    )
    whitened_root = solve_triangular(factor, identity, lower=True).T
    return root @ whitened_root, whitened_root


def _terms(logits: np.ndarray, y: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, ...]:
    """The loss of each row, and its residual and curvature among the contrasts."""
    scores = basis @ logits.T  # With the rows last, sums over a few classes are far quicker.
    scores -= scores.max(0)
    scores -= np.log(np.exp(scores).sum(0))
    chances = np.exp(scores)
    centred = basis[..., None] - basis.T @ chances
    curvatures = np.einsum("kan,kbn->abn", centred * chances[:, None], centred)
    rows = np.arange(len(y))
    return -scores[y, rows], centred[y, :, rows], curvatures.transpose(2, 0, 1)


class Search:
    """A search for the posterior's mode by Newton's method.

    In each round, give all the rows to `add`, and then call `advance`.

    The classes' logits are `features @ coefficients @ basis.T`. The search moves the coefficients'
    whitened offset from the prior's mean, so a prior variance may be 0.

    Attributes:
        posterior: About the best point so far.
        log_evidence: Of the rows, by that posterior.
    """

    def __init__(self, prior: Belief, start: np.ndarray, basis: np.ndarray) -> None:
        self._prior, self._basis, self.is_done = prior, basis, False
        self.posterior, self.log_evidence = prior, -np.inf
        offset = (start - prior.mean).ravel()
        if prior.root.any(1).all():
            self._best = np.linalg.solve(prior.root, offset)
        else:
            self._best = np.linalg.lstsq(prior.root, offset)[0]
        self._best_loss = np.inf
        self._try(np.zeros_like(self._best))

    def _try(self, step: np.ndarray) -> None:
        mean, root = self._prior
        self._step, self._point = step, mean + (root @ (self._best + step)).reshape(mean.shape)
        self._loss, self._slope = 0.0, np.zeros_like(mean)
        self._curvature = np.zeros(2 * mean.shape)

    def add(self, features: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        """Add some rows to this round's sums. `y` has the classes' numbers."""
        losses, residuals, curvatures = _terms(features @ self._point, y, self._basis)
        weighted = weights[:, None] * features
        self._loss += weights @ losses
        self._slope += weighted.T @ residuals
        for a, b in zip(*np.triu_indices(residuals.shape[1]), strict=True):
            block = weighted.T @ (curvatures[:, a, b, None] * features)
            self._curvature[:, a, :, b] += block
            if a != b:
                self._curvature[:, b, :, a] += block

    def advance(self) -> None:
        root, offset = self._prior.root, self._best + self._step
        loss = self._loss + offset @ offset / 2
        if not loss <= self._best_loss + _negligible(self._best_loss):
            self._try(self._step / 4)
            return
        self._best, self._best_loss = offset, loss
        narrowed, whitened_root = _narrowed(
            root, root.T @ self._curvature.reshape(root.shape) @ root
        )
        self.posterior = Belief(self._point, narrowed)
        self.log_evidence = np.log(whitened_root.diagonal()).sum() - loss
        pull = whitened_root.T @ (root.T @ self._slope.ravel() - offset)
        self.is_done = pull @ pull <= _negligible(loss)
        self._try(whitened_root @ pull)

    def left_out(self, features: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The logits of each row after one Newton step that takes this much of its weight away."""
        (mean, root), contrasts = self.posterior, self._basis.shape[1]
        logits = features @ mean
        _, residuals, curvatures = _terms(logits, y, self._basis)
        by_contrast = root.reshape(len(mean), contrasts, -1).swapaxes(0, 1)
        covariances = np.empty_like(curvatures)
        for rows in np.array_split(np.arange(len(y)), contrasts):  # This bounds the memory.
            whitened = (features[rows] @ by_contrast).swapaxes(0, 1)
            covariances[rows] = weights[rows, None, None] * (whitened @ whitened.swapaxes(1, 2))
        pulls = np.linalg.solve(np.eye(contrasts) - curvatures @ covariances, residuals[..., None])
        return (logits - (covariances @ pulls)[..., 0]) @ self._basis.T
