"""Each learner along its own axes, at its best settings, and joined with others."""

import dataclasses

import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.drivers.study import repeats
from ekf_jax.drivers.study.job import Job
from tests.support import SIZE, STREAM, Descent, close, study

RATES, PRIORS, NORMS = [0.01, 0.1, 0.4, 1.6, 30], [0.1, 1, 10], [0.2, 8]
LEARNERS = {"ogd": lambda rate: ej.ogd(rate), "ekf": ej.ekf, "fixed": ej.ekf(3.0)}


def of_norm(norm):
    return ej.streams.logistic(norm * STREAM.theta)


def swept(**options):
    grid = {"rate": RATES, "norm": NORMS, "prior_variance": PRIORS}
    return ej.sweep(LEARNERS, of_norm, grid, **SIZE | options)


def test_a_learner_is_run_and_listed_only_along_its_axes(monkeypatch):
    trials, run = [], Job.run
    monkeypatch.setattr(
        Job, "run", lambda job, tick: (trials.append(len(job.done)), run(job, tick))
    )
    result = swept()
    assert trials == [5 * 10, 5 * 6, 5 * 2]
    assert {a.shape for a in result.regret.values()} == {(5, 2, 3, 5, len(result.steps))}
    close(result.regret["ekf"][4, 1, 2], study(of_norm(8), ej.ekf(10)).regret["it"])
    close(result.regret["ogd"][1, 0, 2], study(of_norm(0.2), ej.ogd(0.1)).regret["it"])
    places = [(row["rate"], row["norm"], row["prior_variance"]) for row in result.summary()]
    assert (len(places), places[0], places[-3:]) == (
        18,
        ("0.01", "0.2", ""),
        [("", "8", "10"), ("", "0.2", ""), ("", "8", "")],
    )
    assert [row["rate"] for row in result.table("regret")[:: len(result.steps)]][9:11] == [30, None]


def test_large_repeats_take_no_memory_and_no_room_in_a_file(monkeypatch, tmp_path):
    copied = swept()
    monkeypatch.setattr(repeats, "_MOST_COPIED_BYTES", 0)
    result = swept()
    result.save(tmp_path / "file")
    assert (tmp_path / "file").stat().st_size < result.regret["ekf"].nbytes * 4
    for it in result, ej.load(tmp_path / "file"), result.join(swept(first_trial=5)):
        assert it.regret["ekf"].strides[0] == it.values("ekf").strides[0] == 0
        close(it.regret["ekf"][..., :5, :], copied.regret["ekf"], 0)
    values = np.array(copied.regret["ogd"])
    close(result.quantile("ogd", [0.2, 0.5]), np.quantile(values, [0.2, 0.5], -2))
    close(result.difference("ogd", "ekf").mean, (values - copied.regret["ekf"]).mean(-2))
    assert result.slope_band("ogd")[0].shape == result.failed["ogd"].shape == (5, 2, 3)


def test_each_learner_gets_its_best_settings_for_each_stream(tmp_path):
    result = swept(record=lambda state: state.theta)
    best, means = result.best(), {name: result.mean(name)[..., -1] for name in LEARNERS}
    rates, priors = means["ogd"][..., 0].argmin(0), means["ekf"][0].argmin(1)
    assert rates[0] != rates[1]
    assert best.axes == {"norm": NORMS}
    assert best.chosen == {
        "ogd": [{"rate": RATES[i]} for i in rates],
        "ekf": [{"prior_variance": PRIORS[i]} for i in priors],
        "fixed": [{}, {}],
    }
    close(best.regret["ogd"], result.regret["ogd"][rates, [0, 1], 0], 0)
    close(best.recorded["ekf"], result.recorded["ekf"][0, [0, 1], priors], 0)
    best.save(tmp_path / "file")
    cell = ej.load(tmp_path / "file").sel(norm=8)
    assert (
        cell.chosen
        == result.sel(norm=8).best().chosen
        == result.best(over="rate").best().sel(norm=8).chosen
    )
    assert [row["settings"] for row in cell.summary()] == [
        f"rate = {RATES[rates[1]]:g}",
        f"prior_variance = {PRIORS[priors[1]]:g}",
        "",
    ]
    assert cell.table()[0]["rate"] == RATES[rates[1]]
    assert "picked on the same trials, which flatters" in cell.title
    assert "edge of the grid, so try a wider one: prior_variance of ekf." in str(cell)
    largest = result.best("loss", largest=True).chosen["ogd"][0]
    assert largest == {"rate": RATES[means["ogd"][:, 0, 0].argmax()]}


