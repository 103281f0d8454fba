"""Conditions that are tested on values, instead of being joined."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqest.arrays.ranges import first_at_least
from cqest.arrays.types import Codes, Mask, Offsets
from cqest.model import costs
from cqest.model.coded import CodedPredicate
from cqest.model.query import Comparison
from cqest.relations.table import Batch, Table

OPERATORS = {"<": np.less, "<=": np.less_equal, "<>": np.not_equal}


class Limit(NamedTuple):
    """`own` is at least `other` + `shift` if `is_lower`, and else below that."""

    own: int
    is_lower: bool
    other: int
    shift: int

    def narrow(self, low: Offsets, high: Offsets, column: Codes, others: Codes) -> None:
        """Moves one end of each range low (n,), high (n,) of a rising column, in place, given others (n,)."""
        first_at_least(column, low, high, others + np.int32(self.shift), low if self.is_lower else high)


@dataclass(frozen=True, eq=False)
class Check:
    """`work` is the cost for one row. `comparison` is set if it is one. `narrowed` is a `Predicate`'s."""

    scope: frozenset[int]
    holds: Callable[[Batch], Mask]
    text: str
    work: float
    comparison: Comparison | None = None
    narrowed: bool = False

    @property
    def is_order(self) -> bool:
        return self.comparison is not None and self.comparison.operator != "<>"

    def limits(self, own: int) -> list[Limit]:
        """The ways for one side of the comparison to pass, which exclude each other."""
        assert self.comparison
        (other,), is_lower = self.scope - {own}, own == self.comparison.right
        if not self.is_order:
            return [Limit(own, False, other, 0), Limit(own, True, other, 1)]
        return [Limit(own, is_lower, other, int(is_lower == (self.comparison.operator == "<")))]


def lookup_work(table: Table) -> float:
    return costs.LOOKUP_WORK * len(table.variables)


def comparing(comparison: Comparison) -> Check:
    sides, operator = (comparison.left, comparison.right), OPERATORS[comparison.operator]
    return Check(
        frozenset(sides),
        lambda batch: operator(*batch[sides]),
        comparison.text,
        costs.COMPARE_WORK,
        comparison,
    )


def asking_duckdb(predicate: CodedPredicate) -> Check:
    def holds(batch: Batch) -> Mask:
        return predicate.holds(batch[predicate.variables])

    return Check(
        frozenset(predicate.variables),
        holds,
        predicate.text,
        costs.PREDICATE_WORK,
        narrowed=predicate.narrowed,
    )


def present_in(table: Table) -> Check:
    return Check(table.scope, table.contains, f"a matching row in {table.name}", lookup_work(table))


def passing(checks: Iterable[Check], batch: Batch) -> Offsets:
    """The places of the rows that pass all checks. Cheap checks go first, and spare the others."""
    places = np.arange(batch.count)
    for check in sorted(checks, key=lambda check: check.work):
        if len(places):
            rows = batch if len(places) == batch.count else batch.take(places, check.scope)
            places = places[np.flatnonzero(check.holds(rows))]
    return places
