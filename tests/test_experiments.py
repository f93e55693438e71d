import jax
import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.checkup import cases
from experiments import statements
from experiments.gpu import tables
from experiments.gpu.launches import Program
from experiments.report import Report
from experiments.statements import Paths
from tests.support import close, data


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


def test_on_a_gpu_the_experiment_runs_the_check(tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(cases, "CASES", [cases.Case("broken", None, 1, 1)])
    with pytest.raises(SystemExit, match="1"):
        tables.measured(Report(tmp_path))


HLO = """
%cheap (a: f32[]) -> f32[] {
  ROOT %a = f32[] parameter(0)
}
%costly (a: f32[]) -> f32[] {
  %start = ((f32[2]{0}), f32[1]{0}, u32[]) fusion-start(%a), calls=%inside
  %done = f32[1]{0} fusion-done(%start)
  ROOT %b = (f32[], /*index=1*/s32[]) custom-call(%done), custom_call_target="x"
}
%step (a: f32[]) -> f32[] {
  %c = f32[] copy(%a), metadata={op_name="jit(f)/while(x)"}
  ROOT %d = f32[] conditional(%i, %c, %c), branch_computations={%cheap, %costly}
}
ENTRY %main (a: f32[]) -> f32[] {
  %e = () while(%a), condition=%costly, body=%step, backend_config={"known_trip_count":{"n":"10"}}
  ROOT %f = f32[] while(%e), condition=%costly, body=%step
}
"""


def test_launches_are_counted_through_loops_and_branches():
    program = Program(HLO)
    assert program.turn_of_unknown_loop() == (1 + 2, 2, 1)
    assert program.count(min) == (10 * 1 + 3, 10 + 2, 1)
    assert program.count(max) == (10 * 3 + 5, 10 + 2, 1)
