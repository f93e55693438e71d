"""How much regret the EKF, SOS and `auto` give away to the exact Bayesian mixture."""

import numpy as np

import ekf_jax as ej
from experiments.report import Report, at_the_end, command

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
        drawn = [*entries, SUITED]
        ej.plots.regret(result, learners=drawn, baseline=BAYES, title=case, ax=ax)
        for name in result.regret:
            texts = {"regret": at_the_end(result.estimate(name))}
            for other in yardsticks if name in entries else ():
                texts[f"over {other}"] = at_the_end(result.difference(name, other))
            rows.append({"stream": case, "entry": name, **texts})
    report.figure("bayes", figure)
    report.table("bayes", rows)


if __name__ == "__main__":
    command(given_away, doc=__doc__)
