"""What every model shares: `count` and `sample`, given its reduction to the engine in `cqest.counting`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from cqest.counting import race
from cqest.counting.problem import Answers, Problem
from cqest.model.estimate import Estimate
from cqest.model.options import Options, flag, whole_number
from cqest.runtime.control import Control, controlled

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Reduction(Generic[Item]):
    """A problem whose answers match a model's items one to one, and the way from answers back to items."""

    problem: Problem
    decode: Callable[[Answers], list[Item]]


class Model(ABC, Generic[Item]):
    """A language, whose items are counted and sampled one size at a time."""

    @abstractmethod
    def _reduce(self, size: int, control: Control, answers: bool) -> Reduction[Item]:
        """Reduce the items of this size. Without `answers`, nothing will be decoded."""

    @abstractmethod
    def accepts(self, item: Item, /) -> bool:
        """Whether the item is in the language."""

    def count(
        self,
        size: int,
        *,
        epsilon: float = 0.05,
        delta: float = 0.05,
        seed: int | None = None,
        method: str = "auto",
        bounds: str = "proven",
        timeout: float | None = 60.0,
        progress: bool | None = None,
    ) -> Estimate:
        """Count the items of one size, each once however many runs accept it.

        The options, the errors and the guarantee are those of `cqest.estimate_cardinality`.

        Args:
            size: The number of letters, or of nodes.

        Returns:
            The count, with its interval.
        """
        size = whole_number("size", size)
        options = Options(epsilon, delta, seed, method, bounds, timeout, progress)
        return self._count(size, options)

    def sample(
        self,
        size: int,
        n: int,
        *,
        replace: bool = True,
        seed: int | None = None,
        method: str = "auto",
        timeout: float | None = 60.0,
        progress: bool | None = None,
    ) -> list[Item]:
        """Draw items of one size, each equally likely.

        The options and the errors are those of `cqest.sample_answers`.

        Args:
            size: The number of letters, or of nodes.
            n: How many to draw.

        Returns:
            The items. The list is empty if there is none of that size.
        """
        size = whole_number("size", size)
        options = Options(seed=seed, method=method, timeout=timeout, progress=progress)
        return self._sample(size, n, replace, options)

    def _count(self, size: int, options: Options) -> Estimate:
        return count_items(lambda control: self._reduce(size, control, False), options)

    def _sample(self, size: int, n: int, replace: bool, options: Options) -> list[Item]:
        return sample_items(lambda control: self._reduce(size, control, True), n, replace, options)


class AssignmentModel(ABC, Generic[Item]):
    """A set of assignments. They all have the same variables, so there is no size to choose."""

    @abstractmethod
    def _reduce(self, control: Control, answers: bool) -> Reduction[Item]:
        """Without `answers`, nothing will be decoded."""

    @abstractmethod
    def accepts(self, assignment: Item, /) -> bool:
        """Whether the assignment is one of those counted."""

    def count(
        self,
        *,
        epsilon: float = 0.05,
        delta: float = 0.05,
        seed: int | None = None,
        method: str = "auto",
        bounds: str = "proven",
        timeout: float | None = 60.0,
        progress: bool | None = None,
    ) -> Estimate:
        """Count the assignments.

        The options, the errors and the guarantee are those of `cqest.estimate_cardinality`.

        Returns:
            The count, with its interval.
        """
        options = Options(epsilon, delta, seed, method, bounds, timeout, progress)
        return count_items(lambda control: self._reduce(control, False), options)

    def sample(
        self,
        n: int,
        *,
        replace: bool = True,
        seed: int | None = None,
        method: str = "auto",
        timeout: float | None = 60.0,
        progress: bool | None = None,
    ) -> list[Item]:
        """Draw assignments, each equally likely.

        The options and the errors are those of `cqest.sample_answers`.

        Args:
            n: How many to draw.

        Returns:
            The assignments, as dicts. The list is empty if there is none.
        """
        options = Options(seed=seed, method=method, timeout=timeout, progress=progress)
        return sample_items(lambda control: self._reduce(control, True), n, replace, options)


def count_items(reduce: Callable[[Control], Reduction[Item]], options: Options) -> Estimate:
    with controlled(options) as control:
        return race.count(reduce(control).problem, options, control)


def sample_items(
    reduce: Callable[[Control], Reduction[Item]], n: int, replace: bool, options: Options
) -> list[Item]:
    n, replace = whole_number("n", n), flag("replace", replace)
    with controlled(options) as control:
        reduction = reduce(control)
        answers = race.sample(reduction.problem, n, options, control, replace=replace)
        return reduction.decode(answers) if len(answers) else []
