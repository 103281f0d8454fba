"""A set of rows over named variables, and a batch of values for some variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqest.arrays.types import Mask, Offsets
from cqest.model import costs
from cqest.model.coded import Codes
from cqest.relations.rows import Degrees, Rows


@dataclass(frozen=True, eq=False)
class Batch:
    """`count` partial answers: an array of codes for each variable that has a value."""

    columns: dict[int, Codes]
    count: int

    def __getitem__(self, variables: Iterable[int]) -> list[Codes]:
        return [self.columns[variable] for variable in variables]

    def take(self, places: Offsets, variables: Iterable[int] | None = None) -> Batch:
        wanted = self.columns if variables is None else variables
        return Batch({variable: self.columns[variable][places] for variable in wanted}, len(places))


@dataclass(frozen=True, eq=False)
class Table:
    """Rows that repeat mean nothing. The aliases of a self-join share their `rows`, and so their indexes."""

    variables: tuple[int, ...]
    rows: Rows
    sources: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, batch: Batch, variables: Sequence[int], sizes: Sequence[int], sources: tuple[str, ...] = ()
    ) -> Table:
        return cls(
            tuple(variables), Rows(batch[variables], [sizes[v] for v in variables], batch.count), sources
        )

    @classmethod
    def empty(cls, variables: Sequence[int], sizes: Sequence[int]) -> Table:
        return cls.of(Batch(dict.fromkeys(variables, np.empty(0, np.int32)), 0), variables, sizes)

    @cached_property
    def scope(self) -> frozenset[int]:
        return frozenset(self.variables)

    @property
    def name(self) -> str:
        return " ⋈ ".join(self.sources)

    @property
    def count(self) -> int:
        return self.rows.count

    @property
    def batch(self) -> Batch:
        return Batch(dict(zip(self.variables, self.rows.columns, strict=True)), self.count)

    @property
    def working_bytes(self) -> int:
        """What it takes once it is sorted and weighed."""
        return self.count * (costs.TABLE_ROW_BYTES + costs.TABLE_CELL_BYTES * len(self.variables))

    def column(self, variable: int) -> Codes:
        return self.rows.columns[self.variables.index(variable)]

    def sizes(self, variables: Iterable[int]) -> list[int]:
        return [self.rows.sizes[self.variables.index(variable)] for variable in variables]

    def degrees(self, variable: int) -> Degrees:
        return self.rows.degrees(self.variables.index(variable))

    def present(self, variable: int) -> Mask:
        return self.rows.present(self.variables.index(variable))

    def count_among(self, variable: int, codes: Mask) -> int:
        return self.rows.count_among(self.variables.index(variable), codes)

    def sorted(self, variables: Iterable[int] | None = None) -> Table:
        """The distinct values of these variables, by default all, in order."""
        wanted = self.variables if variables is None else tuple(variables)
        return Table(wanted, self.rows.sorted([self.variables.index(v) for v in wanted]), self.sources)

    def distinct(self) -> Table:
        """Each row once, in any order. Rows that end in their own numbers need no sorting."""
        last = self.rows.columns[-1:]
        return self if last and (last[0][1:] > last[0][:-1]).all() else self.sorted()

    def project(self, keep: frozenset[int] | set[int]) -> Table:
        return self.sorted(variable for variable in self.variables if variable in keep)

    def where(self, keep: Mask) -> Table:
        rows = self.rows.where(keep)
        return self if rows is self.rows else Table(self.variables, rows, self.sources)

    def find(self, batch: Batch) -> Offsets:
        """The place of each row of the batch in `sorted()`, or -1."""
        return self.sorted().rows.find(batch[self.variables], batch.count)

    def contains(self, batch: Batch) -> Mask:
        if len(self.variables) == 1 and self.rows.sizes[0] <= 8 * (batch.count + self.count):
            return np.take(self.rows.present(0), batch.columns[self.variables[0]])
        return self.find(batch) >= 0
