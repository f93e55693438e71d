"""What a result says of its trials, in numbers, text and plots. The trials are made up."""

import dataclasses
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from rich.console import Console
from rich.progress import Progress
from scipy import stats

import ekf_jax as ej
from ekf_jax.cli import study as command
from tests.support import close

pytestmark = pytest.mark.float64  # Nothing here is computed by JAX.
STEPS = np.array([10, 100, 1000])


def result_of(axes=None, **curves):
    trials = next(iter(curves.values())).shape[-2]
    ok = {name: ~np.isnan(values) for name, values in curves.items()}
    settings = {"trials": trials, "dim": 3, "comparator": "θ*"}
    return ej.Result(STEPS, curves, {}, {}, ok, {}, {}, axes or {}, settings)


def noisy(*shape, seed=0):
    return np.random.default_rng(seed).normal(np.log(STEPS), size=(*shape, len(STEPS)))


def interval(test, level):
    return np.array(test.confidence_interval(level))


def test_bands_quantiles_and_slopes():
    values = noisy(30)
    result, slopes = result_of(it=values), np.polyfit(np.log(STEPS), values.T, 1)[0]
    close(np.array(result.band("it", level=0.9)), interval(stats.ttest_1samp(values, 0), 0.9))
    close((result.quantile("it", 0.5), result.estimate("it").median), [np.median(values, 0)] * 2)
    close(result.slope("it", start=1), slopes.mean())
    close(np.array(result.slope_band("it", start=1)), interval(stats.ttest_1samp(slopes, 0), 0.95))
    (row,), (low, high) = result.summary(), result.slope_band("it")
    assert row["median"] == f"{np.median(values[:, -1]):.4g}"
    assert row["slope"] == f"{result.slope('it'):.2f} ± {(high - low) / 2:.2f}"
    assert "dominate" not in str(result)


def test_a_difference_is_paired_and_leaves_out_failures_of_either():
    one, other = noisy(30), noisy(30) + noisy(30, seed=1) / 10
    one[0] = other[1] = np.nan
    found, test = (
        result_of(a=one, b=other).difference("a", "b"),
        stats.ttest_rel(one[2:], other[2:]),
    )
    close(np.array([found.low, found.high]), interval(test, 0.95))
    close(found.mean, (one - other)[2:].mean(0))


def test_one_trial_has_no_band():
    result = result_of(it=noisy(1))
    assert np.isnan([*result.band("it")[0], result.slope_band("it")[0]]).all()
    assert "±" not in str(result)


def test_a_band_holds_or_is_flagged():
    """Over 2000 studies of 20 trials. A log-normal of σ = 1.5 has the mean exp(σ²/2)."""
    normal = np.random.default_rng(0).normal(size=(2000, 20, 3))
    found = result_of(it=np.exp(1.5 * normal)).estimate("it")
    missed = (found.low > np.exp(1.125)) | (found.high < np.exp(1.125))
    assert missed.mean() > 0.2
    assert (missed & ~found.skewed).mean() < 0.06
    assert result_of(it=normal).estimate("it").skewed.mean() < 0.03


def test_trials_that_differ_by_rounding_are_not_flagged():
    values = np.full((20, 3), 7.0)
    values[0, 0] += 1e-6
    assert not result_of(it=values).estimate("it").skewed.any()


def texts(figure):
    return " ".join(own.get_text() for own in figure.findobj(lambda a: hasattr(a, "get_text")))


def test_an_outlier_is_named_in_the_summary_the_table_and_the_plot():
    values = noisy(40)
    values[7, -1] = 372
    result = result_of(wild=values, tame=noisy(40))
    result = dataclasses.replace(result, settings=result.settings | {"trial_ranges": [[10, 50]]})
    assert [row["outlier"] for row in result.summary()] == ["trial 17: 372", ""]
    assert "a few trials dominate the mean" in str(result)
    assert [row["skewed"] for row in result.table()] == [False, False, True] + [False] * 3
    assert "dominate the mean of wild" in texts(ej.plots.regret(result)).replace("\n", " ")


def test_the_heat_map_explains_the_marks_that_it_uses():
    values = noisy(2, 40)
    assert not {"*", "†"} & set(
        texts(ej.plots.heat_map(result_of({"p": [1, 2]}, it=values))).split()
    )
    values[0, 0, -1], values[1, 0, -1] = np.nan, 372
    shown = texts(ej.plots.heat_map(result_of({"p": [1, 2]}, it=values)))
    assert "* Some trials failed" in shown
    assert "† A few trials dominate" in shown


def test_plots_name_the_cell_and_keep_names_as_text(tmp_path):
    name = r"_$\bad{$"
    result = result_of({"p": [name, "other"]}, **{name: noisy(2, 40)})
    ej.plots.heat_map(result, tmp_path / "map.png")
    figure = ej.plots.regret(result.sel(p=name), tmp_path / "regret.pdf", bounds={"bound": 1e4})
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert labels == [name, "(d/2) ln n, d = 3", "bound"]
    assert figure.axes[0].get_title().startswith(f"p = {name}: 40 trials")
    assert (tmp_path / "regret.pdf").read_bytes().startswith(b"%PDF")


