"""`ekf-jax study` with a user's own learner."""

import sys

import pytest

import ekf_jax as ej
from tests.support import Descent, close

pytestmark = pytest.mark.default_jax
SOURCE = """
import ekf_jax as ej
from tests.support import Descent

ready = Descent(0.5)
ekf = ej.ekf(2.0)
number = 3


def late(lag: int, is_wide=False):
    assert (type(lag), type(is_wide)) == (int, bool)
    return ej.delayed(ej.ekf(1 + 9 * is_wide), lag)
"""
SIZE = "--trials", 2, "--steps", 20


@pytest.fixture(autouse=True)
def own_module(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "broken.py").write_text("1 / 0")
    (tmp_path / "re.py").write_text("")
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def test_job_arrays_run_a_users_learner(cli):
    for first in 0, 2:
        sweep = "--learners", "mine:Descent", "--sweep", "rate=0.1,0.5"
        cli("study", *sweep, *SIZE, "--first-trial", first, "--out", first)
    cli("study", "--learners", "mine.py:ready,mine:ekf,ekf", *SIZE, "--trials", 4, "--out", "more")
    assert "ready" in cli("join", 0, 2, "more")
    result, stream = ej.load("results/result.npz"), ej.streams.logistic(ej.streams.WS2)
    assert list(result.regret) == ["Descent", "ready", "mine:ekf", "ekf"]
    expected = ej.study({"it": Descent(0.5)}, stream, key=0, trials=4, steps=20).regret["it"]
    close((result.regret["Descent"][1], result.regret["ready"][0]), (expected, expected), 1e-5)


@pytest.mark.slow
def test_the_values_of_an_axis_are_read_as_the_learner_asks(cli):
    cli(
        "study",
        "--learners",
        "mine:late",
        *SIZE,
        "--sweep",
        "lag=0",
        "--sweep",
        "is_wide=false,true",
    )
    assert ej.load("results/result.npz").axes == {"lag": [0], "is_wide": [False, True]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere:it", "No module named 'nowhere'"),
        ("nowhere.py:it", "No such file"),
        ("re.py:it", "another module is named re"),
        ("broken:it", "cannot load broken:it: ZeroDivisionError"),
        ("mine:typo", "has no attribute 'typo'"),
        ("mine:number", "mine:number: 3 is not a learner"),
        ("mine:Descent", "needs rate: give it a default, or values by --sweep rate="),
        ("mine:late --sweep lag=0.5", "write an axis as NAME=1,2,3, not 'lag=0.5'"),
        ("mine:ready --sweep typo=1", "a --sweep axis must be one of"),
    ],
)
def test_bad_addresses(arguments, message, cli):
    assert message in cli("study", "--learners", *arguments.split(), fails=True)
