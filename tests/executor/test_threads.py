"""Users' limit on threads, and work where no thread can be had."""

import os
import sys
import threading
from unittest import mock

import pytest

import ekf_jax as ej
from ekf_jax.cli import main
from ekf_jax.executor import POOL_SIZES, Path, WorkerPool, program
from ekf_jax.executor.parallel import spread, threads
from tests.support import close, data, set_cores, study


@pytest.fixture
def workers(monkeypatch):
    """The threads that call programs, on a machine of four cores."""
    seen, call = set(), program.Program.__call__

    def noting(*arguments):
        seen.add(threading.current_thread())
        return call(*arguments)

    set_cores(monkeypatch, 4)
    monkeypatch.setattr(spread, "THREADED_WORK", 0)
    monkeypatch.setattr(program.Program, "__call__", noting)
    return seen


@pytest.mark.parametrize("limit", [1, 2])
def test_a_limit_on_threads_changes_no_number(limit, workers):
    X, y = data(trials=(4,))
    for call in (
        lambda **options: ej.run(ej.ekf(), X, y, **options).logits,
        lambda **options: study(**options).regret,
    ):
        workers.clear()
        limited = call(threads=limit)
        assert 1 <= len(workers) <= limit
        close(limited, call())
        with pytest.raises(ValueError, match="threads must be a whole number of at least 1"):
            call(threads=0)


@pytest.mark.parametrize(("limit", "planned"), [(None, 5), (9, 5), (4, 4), (3, 3), (1, 1)])
def test_the_spare_thread_counts_towards_the_limit(limit, planned, monkeypatch):
    set_cores(monkeypatch, 4)
    survey = mock.Mock(trial=data()[0], path=Path("serial", ""))
    pool, _ = WorkerPool.plan(lambda *_: survey, 1000, 10**6, fast=True, most_threads=limit)
    assert pool.threads == planned


@pytest.mark.default_jax
def test_the_commands_limit_also_sizes_the_pools_of_its_own_process(workers, cli, monkeypatch):
    command = ["study", "--learners", "ekf", "--trials", "5", "--steps", "9", "--threads", "1"]
    with mock.patch.dict(os.environ, dict.fromkeys(POOL_SIZES, "7")):
        cli(*command)
        assert (len(workers), os.environ[POOL_SIZES[0]]) == (1, "7")
        monkeypatch.setattr(sys, "argv", ["ekf-jax", *command])
        with (
            mock.patch("ekf_jax.cli.Interrupts", mock.MagicMock()),
            mock.patch("pyarrow.set_cpu_count"),
        ):
            assert main() == 0
        assert {os.environ[name] for name in POOL_SIZES} == {"1"}
    assert "--threads must be" in cli(*command[:-1], 0, fails=True)


@pytest.mark.parametrize(("limit", "here"), [(1, True), (None, False)])
def test_reading_ahead_takes_a_second_thread_only_if_allowed(limit, here):
    seen = []
    threads.pipelined(lambda n: seen.append((n, threading.current_thread())), range(3), limit)
    assert [(n, own is threading.current_thread()) for n, own in seen] == [
        (n, here) for n in range(3)
    ]


def test_where_no_thread_can_be_started_the_caller_does_the_work():
    expected = study().regret
    with mock.patch.object(threading.Thread, "start", side_effect=RuntimeError):
        close(study().regret, expected, 0)
