"""More trials by `join`, and more cells by `sweep`, in Python and from the command line."""

import jax
import numpy as np
import pandas as pd
import pytest

import ekf_jax as ej
from tests.support import SIZE, STREAM, Descent, close, study


def theta(state):
    return state.theta


@pytest.mark.slow
def test_parts_join_to_the_larger_study_in_any_order():
    def part(first, trials=5):
        size = SIZE | {"trials": trials, "first_trial": first}
        grid, options = {"prior_variance": [1, 2]}, {"record": theta, "diagnostics": True}
        return ej.sweep({"it": ej.ekf}, STREAM, grid, **size, **options, comparator="hindsight")

    with_a_gap, whole = part(10).join(part(0)), part(0, 15)
    assert with_a_gap.trial_numbers.tolist() == [0, 1, 2, 3, 4, 10, 11, 12, 13, 14]
    assert with_a_gap.title.startswith("10 trials (0 to 4, 10 to 14)")
    for joined in (with_a_gap.join(part(5)), part(5).join(part(10), part(0))):
        close(joined, whole, 1e-8)
        assert joined.settings == whole.settings
    with pytest.raises(ValueError, match=r"overlap: 3 to 4 would count twice.*first_trial=15"):
        with_a_gap.join(part(3))
    with pytest.raises(ValueError, match="differ in: selected"):
        part(0).sel(prior_variance=1).join(part(5).sel(prior_variance=2))


@pytest.mark.parametrize(
    ("part", "changes"),
    [
        ("key", {"key": 1}),
        ("checkpoints", {"checkpoints": [7]}),
        ("learners: it", {"learner": ej.ekf(2)}),
        ("learners: it", {"learner": Descent(0.1)}),
        ("stream", {"stream": ej.streams.logistic([1, 1, 1])}),
        ("record: it", {"record": theta}),
    ],
)
def test_other_settings_are_refused(part, changes):
    with pytest.raises(ValueError, match=rf"differ in: {part}\)"):
        study().join(study(first_trial=5, **changes))


@pytest.mark.slow
@pytest.mark.float64
def test_another_dtype_is_refused():
    with pytest.raises(ValueError, match=r"differ in: dtype\)"):
        study().join(study(first_trial=5, dtype="float32"))


def test_a_users_numbers_are_settings_too():
    with pytest.raises(ValueError, match="differ in: learners: it"):
        study(learner=Descent(0.1)).join(study(learner=Descent(0.2), first_trial=5))


@pytest.mark.slow
def test_first_trial_under_jit():
    traced = jax.jit(lambda: study(first_trial=5))()
    close(traced.regret, study(first_trial=5).regret)
    with pytest.raises(ValueError, match="inside jit"):
        study().join(traced)


def test_a_sweep_equals_its_studies():
    def stream(norm):
        return ej.streams.logistic([0.5, -norm, norm])

    grid = {"prior_variance": [0.5, 1, 2], "norm": [1, 3]}
    result = ej.sweep({"ekf": ej.ekf, "sos": ej.sos, "fixed": ej.ogd()}, stream, grid, **SIZE)
    cell = result.sel(prior_variance=2, norm=3)
    for name, learner in (("ekf", ej.ekf(2)), ("sos", ej.sos(2)), ("fixed", ej.ogd())):
        close(cell.regret[name], study(stream(3), learner).regret["it"])
    assert len(result.table()) == 3 * (6 + 6 + 2) * len(result.steps)
    with pytest.raises(ValueError, match="parameter named 'typo'"):
        ej.sweep({"ekf": ej.ekf}, STREAM, {"typo": [1]}, **SIZE)


def of_dimension(dim):
    return ej.streams.logistic(STREAM.theta[:dim])


