"""The manual's examples run, and print what it says that they print."""

import importlib
import re
import shlex
import shutil

import pytest

import ekf_jax as ej
from ekf_jax.cli import main
from tests.released.interface import MODULES
from tests.support import ROOT

pytestmark = pytest.mark.default_jax
BLOCK = re.compile(r"^```(python|sh|text)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*")
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name != "late.md")) for p in PAGES],
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for data in page.parent.glob("*.csv.gz"):
        shutil.copy(data, tmp_path)
    names = {"__name__": __name__}
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(compile(code, str(page), "exec"), names)
        elif kind == "sh":
            assert all(main(shlex.split(line)[1:]) == 0 for line in code.splitlines())
        else:
            printed, claimed = (
                [*map(float, NUMBER.findall(t))] for t in (capsys.readouterr().out, code)
            )
            assert printed == pytest.approx(claimed, rel=0.1)
            if page.parent.name == "guides":  # Each prints a baseline, and then what beats it.
                assert printed[1] < printed[0]
    if page.name == "publishing.md":
        text = page.read_text("utf-8")
        assert BLOCK.search(text)[2].count("\n") < 50
        assert (tmp_path / "figure.pdf").read_bytes().count(b"/MediaBox [ 0 0 486 ") == 1
        tables = (tmp_path / "table.tex").read_text("utf-8"), text.partition("prints this")[2]
        written, shown = ([*map(float, NUMBER.findall(t[t.index("ours") :]))] for t in tables)
        assert written == pytest.approx(shown, rel=0.1)
    if page.name == "tutorial.md":
        shown = re.findall(r"\(figures/(.*?)\)", page.read_text("utf-8"))
        assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown) != []


def test_the_reference_lists_the_public_names_and_no_others():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = {"ej.drivers.study.Options", "ej.drivers.study.Estimate", "ej.executor.Path"}
    for module in MODULES:
        names = importlib.import_module(f"ekf_jax{module}").__all__
        public |= {f"ej{module}.{name}" for name in names if f".{name}" not in MODULES}
    assert sorted(re.findall(r"^\| `(ej\.[\w.]+)` \| \S", page, re.MULTILINE)) == sorted(public)


def test_the_table_of_contents_lists_every_page():
    contents = (ROOT / "README.md").read_text("utf-8").partition("## The manual")[2]
    pages = {path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md")}
    assert sorted(re.findall(r"\((docs/.*?)\)", contents)) == sorted(pages - {"docs/index.md"})


def test_the_changelog_and_the_citation_have_the_packages_version():
    changes, citation = (
        (ROOT / n).read_text("utf-8") for n in ("docs/changelog.md", "CITATION.cff")
    )
    assert re.search(r"^## (\d.*)", changes, re.MULTILINE)[1] == ej.__version__
    assert f"\nversion: {ej.__version__}\n" in citation


def test_the_map_of_the_paper_names_tests_that_exist():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "paper.md").read_text("utf-8"))
    source = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in source] == []
