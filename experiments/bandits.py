"""The policies in the setting of Lee, Yun and Jun's `logistic_bandit`, and on fixed arms."""

import numpy as np

import ekf_jax as ej
from experiments.report import Report, at_the_end, command

THETA = np.array([9.0, 9.0]) / 2**0.5


def policies(report: Report) -> None:
    trials, rounds = report.size((1000, 4000), (2, 20))
    learner, bandits = ej.moment_matching(50.0), ej.bandits
    entries = {"greedy": bandits.greedy(learner), "Thompson": bandits.thompson(learner)}
    if not report.quick:
        entries |= {
            "UCB": bandits.ucb(learner),
            "inverse gap": bandits.inverse_gap(learner),
            "GLB-OMD": bandits.glb_omd(10.0),
            "GLB-OMD, λ = 2": bandits.glb_omd(10.0, 2.0),
            "ECOLog": bandits.ecolog(10.0),
            "ECOLog, bonus inside": bandits.ecolog(10.0, bonus="inside"),
        }
    marks = [rounds // 4, rounds // 2, rounds]
    points = np.union1d(np.geomspace(10, rounds, 25).astype(int), marks)
    rows = {name: {"policy": name} for name in entries}
    figure, axes = ej.plots.panels(2, (5.2, 4.2))
    for ax, kind in zip(axes, report.size(("changing", "fixed"), ("changing",)), strict=False):
        arms = bandits.arms(THETA, 20, changing=kind == "changing")
        result = ej.study(entries, arms, key=0, trials=trials, steps=rounds, checkpoints=points)
        ej.plots.regret(result, ax=ax, log=True, title=f"{kind.capitalize()} arms", legend="below")
        ax.set_ylim(0.8, 600)
        for name, row in rows.items():
            found = result.estimate(name)
            texts = [f"{found.mean[result.steps == mark][0]:.1f}" for mark in marks[:2]]
            band = at_the_end(found)
            if kind == "changing":
                row |= {f"{marks[0]} rounds": texts[0], f"{marks[1]}": texts[1], f"{rounds}": band}
            else:
                row[f"fixed arms, {rounds}"] = band
    report.figure("bandits", figure)
    report.table("bandits", list(rows.values()))


if __name__ == "__main__":
    command(policies, doc=__doc__)