def drawn(ax):
    """Each line's points by its label, and the lower and the upper end of each band."""
    lines = {line.get_label(): line.get_xydata().T for line in ax.get_lines()}
    corners = [np.concatenate([p.vertices for p in own.get_paths()]) for own in ax.collections]
    return lines, [(own[:, 1].min(), own[:, 1].max()) for own in corners]


def students(values):
    return stats.ttest_1samp(values, 0, axis=-1).confidence_interval()


def test_an_axis_is_drawn_as_a_family_of_curves():
    a, b = noisy(2, 40), noisy(2, 40, seed=1)
    b[1, 0] = np.nan
    result = result_of({"p": [0.5, 2]}, a=a, b=b)
    left, right = ej.plots.regret(result).axes
    assert (left.get_title(), right.get_legend().get_title().get_text()) == ("a", "p")
    assert left.get_ylim() == right.get_ylim()
    lines, bands = drawn(left)
    close(lines["2"], np.array([STEPS, a[1].mean(0)]))
    close(bands[1], (students(a[1, :, 0]).low, students(a[1, :, -1]).high))
    close(drawn(right)[0]["2 (1 trials failed)"][1], b[1, 1:].mean(0))
    _, (shared,) = ej.plots.panels()
    ej.plots.regret(result, ax=shared)
    assert list(drawn(shared)[0])[:3] == ["a, 0.5", "a, 2", "b, 0.5"]
    with pytest.raises(ValueError, match="pick values of the others"):
        ej.plots.regret(result_of({"p": [1], "q": [2]}, it=noisy(1, 1, 40)))


@pytest.mark.parametrize(
    ("values", "scale"), [([3, 1, 2], "linear"), ([100, 0.1, 1], "log"), ([1000, 0, 10], "symlog")]
)
def test_the_final_regret_is_drawn_against_either_axis(values, scale):
    curves = noisy(3, 2, 40)
    result = result_of({"p": values, "form": ["$a", "b"]}, it=curves)
    (ax,), last = ej.plots.final_regret(result).axes, curves[..., -1]
    lines, bands = drawn(ax)
    assert (ax.get_xlabel(), ax.get_xscale()) == ("p", scale)
    close(lines["it, b"], np.array([sorted(values), last[[1, 2, 0], 1].mean(-1)]))
    close(bands[1], (students(last[:, 1]).low.min(), students(last[:, 1]).high.max()))
    (ax,) = ej.plots.final_regret(result.sel(p=values[2]), axis="form").axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$a", "b"]
    close(drawn(ax)[0]["it"][1], last[2].mean(-1))
    close(drawn(ax)[1][0], (students(last[2]).low.min(), students(last[2]).high.max()))


def test_a_sweep_whose_trials_all_failed_is_drawn(tmp_path):
    result = result_of({"p": [1, 2]}, it=noisy(2, 3) * np.nan)
    assert "6 trials failed" in texts(ej.plots.final_regret(result, tmp_path / "a.png", log=True))


def test_the_final_regret_needs_an_axis_of_the_sweep():
    with pytest.raises(ValueError, match="one or two axes, not 0"):
        ej.plots.final_regret(result_of(it=noisy(40)))
    with pytest.raises(ValueError, match="axis must be one of 'p'"):
        ej.plots.final_regret(result_of({"p": [1]}, it=noisy(1, 40)), axis="q")


def test_a_notebook_shows_a_table_and_a_picture():
    name = "<script>$a & b$"
    result = result_of({"p": [name, "other"]}, **{name: noisy(2, 40)})
    page = ElementTree.fromstring(result.sel(p=name)._repr_html_())
    assert page.find("p").text.startswith(f"p = {name}: 40 trials")
    heading, *rows = ([cell.text for cell in row] for row in page.iter("tr"))
    assert [dict(zip(heading, row, strict=True)) for row in rows] == result.sel(p=name).summary()
    assert rows[0][0] == name
    assert ej.plots.final_regret(result)._repr_png_().startswith(b"\x89PNG")


def test_the_command_draws_the_figure_that_is_asked_for(cli, monkeypatch):
    result, calls = result_of({"p": [1, 2]}, it=noisy(2, 40)), []
    monkeypatch.setattr(command, "_study", lambda _: result)
    for name in ej.plots.__all__:
        monkeypatch.setattr(ej.plots, name, lambda *_, name=name: calls.append(name))
    for flags in [], ["--figure", "curves"], ["--figure", "final"]:
        cli("study", "--sweep", "norm=1,2", *flags)
    assert calls == ["heat_map", "regret", "final_regret"]
    assert "needs a sweep of 1 or 2 axes" in cli("study", "--figure", "final", fails=True)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_display_shows_a_compilation(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(command, "_LONG_COMPILATION", 0)
    bars = Progress(console=Console(file=io.StringIO(), force_terminal=is_terminal))
    display, labels = command._Display(bars), []
    for compiling in (True, True, False):
        display("auto", 0.0, compiling)
        labels += [task.description for task in bars.tasks]
    assert labels == ["auto (compiling)", "auto (compiling)", "auto"]
    assert capsys.readouterr().err == ("" if is_terminal else "Still compiling auto.\n")
