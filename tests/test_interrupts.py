"""Ctrl-C and SIGTERM end the command with the usual status, and leave nothing behind."""

import shutil
import signal
import time

import pytest

import ekf_jax as ej
from tests.support import FIXTURES, finish, start_python

pytestmark = pytest.mark.slow_after_first
# The command, with a fault put in. It sends the signal to itself, at a moment that is hard to hit.
COMMAND = """
import os, signal, sys, threading, time
def send(): os.kill(os.getpid(), signal.SIGINT)
{}
from ekf_jax.cli import main
sys.exit(main())
"""
PREDICTING = "from ekf_jax.fitting.model import TableModel\nTableModel.predict = lambda *_: fault()"
FAULTS = {
    "while JAX is imported": """
sys.addaudithook(lambda event, of: event == "import" and of[0] == "jaxlib" and send())""",
    "in a destructor": f"""
class Doomed:
    def __del__(self): send(); time.sleep(1)
def fault(): Doomed(); time.sleep(600)
{PREDICTING}""",
    "turned into another error": f"""
def fault():
    try: send(); time.sleep(600)
    except BaseException: raise RuntimeError
{PREDICTING}""",
    "in a call that does not return": f"""
from ekf_jax.cli import interrupts
interrupts._GRACE = 0.1
def fault():
    threading.Timer(0.1, send).start()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    time.sleep(600)
{PREDICTING}""",
}
PREDICT = ("predict", "--model", "model", "--out", "out.csv")
ROWS = "age,income,city,member\n30,100,Oslo,true\n"


@pytest.fixture
def folder(tmp_path):
    # A suite started in the background ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    shutil.copy(FIXTURES / "table-model-v1.npz", tmp_path / "model")
    (tmp_path / "table").write_text(ROWS)
    return tmp_path


def ends_cleanly(process, folder, status):
    try:
        assert process.wait(120) == status
        assert process.stderr.read() == "ekf-jax: interrupted\n"
    finally:
        process.kill()
    assert sorted(path.name for path in folder.iterdir()) == ["model", "table"]


@pytest.mark.parametrize("fault", FAULTS)
def test_ctrl_c(folder, fault):
    process = start_python("-c", COMMAND.format(FAULTS[fault]), *PREDICT, "table", cwd=folder)
    ends_cleanly(process, folder, 130)


def test_sigterm_while_a_file_is_half_written(folder):
    process = start_python("-m", "ekf_jax", *PREDICT, "-", cwd=folder)
    while not list(folder.glob(".*out.csv")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)
    process.terminate()
    ends_cleanly(process, folder, 143)


def test_the_package_imports_each_name_on_its_first_use():
    assert (
        finish(start_python("-c", "import sys, ekf_jax.cli; print('jax' in sys.modules)"))
        == "False\n"
    )
    assert all(hasattr(ej, name) and name in dir(ej) for name in [*ej.__all__, "plots"])
    assert not hasattr(ej, "nothing")
    finish(start_python("-c", "import ekf_jax as ej; ej.drivers.study.Options, ej.executor.Path"))
