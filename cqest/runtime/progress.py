"""The progress bar of long work, on a terminal and in Jupyter."""

from __future__ import annotations

import html
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context

DELAY_SECONDS = 2.0
FRAME_SECONDS = 0.2

Draw = Callable[[str, float], None]
"""Shows a status and the seconds that have passed."""
Canvas = Callable[[], AbstractContextManager[Draw]]


@contextmanager
def progress_bar(enabled: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield `report(status)`, and show the latest status until the block ends.

    With None, a bar appears on a terminal or in a notebook once the work has lasted `DELAY_SECONDS`.
    With True it appears at once, and as plain lines where standard error is a file or a pipe.
    """
    canvas = _choose_canvas(enabled)
    if canvas is None:
        yield lambda status: None
        return

    latest = "working"
    started = time.perf_counter()
    finished = threading.Event()

    def report(status: str) -> None:
        nonlocal latest
        latest = status

    # A thread draws, so that the bar also moves during a scan or a compilation, which report nothing.
    def animate() -> None:
        if not enabled and finished.wait(DELAY_SECONDS):
            return
        with canvas() as draw:
            while True:
                draw(latest, time.perf_counter() - started)
                if finished.wait(FRAME_SECONDS):
                    return

    # A Jupyter kernel finds the cell to draw in through context variables.
    painter = threading.Thread(target=copy_context().run, args=(animate,), name="cqest-progress", daemon=True)
    painter.start()
    try:
        yield report
    finally:
        finished.set()
        painter.join()


def _choose_canvas(enabled: bool | None) -> Canvas | None:
    if enabled is False:
        return None
    if _in_notebook():
        return _notebook_bar
    if _on_terminal():
        return _terminal_bar
    return _plain_lines if enabled and sys.stderr is not None else None


def _in_notebook() -> bool:
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_ipython is not None and getattr(get_ipython(), "kernel", None) is not None


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):  # Standard error is missing or closed.
        return False


@contextmanager
def _terminal_bar() -> Iterator[Draw]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    with Live(
        console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
    ) as live:

        def draw(status: str, seconds: float) -> None:
            line = Table.grid(padding=(0, 1))
            line.add_row(ProgressBar(total=None, width=12), f"{seconds:.0f} s", Text(status))
            live.update(line, refresh=True)

        yield draw


@contextmanager
def _notebook_bar() -> Iterator[Draw]:
    from IPython.display import DisplayHandle

    handle = DisplayHandle()
    handle.display({"text/plain": ""}, raw=True)

    def draw(status: str, seconds: float) -> None:
        line = f"{seconds:.0f} s {status}"
        handle.update(
            {"text/plain": line, "text/html": f"<progress></progress> {html.escape(line)}"}, raw=True
        )

    try:
        yield draw
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


@contextmanager
def _plain_lines() -> Iterator[Draw]:
    next_line = 0.0

    def draw(status: str, seconds: float) -> None:
        nonlocal next_line
        if seconds >= next_line:
            next_line = seconds + DELAY_SECONDS
            print(f"cqest: {seconds:.0f} s {status}", file=sys.stderr, flush=True)

    yield draw
