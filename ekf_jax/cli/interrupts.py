"""Ctrl-C and SIGTERM: the command unwinds, which removes its temporary files, and exits.

Ctrl-C cannot be caught until this file has been imported, so it imports the slower modules late.
"""

from __future__ import annotations

import _thread
import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable

Handler = Callable[..., object] | int | None

_SIGNALS = signal.SIGINT, signal.SIGTERM
# Seconds to unwind in. Python handles no signal while it waits for a compilation or a computation.
_GRACE = 3.0
_SHOW_THE_CURSOR = "\x1b[?25h\n"  # A progress bar hides it.


class Interrupts:
    """A context in which SIGINT and SIGTERM both raise `KeyboardInterrupt`.

    Libraries sometimes swallow that, or turn it into another error. The block ends with it anyway.
    """

    def __init__(self, *, owns_the_process: bool) -> None:
        self._owns_the_process, self._is_working = owns_the_process, False
        self._received: int | None = None
        self._handlers = {number: signal.getsignal(number) for number in _SIGNALS}

    def __enter__(self) -> None:
        self._hook, sys.unraisablehook = sys.unraisablehook, self._on_unraisable
        self._handle_by(lambda _: self._on_signal)

    def _handle_by(self, choose: Callable[[Handler], Handler]) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._handlers.items():
                if handler not in (signal.SIG_IGN, None):  # As in the background.
                    signal.signal(number, choose(handler))

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook = self._hook
        # All that is left to a process of our own is to exit.
        self._handle_by(lambda earlier: signal.SIG_IGN if self._owns_the_process else earlier)
        if self._received is not None:
            raise KeyboardInterrupt

    def _end_a_slow_exit(self) -> None:
        while (number := self._sockets[1].recv(1)) and number[0] not in _SIGNALS:
            pass
        if number:
            time.sleep(_GRACE)
            self._received = number[0]
            if os.isatty(2):
                os.write(2, _SHOW_THE_CURSOR.encode())
            self.finish()

    def begin_work(self) -> None:
        """Let a signal unwind the work from here on.

        Until now there was nothing to unwind, and an exception could crash an import.
        """
        self._is_working = True
        if self._owns_the_process and threading.current_thread() is threading.main_thread():
            import socket

            self._sockets = socket.socketpair()
            self._sockets[0].setblocking(False)
            signal.set_wakeup_fd(self._sockets[0].fileno())
            threading.Thread(target=self._end_a_slow_exit, daemon=True).start()

    def _on_signal(self, number: int, _: object) -> None:
        self._received = number
        if self._owns_the_process and not self._is_working:
            self.finish()
        raise KeyboardInterrupt

    def _on_unraisable(self, event: sys.UnraisableHookArgs) -> None:
        """Catch an interrupt that Python would drop, in the garbage collector or a destructor."""
        if self._received is None or event.exc_type is not KeyboardInterrupt:
            self._hook(event)
        else:
            threading.Timer(0.01, _thread.interrupt_main, [self._received]).start()

    def finish(self) -> int:
        """Report the interrupt, and give the exit status that shells expect: 130 for Ctrl-C."""
        status = 128 + (self._received or signal.SIGINT)
        if not self._owns_the_process:
            print("ekf-jax: interrupted", file=sys.stderr)
            return status
        if self._is_working:
            from ekf_jax.storage import atomic

            atomic.abandon()
        with contextlib.suppress(OSError):  # Past Python's streams, whose locks may be held.
            os.write(2, b"ekf-jax: interrupted\n")
        os._exit(status)  # Python's own exit would wait for computations that are under way.
