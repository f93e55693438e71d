"""Each numbered statement of the paper beside a search or a simulation. A search is not a proof."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import expit

import ekf_jax as ej
from experiments import statements
from experiments.report import Report, command
from experiments.statements import Paths

Ratio = Callable[[Paths], np.ndarray]


def search(report: Report, make: Any, ratio: Ratio) -> tuple[float, float]:
    """The worst ratio on random sequences, and after evolving the worst of them, in d = 1 and 2."""
    rng, (count, rounds) = np.random.default_rng(0), report.size((400, 40), (20, 1))
    first = best = -np.inf
    for dim in report.size((1, 2), (1,)):
        # Only y x matters, so all labels are +1.
        X = rng.normal(size=(count, 12, dim)) * 10 ** (
            rng.uniform(-1, 1, (count, 12, 1)) + rng.uniform(-1, 1, (count, 1, 1))
        )
        for index in range(rounds + 1):
            with np.errstate(all="ignore"):
                scores = np.nan_to_num(ratio(Paths.of(make, X, np.ones(X.shape[:2]))), nan=-np.inf)
            first, best = max(first, scores.max()) if index == 0 else first, max(best, scores.max())
            X = np.repeat(X[np.argsort(-scores)[: count // 10]], 10, 0)
            change = np.exp(0.4 * rng.normal(size=X.shape)) * rng.choice(
                [1, -1], X.shape, p=[0.97, 0.03]
            )
            X = np.clip(X * np.where(np.arange(count)[:, None, None] % 10, change, 1), -300, 300)
    return first, best


def _theorem_1(run: Paths) -> np.ndarray:
    """Check Theorem 1 against multiples of the last θ, and of the mean row."""
    candidates = [
        c * theta for theta in (run.after[:, -1], run.X.mean(1)) for c in (0, 0.3, 1, 2, 5)
    ]
    return np.max([statements.theorem_1(run, theta) for theta in candidates], 0)


def _lemma_2(run: Paths, all_pairs: bool) -> np.ndarray:
    left, right = statements.lemma_2(run, all_pairs=all_pairs)
    return np.where(left > 1e-9, left / right, 0).max(1)  # Below that, the left side is rounding.


def deterministic(report: Report) -> None:
    searches: dict[str, tuple[Any, Ratio]] = {
        "Theorem 1, θ₁ = 0": (ej.sos, _theorem_1),
        "Lemma 2, as printed": (ej.sos, lambda run: _lemma_2(run, False)),
        "Lemma 2, D over all pairs": (ej.sos, lambda run: _lemma_2(run, True)),
        "Proposition 3, as printed": (ej.sos, statements.proposition_3),
        "Proposition 3, D over all pairs": (
            ej.sos,
            lambda run: statements.proposition_3(run, all_pairs=True),
        ),
        "Lemma 9": (
            ej.ekf,
            lambda run: statements.localised(run, np.full(run.X.shape[2], 0.1))["Lemma 9"],
        ),
    }
    with jax.enable_x64(True):
        found = {name: search(report, *arguments) for name, arguments in searches.items()}
        run = Paths.of(ej.sos, np.ones((1, 1000, 1)), np.ones((1, 1000)), 1e-5, -0.0025)
    rows = [
        {"statement": name, "random": first, "adversarial": best}
        for name, (first, best) in found.items()
    ]
    rows.insert(
        1,
        {
            "statement": "Theorem 1, θ₁ = −θ",
            "adversarial": statements.theorem_1(run, np.array([[0.0025]]))[0],
        },
    )
    rng = np.random.default_rng(0)
    z, gap = rng.uniform(-8, 8, 10**5), rng.choice([-1, 1], 10**5) * 10 ** rng.uniform(-2, 1, 10**5)
    pointwise = zip(
        ("Proposition 4", "Corollary 7"),
        statements.proposition_4_and_corollary_7(z, gap),
        strict=True,
    )
    report.table(
        "audit_deterministic",
        rows + [{"statement": name, "random": r.max()} for name, r in pointwise],
    )


def _in_expectation(run: Paths, truth: np.ndarray, result: ej.Result) -> dict[str, float]:
    """log10 of the ratios. The constants are the worst over all the trials."""
    recorded, t = result.diagnostics["ekf"], np.arange(1, run.X.shape[1] + 1)
    D, size = abs(run.z).max(), max(np.linalg.norm(run.after, axis=2).max(), 1)
    shared = {
        "steps": t[-1],
        "prior_variance": 1,
        "feature_bound": 1,
        "parameter_bound": size,
        "logit_bound": D,
    }
    shared |= {"m1": recorded["m1"].min(), "m2": recorded["m2"].mean(0).max()}
    regret, count = (
        ej.bounds.log_ekf_regret(**shared, dim=2, comparator_norm=1),
        ej.bounds.log_unlocalised_steps(**shared),
    )
    k, a = count.k, np.exp(-D) * shared["m1"] / (1 + np.exp(D))
    log_b = np.log(5 * shared["m2"]) + k * np.log(4 * size**2 + 2 * size + 1)
    errors = 2 * k * np.log(np.linalg.norm(run.after - truth, axis=2))
    moments = np.logaddexp.reduce(errors, 0) - np.log(len(errors))
    # Lemma 13's other term is far smaller than b_k / t², and is left out of its right side.
    logs = {
        "Theorem 6": np.log(result.mean("ekf", "expected_regret")[-1]) - regret.log,
        "Theorem 12": np.log(recorded["unlocalised"][:, -1].mean()) - count.log,
        "Lemma 13": (moments - log_b + 2 * np.log(t)).max(),
        "Corollary 14": (moments - log_b + np.log((t + 1) * (k * a - 1) / 4)).max(),
    }
    return {name: log / np.log(10) for name, log in logs.items()}


def probabilistic(report: Report) -> None:
    """Check the probabilistic statements on unit features in d = 2, with |θ*| = 1."""
    (trials, steps), rng, truth = (
        report.size((4000, 300), (20, 20)),
        np.random.default_rng(0),
        np.array([0.6, 0.8]),
    )
    X = rng.normal(size=(trials, steps, 2))
    X /= np.linalg.norm(X, axis=2, keepdims=True)
    y = np.where(rng.random(X.shape[:2]) < expit(X @ truth), 1.0, -1.0)
    with jax.enable_x64(True):
        runs, stream = (
            {p: Paths.of(ej.ekf, X, y, p) for p in (1, 0.01)},
            ej.streams.logistic(truth, "spherical", False),
        )
        result = ej.sweep(
            {"ekf": ej.ekf},
            stream,
            {"prior_variance": list(runs)},
            key=0,
            trials=trials // 10,
            steps=steps,
            diagnostics=True,
        )
    sides = statements.localised(runs[1], truth)
    ratios = {
        f"{name}, 95% quantile at δ = 0.05": np.quantile(sides[name], 0.95)
        for name in ("Theorem 8", "Lemma 10")
    }
    ratios["Corollary 11"] = sides["Corollary 11"].mean()
    for p, run in runs.items():
        t = np.arange(1, steps + 1)
        claimed = ej.bounds.iid_constants(
            dim=2, smallest_eigenvalue=0.5, feature_bound=1, logit_bound=abs(run.z).max(), steps=t
        )
        ratios[f"Proposition 5, m₁, p₁ = {p}"] = (
            claimed.m1 / result.sel(prior_variance=p).diagnostics["ekf"]["m1"].min()
        )
        ratios[f"Proposition 5, E[P²], p₁ = {p}"] = (
            np.linalg.eigvalsh((run.P @ run.P).mean(0))[:, -1] * t**2 / claimed.m2
        ).max()
    rows = [{"statement": name, "ratio": ratio} for name, ratio in ratios.items()]
    logs = _in_expectation(runs[1], truth, result.sel(prior_variance=1))
    report.table(
        "audit_probabilistic",
        rows + [{"statement": name, "ratio": f"1e{log:.0f}"} for name, log in logs.items()],
    )


if __name__ == "__main__":
    command(deterministic, probabilistic, doc=__doc__)
