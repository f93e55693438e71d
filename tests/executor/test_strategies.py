"""The list of strategies: each can be forced on a small problem, and each falls back as it says."""

import contextlib
import typing

import jax
import numpy as np
import pytest
from scipy.sparse import csr_array

import ekf_jax as ej
from ekf_jax.executor import strategies
from ekf_jax.executor.path import PathName, forcing
from tests.support import as_on_a_gpu, close, data, literal, study, with_path

X, y = data(20, 4, (3,))
NAMES = [strategy.name for strategy in strategies.STRATEGIES]


def by(name, *, fast=True):
    """Some numbers of a job that the strategy can take, and the path that gave them."""

    def loss(variance):
        return ej.run(ej.ekf(variance), X, y, fast=fast).losses.sum()

    jobs = {
        "tangent": lambda: jax.grad(loss)(1.0),
        "sparse": lambda: ej.run(ej.ogd(), csr_array(X[0]), y[0], fast=fast).logits,
        "kernel": lambda: study(steps=9, fast=fast).regret,
        "chunks": lambda: study(steps=9, fast=fast).regret,
    }
    is_for_a_gpu = strategies.BY_NAME[name].platform == "gpu"
    with forcing(name), as_on_a_gpu() if is_for_a_gpu else contextlib.nullcontext():
        return with_path(jobs.get(name, lambda: ej.run(ej.ekf(), X, y, fast=fast).logits))


def test_the_list_has_each_path_once_and_falls_back_only_downwards():
    assert sorted(NAMES) == sorted(typing.get_args(PathName))
    *fast, last = strategies.STRATEGIES
    assert (last.name, last.fallback) == ("plain", None)
    assert all(NAMES.index(it.fallback.path) > NAMES.index(it.name) for it in fast)


@pytest.mark.parametrize("name", NAMES)
def test_each_can_be_forced_on_a_small_problem(name):
    numbers, path = by(name)
    assert path.name == name
    close(numbers, by(name, fast=False)[0])


def test_one_that_cannot_take_the_task_is_passed_over():
    with forcing("blocks"):
        fit, path = with_path(ej.run, ej.ekf(form="square_root"), X[0], y[0])
    assert path.name == "serial"
    close(fit.logits, literal(X[0], y[0], np.zeros(4), np.eye(4))[0])


@pytest.mark.parametrize("stage", ["choose", "take_steps"])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "blocks" else pytest.mark.slow)
        for name in NAMES
        if name != "plain"
    ],
)
def test_each_falls_back_as_the_list_says(name, stage, first_use, monkeypatch):
    faulty = strategies.BY_NAME[name]._replace(**{stage: lambda *_: 1 / 0})
    monkeypatch.setitem(strategies.BY_NAME, name, faulty)
    monkeypatch.setattr(strategies, "STRATEGIES", tuple(strategies.BY_NAME.values()))
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        numbers, path = by(name)
    assert path.name == faulty.fallback.path
    close(numbers, by(name, fast=False)[0])
