"""Users' own metrics, and the total loss."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from tests.support import (
    SIZE,
    STREAM,
    Descent,
    as_on_a_gpu,
    close,
    compilations,
    interrupted_after,
    literal,
    study,
    with_path,
)


def mistakes(step):
    return (step.logit > 0) != (step.label > 0)


def gap(step):
    return step.number * step.true_theta @ step.features


def spread(step):
    return step.state.covariance[0, 0] * step.number + step.true_theta[0]


OWN = {"metrics": {"mistakes": mistakes, "gap": gap}, "checkpoint_metrics": {"spread": spread}}


def test_metrics_equal_their_definitions():
    def norm(step):
        return step.state.theta @ step.features - step.logit + step.state.theta[0]

    result = study(metrics=OWN["metrics"] | {"norm": norm}, checkpoint_metrics={"spread": spread})
    X, y = map(np.asarray, ej.rows(STREAM, key=0, trial=2, steps=60))
    fits = [literal(X[:n], y[:n], np.zeros(3), np.eye(3)) for n in range(61)]
    logits, numbers = fits[-1][0], np.arange(1, 61)
    expected = {
        "mistakes": np.cumsum((logits > 0) != (y > 0)),
        "gap": np.cumsum(numbers * (X @ STREAM.theta)),
        "norm": np.cumsum([theta[0] for _, theta, _ in fits[:-1]]),
        "spread": np.array([P[0, 0] for _, _, P in fits[1:]]) * numbers + 0.5,
        "loss": np.logaddexp(0, -y * logits).cumsum(),
    }
    for metric, values in expected.items():
        close(result.values("it", metric)[2], values[result.steps - 1])
    close(result.regret, study().regret)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["blocks", "lanes", "kernel", "jit"])
def test_every_path_gives_the_same_metrics(name):
    def outputs(**options):
        result = study(**OWN, **options)
        return result.metrics, result.loss

    context = {"kernel": as_on_a_gpu, "jit": contextlib.nullcontext}.get(
        name, lambda: forcing(name)
    )
    with context():
        found, path = with_path(jax.jit(outputs) if name == "jit" else outputs)
    assert name in ("jit", path.name)
    close(found, outputs(fast=False))


def test_a_sum_that_reads_the_state_is_not_taken_in_blocks(in_blocks):
    result, path = with_path(study, metrics={"spread": spread}, checkpoints=[1])
    assert path.name != "blocks"
    close(result.values("it", "spread")[:, 0], np.full(5, 1.5))


@pytest.mark.slow
def test_a_metric_is_differentiated():
    def brier(variance):
        own = {"brier": lambda step: (jax.nn.sigmoid(step.logit) - (step.label > 0)) ** 2}
        return study(learner=ej.ekf(variance), metrics=own).mean("it", "brier")[-1]

    close(jax.grad(brier)(2.0), (brier(2 + 1e-5) - brier(2 - 1e-5)) / 2e-5, 1e-6)


def test_metrics_are_listed_exported_saved_and_joined(tmp_path):
    result = study(**OWN)
    assert list(result.summary()[0])[-5:] == ["mistakes", "gap", "spread", "slope", "failed"]
    (row,) = [r for r in result.table() if (r["metric"], r["step"]) == ("mistakes", 60)]
    assert row["mean"] == result.metrics["it"]["mistakes"][:, -1].mean()
    assert {row["metric"] for row in result.table("loss")} == {"loss"}
    close(result.to_xarray().spread.values[0], result.metrics["it"]["spread"], 0)
    close(result.to_pandas().loss.to_numpy(), result.loss["it"].ravel(), 0)
    assert "learner & regret & mistakes & gap & spread" in result.to_latex()
    (ax,) = ej.plots.regret(result, metric="mistakes").axes
    assert (ax.get_ylabel(), len(ax.get_lines())) == ("mistakes", 1)
    result.save(tmp_path / "file")
    more = study(**OWN, first_trial=5)
    both = ej.load(tmp_path / "file").join(more)
    close(both.values("it", "gap"), np.concatenate([r.values("it", "gap") for r in (result, more)]))
    with pytest.raises(ValueError, match="differ in: metrics: it"):
        result.join(study(first_trial=5))


def test_a_study_resumes_its_sums_and_sees_an_edit_of_a_metric(tmp_path):
    limit = [0.0]
    size = {"steps": 400, "metrics": {"high": lambda step: step.logit > limit[0]}}
    with interrupted_after(255):
        study(**size, resume=tmp_path / "file")
    whole = study(**size)
    close(study(**size, resume=tmp_path / "file").metrics, whole.metrics, 0)
    with compilations() as seen:
        study(steps=400, metrics={"high": lambda other: other.logit > 0.0})
    assert not seen
    limit[0] = 1e9
    assert whole.values("it", "high").any()
    assert not study(**size).values("it", "high").any()
    with pytest.raises(ValueError, match="differ in: metrics: it"):
        study(**size, resume=tmp_path / "file")


def test_a_row_without_a_label_adds_nothing_and_a_metric_of_nan_is_reported():
    labels = np.where(np.arange(60) % 3, 1.0, np.nan)
    stream = ej.streams.replay(np.ones((60, 3)), labels)
    own = {"rows": lambda step: step.label, "odd": lambda step: 1 / (step.number - 30)}
    with pytest.warns(ej.BreakdownWarning, match=r"'odd' is not finite in \d trials of 'it'"):
        result = study(stream, metrics=own, trials=9)
    close(result.values("it", "rows")[:, -1], np.full(9, 40))
    failed = np.isnan(result.values("it", "odd")[:, -1]).sum()
    assert result.ok["it"].all()
    assert 0 < failed == result.table("odd")[-1]["failed"] == int(result.summary()[0]["failed"]) < 9


@pytest.mark.slow
def test_bayes_has_a_loss_and_is_read_at_checkpoints_beside_a_moving_theta():
    stream = ej.streams.drifting([0.5, -1.0, 1.0], 0.01)
    own = {"truth": lambda step: step.true_theta[0], "first": lambda step: step.state.theta[0]}
    options = {"metrics": {"mistakes": mistakes}, "checkpoint_metrics": own, "checkpoints": [7, 30]}
    learners = {"ekf": ej.ekf(), "bayes": ej.bayes()}
    result = ej.study(learners, stream, **SIZE, **options, record=lambda state: state.theta[0])
    assert result.metrics_of("bayes") == ["regret", "loss", "first", "truth"]
    close(result.values("bayes", "truth"), result.values("ekf", "truth"))
    close(result.values("bayes", "first"), result.recorded["bayes"])
    close(result.difference("ekf", "bayes", "loss"), result.difference("ekf", "bayes"), 1e-8)
    assert "true_theta" not in result.diagnostics["bayes"]


def test_a_metric_for_some_learners_only():
    learners = {"ekf": ej.ekf(), "own": Descent(0.1)}
    with pytest.raises(
        ValueError, match=r"learner 'own', the metric 'spread' fails.*dict of their"
    ):
        ej.study(learners, STREAM, **SIZE, checkpoint_metrics={"spread": spread})
    result = ej.study(learners, STREAM, **SIZE, checkpoint_metrics={"spread": {"ekf": spread}})
    assert [row["spread"] == "" for row in result.summary()] == [False, True]
    with pytest.raises(ValueError, match="no spread for 'own'"):
        result.mean("own", "spread")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"metrics": mistakes}, TypeError, "must be a dict from names"),
        ({"metrics": {"a": 3}}, TypeError, "'a' needs a name and a function"),
        ({"metrics": {"a": {"other": gap}}}, ValueError, "'a' names 'other'"),
        ({"metrics": {"expected regret": gap}}, ValueError, "name of another result"),
        ({"metrics": {"a": gap}, "checkpoint_metrics": {"a": gap}}, ValueError, "name of another"),
        ({"metrics": {"a": lambda step: step.features}}, ValueError, "must give one real number"),
        ({"metrics": {"a": lambda step: step.x}}, ValueError, "no x. It has features, label"),
        ({"metrics": {"a": lambda step: 1 if step.logit else 0}}, ValueError, "work under jit"),
        ({"checkpoint_metrics": {"a": mistakes}}, ValueError, "this step has no logit. It has"),
        ({"metrics": {"a": gap}, "stream": ej.streams.constant()}, ValueError, "stream has no θ"),
        ({"metrics": {"a": {"it": gap}}, "learner": ej.bayes()}, ValueError, "no metric to sum"),
    ],
)
def test_bad_metrics(options, error, message):
    with pytest.raises(error, match=message):
        study(**options)


def test_no_metric_can_take_the_name_of_a_diagnostic():
    watch = ej.diagnostics(all_pairs=True, samples=2)
    learners = {"ekf": ej.ekf(), "bayes": ej.bayes()}
    shapes = jax.eval_shape(
        lambda: ej.study(learners, STREAM, **SIZE, diagnostics=watch).diagnostics
    )
    for name in [*shapes["ekf"], *shapes["bayes"]]:
        with pytest.raises(ValueError, match="name of another result"):
            study(metrics={name: lambda step: jnp.zeros(())})
