"""The calls behind the files of format 4 and the pickles that release 0.4.0 wrote. Never edit one.

With that release, `python -m tests.released.cases_v4` wrote them to `tests/fixtures`.
"""

import contextlib
import json
import pickle
import pickletools
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np

import ekf_jax as ej
from ekf_jax.cli import main
from tests.released import cases_cf098d7
from tests.released.cases import LABELS, THETA, X
from tests.released.interface import interface
from tests.support import FIXTURES, interrupted_after

DAYS = np.datetime64("2024-01-01") + (np.arange(12) ** 2).astype("timedelta64[D]")


def learners():
    """Those with a class or a field that format 3 lacks, and the rows of their runs."""
    rows, three = {"X": X, "y": LABELS}, ej.families.multinomial(3)
    layer = {"X": X, "y": X[:, :2] ** 2, "queries": X[::-1], "gates": X[:, 0] ** 2}
    return {
        "outputs": (ej.ekf(family=ej.families.gaussian(outputs=2)), layer),
        "shared": (ej.moment_matching(family=three, form="shared"), rows | {"y": 2 * LABELS}),
        "gate": (ej.ekf(gate=0.9), rows | {"times": DAYS, "offsets": X[:, 1]}),
        "lazy_ftl": (ej.lazy_ftl(slack=1.0), rows),
        "ons": (ej.ons(2.0, gamma=0.5, regularisation=2.0), rows),
        "ftal": (ej.ftal(2.0, gamma=0.5), rows),
        "aioli": (ej.aioli(2.0, regularisation=2.0, curvature=1.0), rows),
        "truncated": (ej.truncated_ekf(floor=0.1), rows),
        "averaged_auto": (ej.averaged(ej.auto()), rows),
        "sparse": (ej.auto(sparse=True), rows),
    }


def run(name, learner, part, **options):
    rows = {key: a[part] for key, a in learners()[name][1].items()}
    unit = {"time_unit": "day"} if "times" in rows else {}
    return ej.run(learner, **rows, **unit, fast=False, **options)


def mistakes(step):
    return (step.logit > 0) != (step.label > 0)


def swept(**options):
    """Its checkpoint has trials in mid-flight of the first learner, with a sum of their own."""
    grid = {"learning_rate": [0.1, 1.0], "prior_variance": [0.5, 2.0]}
    size = {"key": 3, "trials": 2, "steps": 400, "checkpoints": [10, 280, 350]}
    options |= {"metrics": {"mistakes": mistakes}, "comparator": ej.comparator(radius=1.0)}
    stream = ej.streams.logistic(THETA, "gaussian", covariance=[1.0, 2.0])
    return ej.sweep({"ogd": ej.ogd, "ekf": ej.ekf}, stream, grid, **size, **options)


def other_values():
    result = swept()
    return {
        "result": result,
        "best": result.best(on=1),
        "comparator": ej.comparator(prior_variance=2.0),
        "stream": ej.streams.turning(16),
        "replay": ej.streams.replay(X, LABELS, shuffle=False),
    }


TABLE_MODELS = {
    "counts": "csv --target two --ignore three,note --weight day",
    "words": "csv --target two --ignore three --time day --learner auto-sparse --bits 6",
    "libsvm": "svm",
}


def write_halves(folder):
    cases_cf098d7.write_halves(folder)
    lines = [f"{i % 3 > 0:d} {i % 4 + 1}:{np.cos(i * i):.3f} 7:{i % 3}\n" for i in range(60)]
    for name, half in {"first.svm": lines[:40], "second.svm": lines[40:]}.items():
        (folder / name).write_text("".join(half))


def _write_table_models(folder):
    write_halves(folder)
    predicted = {}
    for name, options in TABLE_MODELS.items():
        later = f"second.{options[:3]}"
        for stage, arguments in enumerate([f"first.{options}", f"{later} --resume"]):
            with contextlib.chdir(folder):
                assert not main(f"fit {arguments} --model {name}".split())
                assert not main(f"predict {later} --model {name} --out out.csv".split())
            predicted[f"{name}, stage {stage}"] = (folder / "out.csv").read_text()
            if not stage:
                shutil.copy(folder / name, FIXTURES / f"table-{name}-v4.npz")
    return predicted


def _write_json(name, value):
    (FIXTURES / f"{name}-v4.json").write_text(json.dumps(value) + "\n")


def _pickle(name, value):
    (FIXTURES / f"{name}-v4.pickle").write_bytes(pickletools.optimize(pickle.dumps(value, 4)))


def write():
    states = {}
    for name, (learner, _) in learners().items():
        state = run(name, learner, slice(10), horizon=12).state
        states[name] = learner, state, run(name, learner, slice(10, 12), state=state).logits
    for name, value in {"learners": states, "others": other_values()}.items():
        ej.save(FIXTURES / f"{name}-v4.npz", value)
        _pickle(name, value)
    swept().save(FIXTURES / "result-v4.npz")
    with interrupted_after(255):
        swept(resume=FIXTURES / "checkpoint-v4.npz")
    fitted = {}
    for name in "frame", "sparse":
        estimator, rows, labels = cases_cf098d7.estimators()[name]
        copy = pickle.loads(pickle.dumps(estimator.fit(rows[:100], labels[:100])))
        fitted[name] = estimator, cases_cf098d7.chances_before_and_after(name, copy)
    _pickle("estimators", fitted)
    with tempfile.TemporaryDirectory() as folder:
        _write_json("table-predictions", _write_table_models(Path(folder)))
    _write_json("pickled-places", cases_cf098d7._places())
    _write_json("interface", interface())


if __name__ == "__main__":
    from tests.released import cases_v4  # So that nothing names `__main__`.

    with jax.enable_x64(True):
        cases_v4.write()
