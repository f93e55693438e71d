"""The manual's examples run, and print what it says that they print."""

import re
import shlex
import shutil

import pytest

from ekf_jax.cli import main
from tests.support import ROOT

pytestmark = pytest.mark.default_jax
BLOCK = re.compile(r"^```(python|sh|text)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"\d+\.?\d*")
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.parent != ROOT)) for p in PAGES],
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
            assert printed[1] < printed[0]


def test_the_map_of_the_paper_names_tests_that_exist():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "paper.md").read_text("utf-8"))
    source = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in source] == []
