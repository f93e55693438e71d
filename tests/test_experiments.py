import re
import runpy
import sys

import numpy as np
import pytest

import ekf_jax as ej
from experiments import statements
from experiments.statements import Paths
from tests.support import close, data, finish, start_python


@pytest.mark.default_jax
@pytest.mark.parametrize(
    "name",
    [
        "regret",
        "jmlr",
        "audit",
        "open_questions",
        "parameter_free",
        "robustness",
        "forms",
        "benchmarks",
    ],
)
def test_quick_mode(name, tmp_path, monkeypatch):
    module, options = f"experiments.{name}", ["--quick", "--out", str(tmp_path)]
    if name == "benchmarks":  # It sets the number of devices, which takes a new process.
        finish(start_python("-m", module, *options))
    else:
        monkeypatch.setattr(sys, "argv", [module, *options])
        runpy.run_module(module, run_name="__main__")
    tables = [path.read_text("utf-8") for path in tmp_path.glob("*.md")]
    assert tables
    assert not any(re.search(r"\b(nan|inf)\b", table) for table in tables)


def test_lemma_2_is_false_as_printed_and_holds_over_all_pairs():
    run = Paths.of(
        ej.sos, np.array([[[0.01], [4], [0.2], [0.1]]]), np.array([[-1.0, 1, -1, -1]]), 100
    )
    left, right = statements.lemma_2(run)
    close((left[0, 2], right[0, 2]), (3.7625437, 2.2876817), 1e-7)
    close(
        [run.constants(all_pairs=flag)["logit_bound"][0] for flag in (False, True)],
        [1.995, 6.308],
        1e-3,
    )
    assert np.less(*statements.lemma_2(run, all_pairs=True)).all()


def test_theorem_1_is_false_from_a_start_opposite_the_comparator():
    run = Paths.of(ej.sos, np.ones((1, 1000, 1)), np.ones((1, 1000)), 1e-5, -0.0025)
    assert 1.9 < statements.theorem_1(run, np.array([[0.0025]]))[0] < 2


def test_the_pathwise_statements_hold_on_random_sequences():
    X, y = data(30, 2, (50,))
    assert (statements.proposition_3(Paths.of(ej.sos, X, y)) < 1).all()
    assert all(
        (ratio < 1).all()
        for ratio in statements.localised(Paths.of(ej.ekf, X, y), np.ones(2)).values()
    )
    assert all(
        (ratio < 1).all()
        for ratio in statements.proposition_4_and_corollary_7(3 * X[..., 0], X[..., 1])
    )
