"""Evidence on the paper's open questions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import expit

import ekf_jax as ej
from experiments.report import Report, command


def _covariance(state: Any) -> Array:
    return state.covariance


def matrices(report: Report) -> None:
    """The least c with P/c ⪯ SOS's matrix ⪯ cP."""
    (trials, steps), rng = report.size((8, 4000), (2, 20)), np.random.default_rng(0)
    X = np.concatenate([np.ones((trials, steps, 1)), rng.random((trials, steps, 10))], 2)
    cases = {
        name: (X, rng.random((trials, steps)) < expit(X @ getattr(ej.streams, name)))
        for name in ("WS2", "WS1")
    }
    cases["constant"] = X[:1, :, :1], np.ones((1, steps), bool)
    figure, (ax,) = ej.plots.panels()
    rows = []
    for name, data in cases.items():
        with jax.enable_x64(True):
            P, exact = (
                np.asarray(ej.run(make(), *data, record=_covariance).recorded)
                for make in (ej.ekf, ej.sos)
            )
        factor = np.exp(
            abs(np.log(np.linalg.eigvals(np.linalg.solve(exact, P)).real)).max(-1)
        ).mean(0)
        ax.semilogx(np.arange(1, steps + 1), factor, label=name)
        rows.append({"stream": name, "largest factor": factor.max(), f"at n = {steps}": factor[-1]})
    ax.set(xlabel="Steps, n", ylabel="Factor between the EKF's and SOS's matrices")
    ej.plots.legend(ax)
    report.figure("matrices", figure)
    report.table("matrices", rows)


@jax.jit(static_argnums=3)
def ascend(learner: ej.Learner, X: Array, bound: float, rounds: int) -> tuple[Array, Array]:
    """The first and the largest regret in a projected ascent on the rows.

    The comparator pays |θ|²/2, as in Theorem 1: else tiny separable rows cost every learner n ln 2.
    Only y x matters, so y = +1.
    """
    y, optimiser = jnp.ones(len(X)), optax.adam(0.05)

    def regret(X: Array) -> Array:
        theirs = ej.hindsight(bound * X, y, prior_variance=1).loss
        return ej.run(learner, bound * X, y).losses.sum() - theirs

    def step(carry: Any, _: None) -> Any:
        value, gradient = jax.value_and_grad(regret)(carry[0])
        update, memory = optimiser.update(-gradient, carry[1])
        X = carry[0] + update
        return (X / jnp.maximum(jnp.linalg.norm(X, axis=1, keepdims=True), 1), memory), value

    regrets = jax.lax.scan(step, (X, optimiser.init(X)), length=rounds)[1]
    return regrets[0], jnp.nanmax(regrets)


def worst_case(report: Report) -> None:
    """Search for the worst case in d = 2, from the constant and turning streams and random ones."""
    rng, (lengths, starts, rounds), rows = (
        np.random.default_rng(0),
        report.size(((25, 100, 400), 6, 150), ((8,), 2, 2)),
        [],
    )
    learners = {"EKF": ej.ekf(), "SOS": ej.sos()}
    learners |= report.size({"lazy leader": ej.lazy_ftl(), "FTL": ej.ftl()}, {})
    for bound, n in ((bound, n) for bound in (1.0, 5.0) for n in lengths):
        X = rng.uniform(-0.7, 0.7, (starts, n, 2))
        X[:2] = [1, 0]
        X[1, 1 : n // 8 : 2] *= -1
        row: dict[str, Any] = {"D_X": bound, "n": n}
        with jax.enable_x64(True):
            for name, learner in learners.items():
                found = np.array([ascend(learner, start, bound, rounds) for start in X])
                row |= {"EKF, constant stream": found[0, 0]} if name == "EKF" else {}
                row[f"{name}, worst found"] = found[:, 1].max()
        rows.append(row)
    report.table("worst_case", rows)


def tail(report: Report) -> None:
    """The number of steps with |(θ_t - θ*)ᵀX_t| > 1/2, on WS2."""
    trials, checkpoints = report.size((10_000, [300, 3000, 30_000]), (20, [30]))
    stream, watch = ej.streams.logistic(ej.streams.WS2), ej.diagnostics(samples=0)
    result = ej.study(
        {"ekf": ej.ekf()},
        stream,
        key=0,
        trials=trials,
        steps=checkpoints[-1],
        checkpoints=checkpoints,
        diagnostics=watch,
    )
    figure, (ax,) = ej.plots.panels()
    rows = []
    for n, counts, dashes in zip(
        checkpoints, result.diagnostics["ekf"]["unlocalised"].T, ("-", "-", "--"), strict=False
    ):
        ax.semilogy(np.sort(counts), 1 - np.arange(trials) / trials, dashes, label=f"n = {n:,}")
        rows.append(
            {
                "n": n,
                "mean": counts.mean(),
                "99%": np.quantile(counts, 0.99),
                "largest": int(counts.max()),
            }
        )
    ax.set(xlabel="Number of unlocalised steps", ylabel="Share of trials with at least as many")
    ej.plots.legend(ax)
    report.figure("tail", figure)
    report.table("tail", rows)


if __name__ == "__main__":
    command(matrices, worst_case, tail, doc=__doc__)
