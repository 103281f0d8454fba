"""What the three methods need to know of a set whose size N is wanted.

An answer is a row of integers whose meaning is the problem's own; equal rows are the same answer.
*Work* is counted in the steps of `model/costs.py`. A budget of `math.inf` means "do it, or raise
`LimitError`".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Answers = NDArray[np.int64]


class ExactAnswers(Protocol):
    """The exact count, and the answers in some fixed order."""

    @property
    def count(self) -> int: ...

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        """n independent, uniform answers. The count is positive."""

    def unrank(self, ranks: NDArray[np.int64]) -> Answers:
        """The answers at these places. The count is below 2**62."""


@dataclass(frozen=True, eq=False)
class Trials:
    """Independent trials, in the order of their random numbers.

    `weights` (n,) holds each X in [0, 1]. `answers` (n, columns), if asked for, is valid where X > 0.
    """

    weights: NDArray[np.float64]
    answers: Answers | None
    work: float


class Walk(Protocol):
    """A random trial with E[X; it ends at t] = 1/U for each answer t."""

    @property
    def log_bound(self) -> float:
        """ln U, or -inf if there is certainly no answer."""

    @property
    def nodes(self) -> int:
        """How many sums of floats, each built on earlier ones, make U. The race allows for their rounding."""

    def run(self, n: int, rng: np.random.Generator, answers: bool) -> Trials:
        """Make n trials. Several threads may call this at once."""


@dataclass(frozen=True, eq=False)
class Weighed:
    """Independent trials of a steered walk: each one's ln ω (n,) and, if asked for, its answer."""

    log_weights: NDArray[np.float64]
    answers: Answers | None
    work: float


@dataclass(frozen=True, eq=False)
class Audit(Weighed):
    """Answers drawn from a fresh run, each with the ln ω of its replay and its share of the run's count.

    `exact_count` is N, if the run dropped nothing.
    """

    log_shares: NDArray[np.float64]
    exact_count: int | None


class Sketch(Protocol):
    """A frozen sketch, and the walk that it steers (docs/steering.md). Threads may share it."""

    @property
    def log_count(self) -> float:
        """ln Ñ₀, or -inf for 0."""

    @property
    def exact_count(self) -> int | None:
        """N, if nothing was dropped."""

    @property
    def work(self) -> float:
        """Of making it."""

    def walk(self, n: int, rng: np.random.Generator, answers: bool) -> Weighed:
        """Make n trials. Ñ₀ is positive."""

    def audit(self, alpha: float, draws: int, rng: np.random.Generator) -> Audit:
        """Replay so many draws from a run with E[Ñ] = N and E[Ñ²] <= (1 + 1/α)**nodes * N²."""


class Sketcher(Protocol):
    """The FPRAS. `nodes` is the exponent in the bound on its runs."""

    @property
    def nodes(self) -> int: ...

    def freeze(self, alpha: float, guided: bool, rng: np.random.Generator, budget: float) -> Sketch | None:
        """A guided sketch is smaller, but may steer worse. None if it takes more than the budget."""


class Problem(Protocol):
    """Each method returns the best that it can set up within `budget` steps of work."""

    def exact(self, budget: float) -> ExactAnswers | None: ...

    def walk(self, budget: float) -> Walk: ...

    def sketcher(self, budget: float) -> Sketcher | None: ...
