"""A query over an index: whole tables with their orders, and conditions that are not yet applied.

Nothing in it takes time that grows with the tables, once the index has built it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.model import costs
from cqest.model.coded import BranchAnswers, Codes
from cqest.model.query import Comparison

Chosen = NDArray[Any] | slice
"""Some rows of a table, by their numbers."""

AtomRows = Mapping[int, Any]
"""The `Chosen` rows of some atoms, equally many of each."""


def count_of(rows: Chosen) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def at(column: NDArray[Any], rows: Chosen) -> NDArray[Any]:
    return column[rows] if isinstance(rows, slice) else column.take(rows)


@dataclass(frozen=True, eq=False)
class Order:
    """The rows with the code c are `rows[starts[c] : starts[c + 1]]`, and no code has more than `most`.

    `rows` is None if they are in order already. The last two `starts` are equal, for all greater codes.
    """

    starts: NDArray[np.uint32]
    rows: Codes | None
    most: int

    def ranges(self, keys: Codes) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
        """Where the rows with each key start, and how many there are."""
        low = self.starts.take(keys, mode="clip")
        return low, self.starts[1:].take(keys, mode="clip") - low


@dataclass(frozen=True, eq=False)
class RowTest:
    """`work` is for one row. If it is a range of one column, `count` rows pass, and `rows` lists them."""

    atoms: tuple[int, ...]
    holds: Callable[[AtomRows], NDArray[np.bool_]]
    work: float
    count: int | None = None
    rows: Callable[[], Chosen] | None = None


@dataclass(frozen=True, eq=False)
class IndexedAtom:
    """All the `rows` of a table. `order` takes a variable, and builds its order on first need."""

    rows: int
    counted: bool
    columns: Mapping[int, Codes]
    order: Callable[[int], Order]


@dataclass(frozen=True, eq=False)
class IndexedJoin:
    """Atoms by their numbers, with the conditions on them. Those may read the atoms of an enclosing join."""

    atoms: Mapping[int, IndexedAtom]
    tests: tuple[RowTest, ...]
    comparisons: tuple[Comparison, ...]


@dataclass(frozen=True, eq=False)
class IndexedBranch:
    """An answer is a row of each counted atom with values for `head`, that none of the `absences` matches.

    `head` has only the variables that an atom binds which is not counted.
    """

    join: IndexedJoin
    head: tuple[int, ...]
    absences: tuple[IndexedJoin, ...]


@dataclass(frozen=True, eq=False)
class IndexedQuery:
    """No two branches share an answer. `decode` gives the rows of a sample, as an Arrow table."""

    branches: tuple[IndexedBranch, ...]
    sizes: Sequence[int]
    decode: Callable[[int, Sequence[BranchAnswers]], Any]


def passing_rows(tests: Sequence[RowTest], atom: int, rows: Chosen) -> Chosen:
    """Those of an atom's rows that pass tests on it alone. A costly test sees only what the others leave."""
    cheap = [test for test in tests if test.work < costs.LOOKUP_WORK]
    for group in (cheap, *([test] for test in tests if test not in cheap)):
        if group:
            keep = reduce(operator.iand, (test.holds({atom: rows}) for test in group))
            if not keep.all():
                places = np.flatnonzero(keep)
                rows = np.add(places, rows.start, places) if isinstance(rows, slice) else rows.take(places)
    return rows
