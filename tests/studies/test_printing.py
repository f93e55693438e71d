"""Figures and tables for a paper. The trials are made up."""

import dataclasses
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import ekf_jax as ej
from ekf_jax.core.latex import escaped
from ekf_jax.drivers.study.digits import banded
from ekf_jax.plots.style import literal
from tests.drivers.test_statistics import STEPS, drawn, noisy, result_of
from tests.support import close

NASTY = '[a]_$b^2$ & 50% #1 {\\input x} ~<θ₁>--`"\nend'


@pytest.mark.parametrize(
    ("value", "band", "text"),
    [
        (19.8312, 0.4149, "19.83 ± 0.41"),
        (19.8, 0.0996, "19.80 ± 0.10"),
        (1234.5, 230.0, "1230 ± 230"),
        (-0.0004, 0.3, "0.00 ± 0.30"),
        (7.4712e-5, 4.04e-6, "7.47e-05 ± 0.40e-05"),
        (2.5e8, 3.1e6, "2.500e+08 ± 0.031e+08"),
        (543.21, 1e-12, "543.210 ± 0.000"),
        (3.0, 0.0, "3.000 ± 0.000"),
        (0.0, 0.0, "0.000 ± 0.000"),
        (19.8312, np.nan, "19.83"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_a_value_and_its_band_end_at_the_same_digit(value, band, text):
    assert str(banded(value, band)) == text


def test_any_value_is_written_to_within_a_tenth_of_its_band():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=500) * 10 ** rng.uniform(-30, 30, 500):
        band = abs(value) * 10 ** rng.uniform(-3.9, 2)
        written = str(banded(value, band)).split(" ± ")
        assert len({len(text.partition(".")[2]) for text in written}) == 1
        assert abs(np.float64(written) - [value, band]).max() <= band / 19


def swept(**curves):
    """The learner "a" takes the axis p, "b" takes q, and any other takes none."""
    shapes = {"a": (3, 1), "b": (1, 2)}
    curves = {
        name: noisy(*shapes.get(name, (1, 1)), 40, seed=seed) for name, seed in curves.items()
    }
    result = result_of({"p": [1, 2, 3], "q": [4, 5]}, **curves)
    taken = {name: {"a": ["p"], "b": ["q"]}.get(name, []) for name in curves}
    settings = result.settings | {"axes_taken": taken, "stream_axes": []}
    return dataclasses.replace(result, settings=settings), curves


def test_a_latex_table(tmp_path):
    values = noisy(40) * 1e-6
    values[0], values[1, -1] = np.nan, 1e-3
    result = result_of(**{NASTY: noisy(40), "tiny": values, "lost": values * np.nan})
    lines = result.to_latex(tmp_path / "table.tex").splitlines()
    assert (tmp_path / "table.tex").read_text("utf-8").splitlines() == lines
    mean, band = result.summary()[0]["regret"].split(" ± ")
    assert lines[3:] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"learner & regret & failed \\",
        r"\midrule",
        rf"{escaped(NASTY)} & ${mean} \pm {band}$ & 0 \\",
        r"tiny & $(3.3 \pm 5.2) \times 10^{-5}{}^{\dagger}$ & 1 \\",
        r"lost & -- & 40 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    assert all(line.startswith("% ") for line in lines[:3])
    best = swept(a=0, b=1)[0].best()
    assert "flatters" in best.to_latex()
    assert f"\na & p = {best.chosen['a']['p']} & $" in best.to_latex()


def test_escaped_text_leaves_latex_no_command_of_its_own():
    assert escaped(NASTY) == (
        r"{[}a{]}\_\$b\textasciicircum{}2\$ \& 50\% \#1 \{\textbackslash{}input x\} "
        r"\textasciitilde{}\ensuremath{<}\ensuremath{\theta}\ensuremath{{}_1}\ensuremath{>}-{}-"
        r"\textasciigrave{}\texttt{\char34} end"
    )
    result = result_of({"p": ["x\n\\input y", "z"]}, it=noisy(2, 40)).sel(p="x\n\\input y")
    assert not re.search(r"^[^%\n]*\\input", result.to_latex(), re.MULTILINE)
    with matplotlib.rc_context({"text.usetex": True}):
        assert literal("a_b\nθ") == "a\\_b\n\\ensuremath{\\theta}"


def test_medians_quantiles_and_differences_are_drawn_for_some_learners():
    a, b = noisy(40), noisy(40, seed=1)
    result = result_of(a=a, b=b, c=a)
    bare = {"title": False, "guide": False, "legend": False, "xscale": "linear"}
    (ax,) = ej.plots.regret(result, learners="b", statistic="median", **bare).axes
    lines, (band,) = drawn(ax)
    close(lines, {"b": np.array([STEPS, np.median(b, 0)])})
    close(band, (np.quantile(b[:, 0], 0.25), np.quantile(b[:, -1], 0.75)))
    assert (ax.get_title(), ax.get_legend(), ax.get_xscale()) == ("", None, "linear")
    assert ax.lines[0].get_color() == ej.plots.regret(result).axes[0].lines[1].get_color()
    (ax,) = ej.plots.regret(result, baseline="a", quantiles=(0, 1)).axes
    lines, bands = drawn(ax)
    close((lines["b"][1], bands[0]), ((b - a).mean(0), ((b - a).min(), (b - a).max())))
    assert ("a" in lines, ax.get_ylabel()) == (False, "Regret less that of a")
    assert "0% to 100% of the trials" in ax.get_title()


def test_each_learner_is_drawn_along_its_own_axis():
    result, curves = swept(a=0, b=1, level=2)
    for ax, labels in zip(ej.plots.regret(result).axes, ("123", "45"), strict=True):
        assert list(drawn(ax)[0])[:-1] == [*labels, "level"]
    left, right = ej.plots.final_regret(result).axes
    assert (left.get_xlabel(), right.get_xlabel()) == ("p", "q")
    close(drawn(right)[0]["b"], np.array([[4, 5], curves["b"][0, :, :, -1].mean(1)]))
    close(drawn(left)[0]["level"][1], np.full(2, curves["level"][..., -1].mean()))
    (ax,) = ej.plots.final_regret(result, axis="q", learners=["b", "level"], xscale="log").axes
    assert (list(drawn(ax)[0]), ax.get_xscale()) == (["b", "level"], "log")
    maps = ej.plots.heat_map(result, statistic="median").axes[:3]
    assert [ax.images[0].get_array().shape for ax in maps] == [(1, 3), (1, 2), (1, 1)]
    close(maps[2].images[0].get_array().item(), np.median(curves["level"][..., -1]))


def test_plots_follow_the_users_settings():
    result = result_of(a=noisy(40), b=noisy(40, seed=1))
    cycle = matplotlib.cycler(color=["#ff0000", "#00ff00"], linestyle=[":", "-"])
    settings = {
        "font.size": 7,
        "axes.prop_cycle": cycle,
        "figure.figsize": (3, 2),
        "axes.grid": True,
    }
    before = dict(matplotlib.rcParams)
    with matplotlib.rc_context(settings | {"legend.fontsize": 5, "lines.linewidth": 3}):
        figure = ej.plots.regret(result)
    (ax,) = figure.axes
    assert tuple(figure.get_size_inches()) == (3, 2)
    assert (ax.title.get_size(), ax.get_legend().get_texts()[0].get_size()) == (7, 5)
    styles = [
        (to_hex(it.get_color()), it.get_linestyle(), it.get_linewidth()) for it in ax.lines[:2]
    ]
    assert styles == [("#ff0000", ":", 3), ("#00ff00", "-", 3)]
    assert ax.spines["top"].get_visible()
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("is_ours", [True, False])
def test_three_panels_fit_a_page_and_embed_their_fonts(is_ours, tmp_path):
    result = result_of(**{f"a rival, number {i}": noisy(40, seed=i) for i in range(6)})
    figure, axes = ej.plots.panels(3, width=5.5)
    if not is_ours:
        axes = (figure := Figure((5.5, 2.2))).subplots(1, 3)
    with matplotlib.rc_context({"font.size": 8}):
        for ax in axes:
            title = "A title that is too long for one line"
            ej.plots.regret(result, tmp_path / "a.pdf", ax=ax, legend="below", title=title)
    if is_ours:
        figure.savefig(tmp_path / "a.pdf")
    written = (tmp_path / "a.pdf").read_bytes()
    assert (b"/FontFile2" in written, b"/Type3" in written) == (True, False)
    assert b"/MediaBox [ 0 0 396 " in written
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert len(legend.get_texts()) == 7
    boxes = [part.get_tightbbox() for part in (legend, *axes)]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learners": ["typo"]}, "a learner must be one of 'it'"),
        ({"statistic": "mode"}, "statistic must be one of"),
        ({"quantiles": (0.9, 0.1)}, "quantiles must be two"),
        ({"legend": "above"}, "legend must be"),
        ({"xscale": "ln"}, "xscale must be"),
    ],
)
def test_bad_options_of_plots(options, message):
    with pytest.raises(ValueError, match=message):
        ej.plots.regret(result_of(it=noisy(40)), **options)
