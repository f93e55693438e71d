"""Blocks of SOS and FTL, whose steps are found by refinement, against their own steps."""

import jax
import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from ekf_jax.executor.step_plan import blocks_pay
from tests.support import close, data, literal, study, with_path

X, y = data(100)


def in_blocks(function, *arguments, **options):
    with forcing("blocks"):
        result, path = with_path(function, *arguments, **options)
    assert path.name == "blocks"
    return result


@pytest.mark.parametrize("make", [ej.sos, ej.ftl])
def test_they_equal_the_steps_also_where_refining_fails(make):
    """Far rows under a wide prior need the learner's own step. One block has no label at all."""
    index = np.arange(100)
    gaps, far = np.where((index // 32 == 1) | (index % 9 == 4), np.nan, y), 1 + 9 * (index == 70)
    for variance, rows, labels in (1.0, X, y), (30.0, X * far[:, None], gaps):
        arguments, weights = (make(variance), rows, labels), np.resize([1, 0.5, 2], 100)
        plain = ej.run(*arguments, weights=weights, fast=False)
        close(in_blocks(ej.run, *arguments, weights=weights), plain, 1e-10)
    with pytest.raises(ValueError, match="finite"):
        in_blocks(ej.run, make(), np.where(index[:, None] == 40, np.inf, X), y, weights=weights)


@pytest.mark.slow
def test_sos_in_float32_is_the_papers_algorithm():
    fit = in_blocks(ej.run, ej.sos(), X.astype("float32"), y)
    expected = literal(X, y, np.zeros(3), np.eye(3), sos=True)
    close((fit.logits, fit.state.theta, fit.state.covariance), expected, 5e-6)


@pytest.mark.slow
@pytest.mark.exhaustive_after_first
@pytest.mark.parametrize(
    ("make", "family"), [(ej.sos, ej.families.binomial(3)), (ej.ftl, ej.families.poisson())]
)
def test_a_study_and_its_record(make, family):
    arguments = ej.streams.glm([0.5, -1.0, 1.0], family), make(family=family)
    record = {"record": lambda state: getattr(state, "covariance", state.theta)}
    plain = study(*arguments, **record, fast=False)
    close(jax.tree.leaves(in_blocks(study, *arguments, **record)), jax.tree.leaves(plain), 1e-9)


@pytest.mark.slow
def test_a_derivative_takes_the_steps():
    def loss(variance, **options):
        return ej.run(ej.sos(variance), X[:20], y[:20], **options).losses.sum()

    with forcing("blocks"):
        slope, path = with_path(jax.jit(jax.grad(loss)), 1.0)
    assert path.name == "plain"
    ends = (
        literal(X[:20], y[:20], np.zeros(3), p * np.eye(3), sos=True)[0] for p in (1.001, 0.999)
    )
    wider, narrower = (np.logaddexp(0, -y[:20] * logits).sum() for logits in ends)
    close(slope, (wider - narrower) / 0.002, 1e-5)


def test_only_large_work_takes_them():
    def pays(learner, dim, trials, dtype="float32"):
        rule = learner.block_rule(learner.init(dim, horizon=1, dtype=dtype))
        return rule is not None and blocks_pay([0, 3000], dim, trials, rule.pair_saving)

    assert pays(ej.sos(), 11, 100)
    assert pays(ej.sos(), 64, 4, "float64")
    assert pays(ej.ftl(), 11, 100)
    assert not pays(ej.sos(), 11, 1)
    assert not pays(ej.sos(), 11, 100, "float64")
    assert not pays(ej.sos(family="poisson"), 64, 100)
