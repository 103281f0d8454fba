"""How work is dealt out: growing budgets, and random streams that do not depend on the threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import TypeVar

import numpy as np

from cqest.model.errors import LimitError
from cqest.runtime.control import Control, OutOfTime

Result = TypeVar("Result")

FIRST_BUDGET = 4e6
"""A few milliseconds: what may be spent on an exact count before the first trial."""

_GROWTH = 5


def budgets(first: float) -> Iterator[float]:
    while True:
        yield first
        first *= _GROWTH


def if_it_fits(attempt: Callable[[float], Result | None], budget: float) -> Result | None:
    """A method that would not fit in memory drops out of the race, and the others go on."""
    try:
        return attempt(budget)
    except OutOfTime:
        raise
    except LimitError:
        return None


class Streams:
    """Independent random streams, handed out in a fixed order."""

    def __init__(self, seed: int | np.random.SeedSequence | None):
        self._root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)

    def branch(self) -> Streams:
        """Streams of which any number can be taken without moving these on."""
        return Streams(self._root.spawn(1)[0])

    def take(self, count: int) -> list[np.random.Generator]:
        return [np.random.default_rng(child) for child in self._root.spawn(count)]


def side_by_side(
    run: Callable[[np.random.Generator], Result], streams: Streams, control: Control
) -> Iterator[Result]:
    """Runs without end, each with its own stream. They do not depend on the threads.

    Runs that do not fit in memory side by side are made again, fewer at a time.
    """
    width = control.threads
    waiting: list[np.random.Generator] = []
    while True:
        control.check()
        waiting += streams.take(max(0, width - len(waiting)))
        try:
            results = control.map(run, deepcopy(waiting[:width]))
        except LimitError as error:
            if width == 1 or isinstance(error, OutOfTime):
                raise
            width //= 2
            continue
        del waiting[:width]
        yield from results
