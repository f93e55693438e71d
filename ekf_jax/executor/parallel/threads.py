"""Work in other threads.

`concurrent.futures` has pools, but they refuse all work once the main thread has ended.
"""

import collections
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Self, TypeVar

import jax

from ekf_jax import tracing

T = TypeVar("T")
R = TypeVar("R")

# XLA and its linear algebra spread large operations over pools of their own. They read the sizes
# from these variables of the environment, once, when they are first used.
POOL_SIZES = ("PJRT_NPROC", "OPENBLAS_NUM_THREADS")


def _started(function: Callable[[], R]) -> Future[R]:
    """Start a function in a new thread. If the system gives none, this thread does the work."""
    future = Future[R]()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=work).start()
    except RuntimeError:
        work()
    return future


def in_fresh_thread(function: Callable[[], R]) -> R:
    """Call a function away from the caller's transformations, mesh and settings.

    Those belong to the caller's thread.

    It is for the library's own trials of JAX, so guards that were set for the process are off too.
    """

    def unguarded() -> R:
        with jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
            return function()

    return _started(unguarded).result()


def _as_the_caller(function: Callable[[], R]) -> Future[R]:
    """Start a function in a new thread that has this one's settings and context variables."""
    context = contextvars.copy_context()
    return _started(functools.partial(context.run, tracing.with_these_settings(function)))


class Background:
    """Optional work, which up to `threads` threads take in order while a `with` block runs.

    Its errors are ignored. When the block ends, work that has not begun is dropped.
    """

    def __init__(self, threads: int) -> None:
        self._threads, self._workers = threads, list[Future[None]]()
        self._waiting = collections.deque[Callable[[], object]]()

    def add(self, functions: Iterable[Callable[[], object]]) -> None:
        self._waiting.extend(functions)
        self._workers = [worker for worker in self._workers if not worker.done()]
        missing = min(self._threads - len(self._workers), len(self._waiting))
        self._workers += [_as_the_caller(self._work) for _ in range(missing)]

    def _work(self) -> None:
        while self._waiting:
            with contextlib.suppress(Exception):
                self._waiting.popleft()()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.clear()
        wait(self._workers)


def pipelined(function: Callable[[T], None], items: Iterable[T], threads: int | None) -> None:
    """Call `function(item)` for each item in turn.

    Given two threads, this one makes the next item meanwhile.
    """
    running: list[Future[None]] = []
    try:
        for item in items:
            if running:
                running[0].result()
            if threads == 1:
                function(item)
            else:
                running = [_as_the_caller(functools.partial(function, item))]
    finally:
        wait(running)
    if running:
        running[0].result()


def in_threads(
    function: Callable[[T, threading.Event], R],
    items: Sequence[T],
    threads: int,
    tick: Callable[[], None] = lambda: None,
) -> list[R]:
    """Call `function(item, stop)` for each item, on several threads.

    XLA spreads a small loop over cores in no other way.

    This thread calls `tick` several times a second meanwhile. After an error or Ctrl-C, `stop` is
    set, work that has not begun is dropped, and the rest is waited for.
    """
    stop, waiting, results = threading.Event(), collections.deque(enumerate(items)), dict[int, R]()

    def take() -> tuple[int, T] | None:
        with contextlib.suppress(IndexError):
            return None if stop.is_set() else waiting.popleft()
        return None

    def work() -> None:
        for index, item in iter(take, None):
            results[index] = jax.block_until_ready(function(item, stop))

    workers: set[Future[None]] = set()
    try:
        workers.update(_as_the_caller(work) for _ in range(min(threads, len(items))))
        while workers:
            finished, workers = wait(workers, 0.1, FIRST_EXCEPTION)
            for worker in finished:
                worker.result()
            tick()
        return [results[index] for index in range(len(items))]
    finally:
        stop.set()
        wait(workers)
