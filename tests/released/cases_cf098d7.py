"""The calls behind the pickles, checkpoint and table models of release 0.3.0. Never edit one.

At commit cf098d7, `python -m tests.released.cases_cf098d7` wrote them to `tests/fixtures`.
"""

import contextlib
import functools
import inspect
import json
import pickle
import pickletools
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import scipy.sparse

import ekf_jax as ej
from ekf_jax.cli import main
from ekf_jax.sklearn import KalmanClassifier
from tests.released import cases, cases_v2, cases_v3
from tests.released.cases import LABELS, THETA, X
from tests.released.cases_v3 import TIMES
from tests.support import FIXTURES, interrupted_after


def ekf_terms(logit, variance, target):
    p = jax.nn.sigmoid(logit)
    return p * (1 - p), target - p


def learners():
    """By name: a learner, and the options of the run that makes its state."""
    timed = {"times": TIMES[:10]}
    without_pickle = "optax_made", "steep"  # Python cannot pickle their functions.
    plain = {name: it for name, it in cases_v2.learners().items() if name not in without_pickle}
    plain |= {
        "custom_filter": ej.custom_filter(ekf_terms),
        "averaged_auto": ej.averaged(ej.auto()),
        "against_the_rest": ej.auto(drift=True, family=ej.families.multinomial(3)),
    }
    return {name: (learner, {}) for name, learner in plain.items()} | {
        **cases_v3.learners(),
        "timed": (ej.ekf(process_noise=0.1), timed),
        "timed_delayed": (ej.delayed(ej.ekf(process_noise=0.1), 2), timed),
    }


def next_logits(name, learner, state):
    timed = {"times": TIMES[10:]} if learners()[name][1] else {}
    return ej.run(learner, X[10:], [1, 1], state=state, fast=False, **timed).logits


def table():
    """With a rising time and some words, beside the columns of the table of format 2."""
    header, *lines = cases_v2.table().splitlines()
    words = ["red wine", "white wine and fish", "fish soup", "red soup"]
    rows = [f"{line},{3 * i + i % 3},{words[i * i % 7 % 4]}" for i, line in enumerate(lines)]
    return [f"{header},day,note", *rows]


def write_halves(folder):
    header, *rows = table()
    for name, half in {"first.csv": rows[:100], "second.csv": rows[100:]}.items():
        (folder / name).write_text("\n".join([header, *half, ""]))


TABLE_MODELS = {
    "dense": "--target two --ignore three,day,note",
    "sparse": "--target two --ignore three,day --learner auto-sparse --bits 6 --text note",
    "timed": "--target two --ignore three,note --time day",
    "classes": "--target three --ignore two,day,note",
}


def estimators():
    """By name: an estimator, and its rows and labels."""
    header, *rows = (line.split(",") for line in table())
    frame = pd.DataFrame(rows, columns=header)
    features = frame[["town"]].assign(size=pd.to_numeric(frame["size"]))
    numbers = np.cos(np.arange(450.0) ** 2).reshape(150, 3)
    wide = scipy.sparse.csr_array((numbers[:, 0], np.arange(150) ** 2 % 11, range(151)), (150, 300))
    two, three = (frame[name].to_numpy(str) for name in ("two", "three"))
    return {
        "frame": (KalmanClassifier(), features, two),
        "classes": (KalmanClassifier(), numbers, three),
        "sparse": (KalmanClassifier(), wide, two),
        "delayed": (KalmanClassifier(ej.delayed(ej.ekf(), 2)), numbers, two),
    }


def chances_before_and_after(name, estimator):
    """Those of five rows, before and after the estimator goes on with the last fifty."""
    _, rows, labels = estimators()[name]
    before = estimator.predict_proba(rows[:5])
    return before, estimator.partial_fit(rows[100:], labels[100:]).predict_proba(rows[:5])


def resumable_study(path):
    """Its checkpoint has trials in mid-flight of the first learner, and none of the second."""
    late = {"delayed": ej.delayed(ej.mixture([ej.ekf(), ej.ogd()]), 3), "ogd": ej.ogd()}
    size = {"key": 3, "trials": 2, "steps": 400, "checkpoints": [10, 280, 350]}
    return ej.study(late, ej.streams.logistic(THETA), resume=path, **size)


