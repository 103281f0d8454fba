"""What an engine can tell of a query's tables at little cost, before their rows are read.

Hints steer the choice of a route, and never bear on whether a result is right. Except for `most_rows` they
follow from the tables' values alone, whatever their order and the threads, so that seeds reproduce.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from cqest.model.query import Atom

if TYPE_CHECKING:
    from sqlglot import exp

SKETCH_BUCKETS = 256
"""A degree's relative error is about sqrt(2 / SKETCH_BUCKETS)."""


@dataclass(frozen=True)
class Extent:
    """A table's rows before its filter. `spans` has max - min + 1 for some of the columns asked for."""

    rows: int
    spans: Mapping[str, int]


@dataclass(frozen=True)
class Key:
    """The values of `columns` in the rows of `source` that pass `conditions`."""

    source: exp.Expr
    conditions: tuple[exp.Expr, ...]
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Spread:
    """`degree` estimates how many of a key's `rows` share the value of a random one, itself included.

    So one value in d rows adds d² / rows to it.
    """

    rows: int
    degree: float

    @classmethod
    def of_sketch(cls, rows: int, squares: int) -> Spread:
        """`squares` sums the squared counts of the hashed keys' buckets, whose variance tells the degrees.

        That is the sketch of Alon, Matias and Szegedy. Unlike a sample, it cannot miss one frequent key.
        """
        pairs = (SKETCH_BUCKETS * squares - rows**2) / (SKETCH_BUCKETS - 1)
        return cls(rows, max(1, pairs / rows) if rows else 1)


class Hints(Protocol):
    """About the atoms of one query."""

    least_row_work: int
    """What any row costs that leaves the engine."""

    memory_setting: str

    @property
    def may_read_twice(self) -> bool:
        """False if a source is a stream, or statements cannot be stopped. Then nothing may be read."""

    @property
    def most_rows(self) -> float:
        """A bound on the sum of the distinct sources' extents, the cheapest that there is. It may be inf."""

    @property
    def recent_rows(self) -> float:
        """A bound on each source's rows from a call of the last seconds, or inf. It asks nothing."""

    def extents(self, columns: Sequence[tuple[Atom, Sequence[str]]]) -> list[Extent | None]:
        """None for a source that is a query, or a file that takes long to read."""

    def spreads(self, keys: Sequence[Key]) -> list[Spread]:
        """This scans the keys. Their sources have extents."""
