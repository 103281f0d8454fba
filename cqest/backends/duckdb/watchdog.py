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

from cqest.backends.duckdb.scope import CALL
from cqest.runtime.control import Control

_TICK = 0.05
_IDLE_TICKS = 40
# A thread that has not seen a signal after this long is inside a task, past its look for signals.
_GRACE = 0.3
# Code that calls into DuckDB, and that DuckDB does not call back.
_WAITING_MODULES = (
    *(f"{__package__}.{name}" for name in ("client", "public_api", "private_api")),
    duckdb.DuckDBPyRelation.__module__,
    "duckdb._seam",
)


def on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def can_signal() -> bool:
    """Whether this thread can borrow SIGINT; a handler set outside Python could not be put back."""
    return on_main_thread() and signal.getsignal(signal.SIGINT) is not None


class HeldCtrlC:
    """Puts Ctrl-C off until the end of the `with` block, unless it is pressed twice.

    Raised inside one of DuckDB's calls back into Python, it would fail the statement and the transaction.
    """

    def __init__(self, *, borrow_any_handler: bool = False) -> None:
        self.pressed = False
        self._users_handler = signal.getsignal(signal.SIGINT) if on_main_thread() else None
        self._raises = self._users_handler is signal.default_int_handler
        self._borrows = self._raises or borrow_any_handler
        self._handled = False

    def __enter__(self) -> None:
        if self._borrows:
            signal.signal(signal.SIGINT, self._on_signal)

    def __exit__(self, *error: object) -> None:
        if self._borrows:
            signal.signal(signal.SIGINT, self._users_handler)
        if self.pressed:
            raise KeyboardInterrupt from None

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._raises and not self._handled:
            self.pressed = self._handled = True
        elif callable(self._users_handler):
            self._users_handler(number, frame)
        elif self._users_handler == signal.SIG_DFL:
            raise KeyboardInterrupt


class Watch(HeldCtrlC):
    """Stops the statements run inside the `with` block. `gentle` keeps the transaction alive."""

    def __init__(self, conn: duckdb.DuckDBPyConnection, control: Control, *, gentle: bool) -> None:
        super().__init__(borrow_any_handler=gentle)
        self._conn = conn
        self._control = control
        self._gentle = gentle
        self._listening = False
        self._simulated = False
        self._signalled_at: float | None = None

    def __enter__(self) -> None:
        super().__enter__()
        self._listening = self._borrows and _dog.signals.listen()
        _dog.add(self)

    def __exit__(self, *error: object) -> None:
        try:
            _dog.remove(self)
            if self._listening:
                _dog.signals.stop()
        finally:
            super().__exit__()

    def poll(self) -> None:
        """Called from the watchdog's thread."""
        if self._listening and _dog.signals.heard_ctrl_c() and self._raises:
            self.pressed = True
        since = self._signalled_at
        if since is None:
            remaining = self._control.remaining
            if not (self.pressed or self._control.cancelled or (remaining is not None and remaining < 0)):
                return
            self._signalled_at = since = time.monotonic()
            if self._gentle and (self._handled or not self.pressed):
                self._simulated = True
                _dog.signals.simulate_ctrl_c()
        if not self._gentle or time.monotonic() - since > _GRACE:
            with suppress(duckdb.Error):
                self._conn.interrupt()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._simulated:
            self._simulated = False
        else:
            super()._on_signal(number, frame)
        self._signalled_at = None  # No signal is pending now, so the watchdog has to send another.
        if frame is not None and (
            frame.f_code is CALL or frame.f_globals.get("__name__") in _WAITING_MODULES
        ):
            if self.pressed:
                raise KeyboardInterrupt
            self._control.check()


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
        self._passed_on(self._received())

    def heard_ctrl_c(self) -> bool:
        return signal.SIGINT in self._passed_on(self._received())

    def simulate_ctrl_c(self) -> None:
        _thread.interrupt_main()
        self._passed_on(self._received().replace(bytes([signal.SIGINT]), b"", 1))

    def _received(self) -> bytes:
        assert self._sockets is not None
        try:
            return self._sockets[0].recv(4096)
        except BlockingIOError:
            return b""

    def _passed_on(self, numbers: bytes) -> bytes:
        """An event loop may be waiting for these signals too."""
        if numbers and self._previous != -1:
            with suppress(OSError):
                os.write(self._previous, numbers)
        return numbers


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
        with self._lock:
            self._watches.discard(watch)

    def _patrol(self) -> None:
        idle = 0
        while True:
            time.sleep(_TICK)
            with self._lock:
                idle = 0 if self._watches else idle + 1
                if idle > _IDLE_TICKS:
                    self._awake = False
                    return
                self._poll()

    def _poll(self) -> None:
        for watch in self._watches:
            watch.poll()


_dog = _Watchdog()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_dog.reset)
