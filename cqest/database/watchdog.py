"""Stops a running DuckDB statement on a timeout or Ctrl-C, without losing the user's transaction.

`conn.interrupt()` aborts the open transaction, with one exception: a main thread that waits for a whole
result looks for Python signals first, and if a handler raises, it drops the statement and nothing else.
So inside the user's transaction the watchdog leaves a signal pending before it interrupts, and on any
other thread it does not interrupt at all.

One thread serves all calls, and ends when it has been idle for a while.
"""

from __future__ import annotations

import _thread
import os
import signal
import socket
import threading
import time
from contextlib import suppress
from types import FrameType

import duckdb

from cqest.control import Control

_TICK = 0.05
_IDLE_TICKS = 40
# A thread that has not seen a signal after this long is inside a task, past its look for signals.
_GRACE = 0.3


def on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def hears_ctrl_c() -> bool:
    """Whether Ctrl-C raises KeyboardInterrupt in this thread."""
    return on_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def can_signal() -> bool:
    """Whether this thread can borrow SIGINT; a handler set outside Python could not be put back."""
    return on_main_thread() and signal.getsignal(signal.SIGINT) is not None


class Watch:
    """Guards the statements run inside the `with` block. `gentle` keeps the transaction alive."""

    def __init__(self, conn: duckdb.DuckDBPyConnection, control: Control, *, gentle: bool) -> None:
        self._conn = conn
        self._control = control
        self._gentle = gentle
        self._listening = False
        self._running = False
        self._simulated = False
        self._signalled_at: float | None = None

    def __enter__(self) -> None:
        if hears_ctrl_c():
            self._listening = _dog.signals.listen()
        if self._gentle:
            self._users_handler = signal.signal(signal.SIGINT, self._on_signal)
        self._running = True
        _dog.add(self)

    def __exit__(self, *error: object) -> None:
        self._running = False
        try:
            _dog.remove(self)
        finally:
            if self._gentle:
                signal.signal(signal.SIGINT, self._users_handler)
            if self._listening:
                _dog.signals.stop()

    def poll(self) -> None:
        """Called from the watchdog's thread, and never after `__exit__`."""
        if self._signalled_at is None:
            remaining = self._control.remaining
            if self._listening and _dog.signals.heard_ctrl_c():
                self._signalled_at = time.monotonic()
            elif self._control.cancelled or (remaining is not None and remaining < 0):
                self._signalled_at = time.monotonic()
                if self._gentle:
                    self._simulated = True
                    _thread.interrupt_main()
            else:
                return
        if not self._gentle or time.monotonic() - self._signalled_at > _GRACE:
            with suppress(duckdb.Error):
                self._conn.interrupt()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._simulated:
            self._simulated = False
            if self._running:
                self._control.check()
        elif callable(self._users_handler):
            self._users_handler(number, frame)
        elif self._users_handler == signal.SIG_DFL:
            raise KeyboardInterrupt


class _Signals:
    """Lets another thread learn of a signal while the main thread is too busy to run its handler."""

    def __init__(self) -> None:
        self._sockets: tuple[socket.socket, socket.socket] | None = None

    def listen(self) -> bool:
        """Take over Python's wake-up socket, unless an enclosing call has."""
        if self._sockets is None:
            self._sockets = socket.socketpair()
            for end in self._sockets:
                end.setblocking(False)
        own = self._sockets[1].fileno()
        previous = signal.set_wakeup_fd(own, warn_on_full_buffer=False)
        if previous != own:
            self._previous = previous
        return previous != own

    def stop(self) -> None:
        signal.set_wakeup_fd(self._previous)
        self.heard_ctrl_c()

    def heard_ctrl_c(self) -> bool:
        assert self._sockets is not None
        try:
            numbers = self._sockets[0].recv(4096)
        except BlockingIOError:
            return False
        if self._previous != -1:  # An event loop waits for these too.
            with suppress(OSError):
                os.write(self._previous, numbers)
        return signal.SIGINT in numbers


class _Watchdog:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.signals = _Signals()
        self._lock = threading.Lock()
        self._watches: set[Watch] = set()
        self._awake = False

    def add(self, watch: Watch) -> None:
        with self._lock:
            if not self._awake:
                threading.Thread(target=self._patrol, name="cqest watchdog", daemon=True).start()
                self._awake = True
            self._watches.add(watch)

    def remove(self, watch: Watch) -> None:
        try:
            with self._lock:
                self._watches.discard(watch)
        finally:
            self._watches.discard(watch)  # Ctrl-C can break the wait for the lock.

    def _patrol(self) -> None:
        idle = 0
        while True:
            time.sleep(_TICK)
            with self._lock:
                idle = 0 if self._watches else idle + 1
                if idle > _IDLE_TICKS:
                    self._awake = False
                    return
                for watch in tuple(self._watches):
                    watch.poll()


_dog = _Watchdog()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_dog.reset)
