"""The paper's numbered statements, as ratios of left side to right side. Above 1 is a violation.

Scaling X by √p₁ is the same as changing p₁, so sequences are searched at p₁ = 1.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import ekf_jax as ej

EPSILON, ALPHA = 0.5, 0.05


def _belief(state: Any) -> Any:
    return state.theta, state.covariance


def _before(first: Any, after: np.ndarray) -> np.ndarray:
    return np.concatenate([np.broadcast_to(first, after[:, :1].shape), after[:, :-1]], 1)


def _quadratic(u: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.einsum("nti,ntij,ntj->nt", u, matrices, u)


class Paths(NamedTuple):
    """Runs, with axes (sequence, step, ...). `after` and `P` are θ and P at step t + 1."""

    X: np.ndarray
    y: np.ndarray
    theta: np.ndarray
    after: np.ndarray
    P: np.ndarray
    z: np.ndarray
    p1: float

    @classmethod
    def of(
        cls, make: Any, X: np.ndarray, y: np.ndarray, p1: float = 1.0, start: float = 0.0
    ) -> "Paths":
        fit = ej.run(make(p1, prior_mean=start), X, y, record=_belief)
        after, P = map(np.asarray, fit.recorded)
        return cls(X, y, _before(start, after), after, P, np.asarray(fit.logits), p1)

    def constants(self, *, all_pairs: bool = False) -> dict[str, Any]:
        logits = np.tril(self.theta @ self.X.mT).reshape(len(self.X), -1) if all_pairs else self.z
        return {
            "steps": self.X.shape[1],
            "dim": self.X.shape[2],
            "prior_variance": self.p1,
            "feature_bound": np.linalg.norm(self.X, axis=2).max(1),
            "logit_bound": np.minimum(abs(logits).max(1), 300),
        }

    @property
    def gains(self) -> np.ndarray:
        return _quadratic(self.X, self.P) * expit(-self.y * self.z) ** 2


def theorem_1(run: Paths, comparator: np.ndarray, *, all_pairs: bool = False) -> np.ndarray:
    theirs = np.einsum("nti,ni->nt", run.X, comparator)
    regret = (np.logaddexp(0, -run.y * run.z) - np.logaddexp(0, -run.y * theirs)).sum(1)
    norms = np.linalg.norm(run.theta, axis=2)
    sizes = {
        "parameter_bound": norms.max(1),
        "initial_norm": norms[:, 0],
        "comparator_norm": np.linalg.norm(comparator, axis=1),
    }
    return regret / ej.bounds.sos_regret(**run.constants(all_pairs=all_pairs), **sizes)


def lemma_2(run: Paths, *, all_pairs: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Both sides of Lemma 2, at every step."""

    def S(theta: np.ndarray, offset: int) -> np.ndarray:
        slopes = -run.y[:, None] * expit(-run.y[:, None] * (theta @ run.X.mT))
        return np.tril(slopes, offset) @ run.X + theta / run.p1

    c = run.constants(all_pairs=all_pairs)
    factor = c["dim"] ** 0.5 * c["feature_bound"] * (1 + np.exp(c["logit_bound"])) / 4
    return np.linalg.norm(S(run.after, 0) - S(run.theta, -1), axis=2), factor[:, None] * run.gains


def proposition_3(run: Paths, *, all_pairs: bool = False) -> np.ndarray:
    return run.gains[:, :-1].sum(1) / ej.bounds.potential(**run.constants(all_pairs=all_pairs))


def proposition_4_and_corollary_7(z: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both statements at the logit z, where the true one is z + gap."""
    linear, quadratic = (expit(z + gap) - expit(z)) * gap, expit(z) * expit(-z) * gap**2
    c = np.exp(-abs(gap)) / 2
    corollary = np.exp(abs(gap)) / (np.exp(-abs(gap)) - c) * (linear - c * quadratic)
    return abs(np.log(linear / quadratic)) / abs(gap), linear / corollary


def localised(run: Paths, truth: np.ndarray, delta: float = 0.05) -> dict[str, np.ndarray]:
    """The localised statement for each sequence, with the sum outside T_ε moved to the left."""
    gap, c = run.X @ truth - run.z, run.constants()
    inside, precision = abs(gap) <= EPSILON, np.linalg.inv(run.P)
    seen = (inside * run.y * expit(-run.y * run.z) * gap).sum(1)
    expected = (inside * (expit(run.z + gap) - expit(run.z)) * gap).sum(1)
    quadratic = (inside * expit(run.z) * expit(-run.z) * gap**2).sum(1)
    energy = _quadratic(run.after - truth, precision)
    outside = (~inside * (_before(truth @ truth / run.p1, energy) - energy)).sum(1) / 2
    main = ej.bounds.potential(**c | {"steps": c["steps"] + 1}) / 2 + truth @ truth / (2 * run.p1)
    noise, left = (
        (1 + np.exp(c["logit_bound"])) / ALPHA,
        expected - (0.5 + ALPHA) * quadratic + outside,
    )
    return {
        "Theorem 8": left / (noise * np.log(1 / delta) + main),
        "Lemma 9": (seen - quadratic / 2 + outside) / main,
        "Lemma 10": (expected - seen - ALPHA * quadratic) / (noise * np.log(1 / delta)),
        "Corollary 11": left / (noise + main).mean(),
    }
