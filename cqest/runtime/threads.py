"""Runs tasks side by side, on the caller's thread and on helpers that outlive the call.

Starting threads anew, each with a heap of its own, costs about as much as a small batch of trials.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_HELPERS = 256


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_HELPERS, "cqest helper")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def in_parallel(
    task: Callable[[Item], Result], items: Sequence[Item], threads: int, cancel: Callable[[], None]
) -> list[Result]:
    """The results in order, or the error of the first item that has one. No task is running afterwards.

    Only the caller's thread sees Ctrl-C, so it calls `cancel` to stop the others.
    """
    jobs: list[Any] = [partial(task, item) for item in items]
    waiting, results, errors = iter(range(len(jobs))), dict[int, Any](), dict[int, Exception]()

    def work() -> None:
        for place in waiting:
            try:
                results[place] = jobs[place]()
            except Exception as error:
                errors[place] = error
            if errors:
                return

    helpers = []
    try:
        with suppress(RuntimeError):  # The interpreter is shutting down, or has no thread to spare.
            for _ in range(min(threads, len(items)) - 1):
                helpers.append(_helpers().submit(work))
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        if errors:
            raise errors[min(errors)]
        return [results[place] for place in range(len(items))]
    except KeyboardInterrupt:
        cancel()
        wait([helper for helper in helpers if not helper.cancel()])
        raise
    finally:
        # A helper may hold `work` a moment longer, and memory must be freed at the same point every time.
        for held in (jobs, results, errors):
            held.clear()
