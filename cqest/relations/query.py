"""One branch as sets of rows: the answers are the distinct values of the head."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from cqest.relations.checks import Check
from cqest.relations.table import Table
from cqest.runtime.control import Control


@dataclass(frozen=True, eq=False)
class JoinQuery:
    """Variable v has `sizes[v]` codes."""

    tables: tuple[Table, ...]
    checks: tuple[Check, ...]
    head: frozenset[int]
    sizes: tuple[int, ...]
    control: Control

    @cached_property
    def scope(self) -> frozenset[int]:
        return frozenset(variable for table in self.tables for variable in table.variables)

    @property
    def existential(self) -> frozenset[int]:
        return self.scope - self.head

    @property
    def rows(self) -> int:
        return sum(table.count for table in self.tables)

    @property
    def is_empty(self) -> bool:
        """Whether some table has no row. If none is empty there may still be no answer."""
        return any(not table.count for table in self.tables)

    def using(self, tables: Iterable[Table], checks: Iterable[Check] | None = None) -> JoinQuery:
        return replace(self, tables=tuple(tables), checks=self.checks if checks is None else tuple(checks))