def test_settings_are_picked_on_other_trials():
    first, second = swept(), swept(first_trial=5)
    first.regret["ogd"][-1] -= 1e4  # Only there is the largest rate the best.
    best = second.best(on=first)
    assert best.chosen == first.best().chosen != second.best().chosen
    rate = best.chosen["ogd"][0]["rate"]
    close(best.regret["ogd"][0], second.sel(rate=rate, norm=0.2, prior_variance=1).regret["ogd"], 0)
    split = first.join(second).best(on=5)
    close(split.regret, best.regret, 0)
    assert split.title == best.title
    assert best.title.endswith("picked on other trials")
    assert first.best(on=swept(key=1)).title.endswith("picked on other trials")
    assert "flatters" in first.join(second).best(on=first).title
    assert "flatters" in best.join(first.best()).title


def test_a_setting_whose_trials_fail_is_not_the_best():
    result = swept().sel(norm=8)
    place = RATES.index(result.best().chosen["ogd"]["rate"])
    result.regret["ogd"][place, :, 0] = np.nan
    assert result.best().chosen["ogd"]["rate"] != RATES[place]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on": 5}, "leave none of the 5 trials"),
        ({"over": "norm"}, "changes the stream or the comparator"),
        ({"over": ["typo"]}, "an axis of over must be one of"),
        ({"metric": "typo"}, "metric must be one of"),
    ],
)
def test_bad_requests_for_the_best(options, message):
    with pytest.raises(ValueError, match=message):
        swept().best(**options)


def test_other_learners_join_on_the_same_trials():
    def only(name, grid, **options):
        return ej.sweep({name: LEARNERS[name]}, of_norm, grid | {"norm": NORMS}, **SIZE | options)

    grids = {"ogd": {"rate": RATES}, "ekf": {"prior_variance": PRIORS}, "fixed": {}}
    parts = [only(name, grid, first_trial=n) for n in (5, 0) for name, grid in grids.items()]
    whole, at_once = parts[0].join(*parts[1:]), swept().join(swept(first_trial=5))
    close(whole.regret, at_once.regret)
    assert (whole.summary(), whole.title) == (at_once.summary(), at_once.title)
    assert whole.best().chosen == at_once.best().chosen
    with pytest.raises(ValueError, match="on= must be a sweep of the same learners"):
        whole.best(on=parts[0])
    with pytest.raises(
        ValueError, match="same trials, and these have trials 5 to 9 and trials 0 to 4"
    ):
        parts[0].join(parts[-1])
    with pytest.raises(ValueError, match="'rate' has other values in these sweeps"):
        parts[3].join(ej.sweep({"own": Descent}, STREAM, {"rate": [1.0]}, **SIZE))


def test_one_more_baseline_joins_the_best_with_metrics_of_its_own():
    best, own = swept().sel(norm=8).best(), {"rows": lambda step: 1}
    baseline = ej.study({"own": Descent(0.1)}, of_norm(8), **SIZE, metrics=own)
    both = best.join(baseline)
    close(both.difference("own", "ekf").mean, baseline.mean("own") - best.mean("ekf"))
    assert [row["rows"] for row in both.summary()] == ["", "", "", "60.00 ± 0.00"]
    assert both.chosen == best.chosen | {"own": {}}
    for other, difference in [
        (study(of_norm(0.2)), "stream"),
        (study(of_norm(8), key=1), "key"),
        (study(of_norm(8), steps=59), "checkpoints"),
        (ej.study({"ekf": ej.ekf(), "it": ej.ekf()}, of_norm(8), **SIZE), ".*run only those"),
    ]:
        with pytest.raises(ValueError, match=f"differ in: {difference}"):
            best.join(other)
    with pytest.raises(ValueError, match="differ in: stream"):
        swept().join(baseline)


def test_learners_join_only_on_the_same_code_of_a_stream():
    def on(name, scale):
        stream = ej.streams.logistic(lambda key: scale * np.ones(3))
        return ej.study({name: ej.ekf()}, stream, **SIZE)

    assert list(on("a", 1).join(on("b", 1)).regret) == ["a", "b"]
    with pytest.raises(ValueError, match="differ in: stream"):
        on("a", 1).join(on("b", 2))


def test_a_cell_that_lacks_a_metric_has_no_failures():
    result = swept().sel(rate=0.1, prior_variance=1)
    result.expected_regret["ekf"][0] = np.nan  # As for a stream without a θ*.
    assert {row["failed"] for row in result.summary()} == {"0"}
    assert {row["failed"] for row in result.table()} == {0}
    assert "failed" not in result.to_latex(metrics="expected_regret")


def test_a_study_that_kept_no_loss_is_joined_by_learners_and_by_trials():
    old = dataclasses.replace(study(), loss={})
    assert list(old.join(ej.study({"new": ej.ekf()}, STREAM, **SIZE)).loss) == ["new"]
    with pytest.raises(ValueError, match=r"no loss for 'it'.*release 0\.3\.0"):
        old.join(study(first_trial=5)).mean("it", "loss")
