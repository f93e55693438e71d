"""Sparse rows beside Vowpal Wabbit (VW), which reads the same rows from a file by itself."""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import ekf_jax as ej
from ekf_jax.checkup.timing import race
from experiments.benchmarks.timing import publish
from experiments.report import Report
from experiments.sparse_streams import DIM, HELD_OUT, TUNED_ON, Stream

_NON_ZEROS = 20


def _written(folder: str, X: Any, y: np.ndarray) -> Path:
    """Write rows in VW's format, which leaves out a value of 1."""
    entries = [
        f"{j}" if v == 1 else f"{j}:{v:.7g}"
        for j, v in zip(X.indices.tolist(), X.data.tolist(), strict=True)
    ]
    rows = zip(np.where(y, 1, -1), X.indptr, X.indptr[1:], strict=False)
    path = Path(folder, "rows.vw")
    path.write_text("".join(f"{label} | {' '.join(entries[a:b])}\n" for label, a, b in rows))
    return path


def _vowpal_wabbit(path: Path, *options: str) -> float:
    """Run Vowpal Wabbit, and give its mean progressive loss."""
    from vowpalwabbit import Workspace

    workspace = Workspace(
        arg_list=["-d", str(path), "--loss_function=logistic", "--quiet", *options]
    )
    loss = workspace.get_sum_loss() / workspace.get_weighted_examples()
    workspace.finish()
    return loss


def _ours(learner: ej.Learner, X: Any, y: np.ndarray) -> float:
    return float(ej.run(learner, X, np.asarray(y)).losses.mean())


def sparse_losses(report: Report) -> None:
    rows = []
    for name, load in report.size(TUNED_ON | HELD_OUT, {}).items():
        (X, y), row = load(), dict[str, Any](stream=name + " *" * (name in HELD_OUT))
        with tempfile.TemporaryDirectory() as folder:
            path = _written(folder, X, y)
            losses = {
                f"VW {o}".strip(): _vowpal_wabbit(path, *o.split())
                for o in ("", "--coin", "--ftrl")
            }
        best, losses["ours"] = min(losses.values()), _ours(ej.auto(sparse=True), X, y)
        row |= {"rows": len(y), "non-zeros": round(X.nnz / len(y))}
        row |= {label: f"{loss:.4f}" for label, loss in losses.items()}
        rows.append(row | {"ours minus the best": f"{losses['ours'] - best:+.4f}"})
    if rows:
        report.table("sparse_losses", rows)


def _uniform(steps: int, dim: int) -> Stream:
    """The hardest case for the processor's caches: every feature is as likely as any other."""
    rng = np.random.default_rng(0)
    indices = rng.integers(0, dim, steps * _NON_ZEROS)
    starts = _NON_ZEROS * np.arange(steps + 1)
    X = scipy.sparse.csr_array((np.ones(len(indices), np.float32), indices, starts), (steps, dim))
    X.sum_duplicates()
    return X, X @ rng.normal(0, 0.3, dim) > rng.logistic(size=steps)


def _with_processor_time(call: Callable[[], Any], seconds: list[float]) -> Any:
    start, result = time.process_time(), call()
    seconds.append(time.process_time() - start)
    return result


def _against_vw(learner: ej.Learner, X: Any, y: np.ndarray) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        theirs = functools.partial(_vowpal_wabbit, _written(folder, X, y))
        calls: list[Callable[[], float]] = [functools.partial(_ours, learner, X, y), theirs]
        calls.append(functools.partial(theirs, "--cache_file", f"{folder}/cache"))
        used: list[list[float]] = [[] for _ in calls]
        timed = [
            functools.partial(_with_processor_time, *pair) for pair in zip(calls, used, strict=True)
        ]
        ours, text, cache = race(timed, 7)
    np.testing.assert_allclose(text.value, cache.value, rtol=1e-5)
    assert ours.value < text.value + 0.01
    return {
        "text": text.best / ours.best,
        "cache": cache.best / ours.best,
        "processor": min(used[2][1:]) / min(used[0]),
    }


def sparse_speed(report: Report) -> None:
    steps, diagonal = report.size(500_000, 100), ej.ekf(0.1, form="diagonal")
    usual, wide = (_uniform(steps, dim) for dim in report.size((DIM, 2**22), (64, 64)))
    pair = race(
        [functools.partial(_ours, diagonal, *rows) for rows in (usual, wide)], report.size(7, 1)
    )
    wider = {"A diagonal EKF at d = 2²², over d = 2¹⁸": pair[1].best / pair[0].best}
    publish(report, "sparse_width", "time of", wider)
    if not report.quick:
        auto, drifting = ej.auto(sparse=True), ej.ekf(0.1, form="diagonal", process_noise=1e-7)
        learners = {"A diagonal EKF": diagonal, "With process noise": drifting, "auto": auto}
        figures = {
            f"{name}, uniform": _against_vw(learner, *usual) for name, learner in learners.items()
        }
        streams = {
            "flights": "nycflights13/flights, in time",
            "words of tweets": "dslabs/trump_tweets, words, in time",
            "letters of titles": "ggplot2movies/movies, letters of titles",
            "letters of tweets": "the same, runs of letters",
        }
        figures |= {
            f"auto, {n}": _against_vw(auto, *TUNED_ON[stream]()) for n, stream in streams.items()
        }
        publish(report, "sparse_speed", "work", figures)
