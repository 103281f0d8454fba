"""Runs one call's requests to Spark on a thread of their own, so that they alone can be cancelled."""

from __future__ import annotations

import logging
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from pyspark import inheritable_thread_target

from cqest.runtime.control import Control

Result = TypeVar("Result")

_THREAD = "cqest spark"
_POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 2.0


class Jobs:
    """The thread has the caller's job group, pool and tags, and one more tag that no one else has."""

    def __init__(self, spark: Any) -> None:
        self._spark, self._tag = spark, f"cqest-{uuid.uuid4().hex}"
        self._is_remote = ".connect." in type(spark).__module__
        tags = spark.getTags() if self._is_remote else ()
        start = self._start if self._is_remote else inheritable_thread_target(spark)(self._start)
        self._thread = ThreadPoolExecutor(1, _THREAD, start, (tags,))
        self._abandoned = False

    def run(self, request: Callable[[], Result], control: Control) -> Result:
        control.check()
        future = self._thread.submit(request)
        try:
            while not wait([future], _POLL_SECONDS).done:
                control.check()
        except BaseException:
            self._cancel(future)
            raise
        return future.result()

    def tidy(self, request: Callable[[], object]) -> None:
        """Runs even after a timeout, once what was cancelled has stopped."""
        wait([self._thread.submit(request)], 0 if self._abandoned else None)

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    def _start(self, tags: tuple[str, ...]) -> None:
        if self._is_remote:
            for tag in (*tags, self._tag):
                self._spark.addTag(tag)
        else:
            self._spark.sparkContext.addJobTag(self._tag)
            self._spark.sparkContext.setInterruptOnCancel(True)

    def _cancel(self, future: Future[Any]) -> None:
        """A request that is still being planned has no job yet, so this goes on until the request ends."""

        def interrupt() -> None:
            with suppress(Exception):  # The session may have stopped.
                while not future.done():
                    if self._is_remote:
                        self._spark.interruptTag(self._tag)
                    else:
                        self._spark.sparkContext.cancelJobsWithTag(self._tag)
                    wait([future], _POLL_SECONDS)

        self._abandoned = True
        canceller = threading.Thread(target=interrupt, name=f"{_THREAD} canceller", daemon=True)
        canceller.start()
        canceller.join(_PATIENCE_SECONDS)
        self._abandoned = canceller.is_alive()


@contextmanager
def quietly() -> Iterator[None]:
    """PySpark logs each failed analysis, which cqest's probes expect. And its Ctrl-C cancels every job."""

    def is_not_ours(record: logging.LogRecord) -> bool:
        return not (record.threadName or "").startswith(_THREAD)

    from pyspark.logger import PySparkLogger

    loggers = [PySparkLogger.getLogger(f"{api}QueryContextLogger") for api in ("SQL", "DataFrame")]
    handler = signal.getsignal(signal.SIGINT)
    is_sparks = (getattr(handler, "__module__", None) or "").startswith("pyspark.")
    swaps = is_sparks and threading.current_thread() is threading.main_thread()
    try:
        for logger in loggers:
            logger.addFilter(is_not_ours)
        if swaps:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        yield
    finally:
        if swaps:
            signal.signal(signal.SIGINT, handler)
        for logger in loggers:
            logger.removeFilter(is_not_ours)
