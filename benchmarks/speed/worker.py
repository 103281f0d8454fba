"""A process that holds one data set, so that a crash, a runaway or leftover memory spoils nothing else."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import cqest
from benchmarks.speed.timing import Record
from benchmarks.workloads import connect

SPILL_LIMIT = "4GB"


class Worker:
    """Starts on first use, and again after it has died or been stopped.

    It runs `setup` in a folder of its own, and takes cqest from `checkout` if that is given.
    """

    def __init__(
        self,
        folder: Path | None,
        config: dict[str, Any],
        setup: Sequence[str] = (),
        checkout: Path | None = None,
    ) -> None:
        self._folder, self._config, self._setup, self._checkout = folder, config, setup, checkout
        self._running: tuple[Any, Connection, tempfile.TemporaryDirectory[str]] | None = None

    def measure(self, function: Callable[..., Record], deadline: float) -> Record:
        """`function(connection)`, or an `error` if that fails or is not back within `deadline` seconds."""
        try:
            pipe = self._running[1] if self._running else self._start()
            pipe.send(function)
            if pipe.poll(deadline):
                return pipe.recv()
            failure = {"error": f"no answer within {deadline:g} s", "overran": True}
        except (EOFError, ConnectionError):
            failure = {"error": "the process died"}
        self.close()
        return failure

    def close(self) -> None:
        if self._running:
            process, pipe, spill = self._running
            process.kill()
            process.join()
            pipe.close()
            spill.cleanup()
            self._running = None

    def _start(self) -> Connection:
        context = multiprocessing.get_context("spawn")
        pipe, far_end = context.Pipe()
        spill = tempfile.TemporaryDirectory(prefix="cqest-spill-")
        config = {"temp_directory": spill.name, **self._config}
        process = context.Process(
            target=_serve, args=(far_end, self._folder, config, self._setup), daemon=True
        )
        if self._checkout:
            Path(spill.name, "cqest").symlink_to(self._checkout.absolute() / "cqest")
        sys.path.insert(0, spill.name)  # The new process starts with this one's path.
        try:
            process.start()
        finally:
            sys.path.remove(spill.name)
        far_end.close()
        self._running = process, pipe, spill
        pipe.recv()  # Loading the tables is no part of any deadline.
        return pipe


def _serve(pipe: Connection, folder: Path | None, config: dict[str, Any], setup: Sequence[str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    warnings.simplefilter("ignore", cqest.CqestWarning)  # The record says whether a count converged.
    conn = connect(folder, **config)
    conn.execute(f"SET max_temp_directory_size = '{SPILL_LIMIT}'")
    os.chdir(config["temp_directory"])
    for statement in setup:
        conn.execute(statement)
    conn.sql("SELECT 1").to_arrow_table()  # The first use of Arrow imports it.
    pipe.send("ready")
    while True:
        function = pipe.recv()
        try:
            record = function(conn)
        except Exception as error:
            if not isinstance(error, cqest.CqestError):
                traceback.print_exc()
            first_line = str(error).partition("\n")[0]
            record = {
                "error": f"{type(error).__name__}: {first_line}",
                "limit": isinstance(error, cqest.LimitError),
            }
        pipe.send(record)
