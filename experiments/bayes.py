"""How much regret the EKF, SOS and `auto` give away to the exact Bayesian mixture."""

import numpy as np

import ekf_jax as ej
from experiments.report import Report, command

STREAMS = {"WS1": ej.streams.WS1, "WS2": ej.streams.WS2}
BAYES, SUITED = "Bayes, p₁ = 1", "Bayes, p₁ = |θ*|²/d"


def given_away(report: Report) -> None:
    """`auto` chooses its own prior, so it is also set against the mixture of the right scale."""
    trials, steps = report.size((200, 10_000), (2, 10))
    figure, axes = ej.plots.panels(2, (4.8, 4.0))
    rows = []
    for ax, (case, theta) in zip(axes, STREAMS.items(), strict=True):
        entries = {"EKF": ej.ekf(), "SOS": ej.sos(), "auto": ej.auto()}
        yardsticks = {BAYES: ej.bayes(), SUITED: ej.bayes(np.mean(theta**2))}
        stream = ej.streams.logistic(theta)
        result = ej.study({**entries, **yardsticks}, stream, key=0, trials=trials, steps=steps)
        for name, dashes in zip([*entries, SUITED], ("-", "--", "-.", ":"), strict=True):
            gap = result.difference(name, BAYES)
            (line,) = ax.plot(result.steps, gap.mean, dashes, label=name)
            ax.fill_between(
                result.steps, gap.low, gap.high, color=line.get_color(), alpha=0.18, lw=0
            )
        ax.axhline(0, color="0.3", lw=0.8)
        ax.set(title=case, xscale="log", xlabel="Steps, n", ylabel=f"Regret less that of {BAYES}")
        ej.plots.legend(ax)
        for name in result.regret:
            found = {"regret": result.estimate(name)}
            if name in entries:
                found |= {f"over {other}": result.difference(name, other) for other in yardsticks}
            texts = {
                column: f"{values.mean[-1]:.1f} ± {values.high[-1] - values.mean[-1]:.1f}"
                for column, values in found.items()
            }
            rows.append({"stream": case, "entry": name, **texts})
    report.figure("bayes", figure)
    report.table("bayes", rows)


if __name__ == "__main__":
    command(given_away, doc=__doc__)