@pytest.mark.slow
def test_axes_of_structure_between_axes_of_numbers():
    grid = {"dim": [3, 2], "prior_variance": [1, 2], "form": ["covariance", "diagonal"]}
    with ej.paths_taken() as paths:
        result = ej.sweep({"it": ej.ekf}, of_dimension, grid, **SIZE, record=theta)
    assert len(paths) == 4
    assert "d = 2 to 3" in result.title
    assert np.isnan(result.recorded["it"][1, ..., 2]).all()
    for dim, variance, form in [(3, 2, "covariance"), (2, 1, "diagonal")]:
        alone = study(of_dimension(dim), ej.ekf(variance, form=form), record=theta)
        cell = result.sel(form=form).sel(dim=dim, prior_variance=variance)
        close(cell, alone)
        assert (
            cell.title == f"form = {form}, dim = {dim}, prior_variance = {variance}: {alone.title}"
        )


@pytest.mark.slow
def test_records_of_other_structures_are_kept_by_their_places():
    grid = {"form": ["covariance", "diagonal"]}
    result = ej.sweep({"it": ej.ekf}, STREAM, grid, **SIZE, record=lambda state: state)
    assert set(result.recorded["it"]) == {
        "mean.value",
        "form.entries.value",
        "form.precision.value",
    }
    assert set(result.sel(form="diagonal").recorded["it"]) == {"mean.value", "form.precision.value"}


@pytest.mark.slow
def test_each_cell_has_its_own_comparator(tmp_path):
    streams = {"known": STREAM, "hard": ej.streams.alternating([1, 2, 3])}
    result = ej.sweep({"it": ej.ekf()}, lambda kind: streams[kind], {"kind": [*streams]}, **SIZE)
    result.save(tmp_path / "file")
    for kind, stream in streams.items():
        cell, alone = ej.load(tmp_path / "file").sel(kind=kind), study(stream)
        close(cell.regret, alone.regret)
        assert cell.settings["comparator"] == alone.settings["comparator"]
    assert np.isnan(result.expected_regret["it"][1]).all()


@pytest.mark.slow
def test_an_axis_of_vectors_of_different_lengths_under_jit():
    def sweep(key):
        grid, size = {"theta": [[0.5, -1], STREAM.theta]}, SIZE | {"key": key}
        return ej.sweep({"it": ej.ekf()}, ej.streams.logistic, grid, **size)

    result = sweep(0)
    close(result.sel(theta=STREAM.theta).regret, study().regret)
    close(jax.jit(lambda key: sweep(key).regret)(jax.random.key(0)), result.regret)
    assert result.to_pandas().theta.unique().tolist() == ["[0.5, -1.0]", "[0.5, -1.0, 1.0]"]


SMALL = ("study", "--learners", "ekf", "--steps", 30)


@pytest.mark.default_jax
def test_the_commands_study_and_join(cli):
    for first in (2, 0):
        cli(*SMALL, "--trials", 2, "--first-trial", first, "--out", f"part{first}")
    assert "4 trials of 30 steps" in cli("join", "part2", "part0/result.npz", "--out", "both")
    cli(*SMALL, "--trials", 4)
    both, whole = (pd.read_csv(f"{folder}/regret.csv") for folder in ("both", "results"))
    pd.testing.assert_frame_equal(both, whole, atol=1e-4)
    assert "overlap: 0 to 1" in cli("join", "both", "part0", fails=True)
    assert "is an input" in cli("join", "part0", "part2", "--out", "part0", fails=True)
    ej.save("other", [1])
    assert "does not hold a study's result" in cli("join", "part0", "other", fails=True)


@pytest.mark.default_jax
def test_sweeps_from_the_command_line(cli):
    cli(*SMALL, "--trials", 2, "--sweep", "prior_variance=1,2", "--sweep", "norm=1,2,3")
    assert len(pd.read_csv("results/regret.csv").groupby(["prior_variance", "norm"])) == 6
    cli(*SMALL, "--trials", 2, "--sweep", "dim=1,2", "--sweep", "form=diagonal")
    assert ej.load("results/result.npz").axes == {"dim": [1, 2], "form": ["diagonal"]}
    assert "must be one of" in cli("study", "--learners", "ekg", fails=True)
    assert "would need about" in cli("study", "--steps", "1e9", fails=True)
