"""Ctrl-C and SIGTERM: the command unwinds, which removes its temporary files, and exits."""

import _thread
import contextlib
import os
import signal
import sys
import threading
from typing import Any


class Interrupts:
    """In its block, both signals raise `KeyboardInterrupt`.

    Libraries sometimes swallow that, or turn it into another error. The block ends with it anyway.
    """

    def __init__(self, *, owns_the_process: bool) -> None:
        self._owns_the_process, self._is_working = owns_the_process, False
        self._received: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> None:
        self._hook, sys.unraisablehook = sys.unraisablehook, self._on_unraisable
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):  # As in the background.
                    self._handlers[number] = signal.signal(number, self._on_signal)

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook = self._hook
        for number, handler in self._handlers.items():
            # All that is left to a process of our own is to exit.
            signal.signal(number, signal.SIG_IGN if self._owns_the_process else handler)
        if self._received is not None:
            raise KeyboardInterrupt

    def begin_work(self) -> None:
        """Until now there was nothing to unwind, and an exception could crash an import."""
        self._is_working = True

    def _on_signal(self, number: int, _: object) -> None:
        self._received = number
        if self._owns_the_process and not self._is_working:
            self.finish()
        raise KeyboardInterrupt

    def _on_unraisable(self, event: Any) -> None:
        """It was raised inside the garbage collector or a destructor, where Python drops it."""
        if self._received is None or event.exc_type is not KeyboardInterrupt:
            self._hook(event)
        else:
            threading.Timer(0.01, _thread.interrupt_main, [self._received]).start()

    def finish(self) -> int:
        """Say so, and give the exit status that shells expect: 130 for Ctrl-C."""
        status = 128 + (self._received or signal.SIGINT)
        with contextlib.suppress(OSError, RuntimeError):
            print("ekf-jax: interrupted", file=sys.stderr, flush=True)
            sys.stdout.flush()
        if self._owns_the_process:
            os._exit(status)  # Python's own exit would wait for computations that are under way.
        return status