def study_of_wrappers(path=None, **options):
    """Release 0.3.0 dropped the intercept of the second, and m1 and m2 of the first."""
    wrappers = {"delayed": ej.delayed(ej.ekf(), 1), "averaged": ej.averaged(ej.auto())}
    size = {"key": 0, "trials": 2, "steps": 20, "diagnostics": ej.diagnostics(samples=8)}
    stream = ej.streams.logistic(THETA, intercept=False)
    return ej.study(wrappers, stream, resume=path, **size | options)


def other_values():
    """One of each other class that users are given, and a factory."""
    with ej.paths_taken() as paths:
        fit = ej.run(ej.ekf(), X, LABELS, diagnostics=True)
    result, policy = cases_v2.swept(), ej.bandits.ucb(ej.ekf())
    return {
        "fit": fit,
        "path": paths[0],
        "result": result,
        "estimate": result.estimate("ekf"),
        "streams": cases.all_streams() | {"arms": ej.bandits.arms(THETA)},
        "bayes": ej.bayes(),
        "diagnostics": ej.diagnostics(),
        "sparse": ej.sparse([[0, 2]], [[1.0, 5.0]], 3),
        "choice": policy.choose(policy.init(3), X, 0),
        "hindsight": ej.hindsight(X, LABELS),
        "smoothed": ej.smooth(ej.ekf(process_noise=0.1), X, LABELS),
        "tuned": ej.tune(ej.ekf, {"prior_variance": 1.0}, X, LABELS, steps=2),
        "optimiser": cases.optimiser_step()[1],
        "factory": functools.partial(ej.from_optax, optax.sgd),
        "errors": [ej.FormatError("a"), ej.TooLargeError("b"), ej.BreakdownWarning("c")],
    }


def _places():
    """Where a pickle looks for each public function and class, and for each class that is saved."""
    from ekf_jax.storage import names

    modules = ej, ej.bandits, ej.bounds, ej.families, ej.plots, ej.streams, ej.uncertainty
    public = [getattr(module, name) for module in modules for name in module.__all__]
    named = [value for value in public if inspect.isclass(value) or inspect.isfunction(value)]
    saved = [layout.place for layout in names.LAYOUTS.values()]
    return sorted({*saved, *(f"{value.__module__}:{value.__qualname__}" for value in named)})


def _pickle(name, value):
    (FIXTURES / f"{name}-v3.pickle").write_bytes(pickletools.optimize(pickle.dumps(value, 4)))


def _write_table_models(folder):
    write_halves(folder)
    predicted = {}
    for name, options in TABLE_MODELS.items():
        for stage, (rows, more) in enumerate([("first", options), ("second", "--resume")]):
            with contextlib.chdir(folder):
                assert not main(f"fit {rows}.csv --model {name} {more}".split())
                assert not main(f"predict second.csv --model {name} --out out.csv".split())
            predicted[f"{name}, stage {stage}"] = (folder / "out.csv").read_text()
            if not stage:
                shutil.copy(folder / name, FIXTURES / f"table-{name}-v3.npz")
    (FIXTURES / "table-predictions-v3.json").write_text(json.dumps(predicted, indent=1) + "\n")


def write():
    states = {}
    for name, (learner, options) in learners().items():
        state = ej.run(learner, X[:10], LABELS[:10], horizon=12, **options).state
        states[name] = learner, state, np.asarray(next_logits(name, learner, state))
    _pickle("learners", states)
    fitted = {}
    for name, (estimator, rows, labels) in estimators().items():
        estimator.fit(rows[:100], labels[:100])
        copy = pickle.loads(pickle.dumps(estimator))
        fitted[name] = estimator, chances_before_and_after(name, copy)
    _pickle("estimators", fitted)
    _pickle("others", other_values())
    (FIXTURES / "pickled-places-v3.json").write_text(json.dumps(_places(), indent=1) + "\n")

    with interrupted_after(255):
        resumable_study(FIXTURES / "checkpoint-v3.npz")
    resumable_study(None).save(FIXTURES / "checkpoint-finished-v3.npz")
    study_of_wrappers(FIXTURES / "checkpoint-wrappers-v3.npz").save(
        FIXTURES / "result-wrappers-v3.npz"
    )
    with tempfile.TemporaryDirectory() as folder:
        _write_table_models(Path(folder))


if __name__ == "__main__":
    from tests.released import cases_cf098d7  # So that no pickle names `__main__`.

    with jax.enable_x64(True):
        cases_cf098d7.write()
