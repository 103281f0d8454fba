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


class Listing(Protocol):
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


class Sketch(Protocol):
    """One run of the FPRAS."""

    @property
    def log_count(self) -> float:
        """ln Ñ, or -inf for 0."""

    @property
    def exact_count(self) -> int | None:
        """N, if nothing was dropped."""

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        """n answers from the root, by weight. Ñ is positive, and the run kept its answers."""


class Sketcher(Protocol):
    """Runs of the FPRAS with E[Ñ] = N and E[Ñ²] <= (1 + 1/α)**nodes * N²."""

    @property
    def nodes(self) -> int: ...

    def predicted_work(self, alpha: float) -> float: ...

    def run(self, alpha: float, rng: np.random.Generator, answers: bool) -> Sketch:
        """Make one run. Several threads may call this at once."""


class Problem(Protocol):
    """Each method returns the best that it can set up within `budget` steps of work."""

    def listing(self, budget: float) -> Listing | None: ...

    def walk(self, budget: float) -> Walk: ...

    def sketcher(self, budget: float) -> Sketcher | None: ...
