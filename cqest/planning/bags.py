"""Predicting the size of a bag on this data, and building it if it fits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cqest.model import costs
from cqest.planning.budget import Budget
from cqest.relations.join import Join
from cqest.relations.query import JoinQuery
from cqest.relations.table import Batch, Table

_SMALL = 2_000
_SURPRISE = 4


class Bag:
    """The join of `parts` over `scope`, filtered by all the query's tables and checks that bear on it.

    Only the variables `keep` are kept. `centre` is a variable that the parts meet at, if there is one.
    """

    def __init__(
        self,
        query: JoinQuery,
        parts: Sequence[Table],
        scope: frozenset[int],
        keep: frozenset[int] | None = None,
        centre: int | None = None,
    ):
        self.query, self.parts, self.scope, self.centre = query, parts, scope, centre
        self.keep = scope if keep is None else keep
        inside = [part for part in parts if part.scope <= scope]
        self.base = max(inside, key=lambda table: (len(table.variables), -table.count))

    @property
    def is_one_table(self) -> bool:
        return self.base.scope == self.scope

    @cached_property
    def _join(self) -> Join:
        query, known = self.query, {(part.variables, part.rows) for part in self.parts}
        tables = [part for part in self.parts if part is not self.base]
        covered = self.base.scope.union(*(table.scope for table in tables))
        for table in query.tables:
            shared = table.scope & self.scope
            narrows = len(shared) > 1 and not any(shared <= part.scope for part in self.parts)
            if (table.variables, table.rows) not in known and (narrows or shared - covered):
                tables.append(table)
        return Join(tables, query.checks, self.scope, self.base.scope, self.keep, query.sizes, query.control)

    @cached_property
    def bound(self) -> float:
        """An upper bound on the rows, from the degrees at the centre."""
        if self.is_one_table or self.centre is None:
            return float(self.base.count) if self.is_one_table else math.inf
        covered: set[int] = set()
        degrees = np.ones(self.query.sizes[self.centre])
        with np.errstate(over="ignore", invalid="ignore"):
            for part in sorted(self.parts, key=lambda table: -len(table.variables)):
                if self.centre in part.scope:
                    degrees *= (
                        part.present(self.centre) if part.scope <= covered else part.degrees(self.centre)
                    )
                    covered |= part.scope
            bound = float(np.nansum(degrees))
        loose = math.prod(float(self.query.sizes[variable]) for variable in self.scope - covered)
        return bound and bound * loose

    @cached_property
    def _forecast(self) -> float:
        forecast = self._join.forecast(self.base.sorted().batch)
        return min(
            self.bound,
            max(forecast.rows, forecast.candidates * costs.BAG_CANDIDATE_WORK / costs.BAG_ROW_WORK),
        )

    def cost(self, limit: float) -> float:
        """The predicted cost in rows. Where a forecast would itself cost over `limit`, a number over it."""
        if self.is_one_table or self.bound <= min(limit, _SMALL):
            return self.bound
        indexed = max(part.count for part in self.parts)
        return min(self.bound, indexed) if indexed > limit else self._forecast

    def fits(self, limit: float) -> bool:
        return self.is_one_table or self.bound <= limit or self.cost(limit) <= limit

    def build(self, limit: float, budget: Budget) -> Table | None:
        """The rows, perhaps repeated. None if there prove to be far more than `limit`, or than fit."""
        variables = [v for v in self.base.variables if v in self.keep] + sorted(self.keep - self.base.scope)
        if self.is_one_table:
            limit = math.inf
        else:
            limit = min(_SURPRISE * limit, budget.rows_in_memory(len(variables)))
        chunks, count, start = [], 0, self.base.sorted().batch
        for chunk in self._join.extend(start):
            chunks.append(chunk[variables])
            count += chunk.count
            if count > limit:
                return None
        if self.is_one_table and count == start.count and self.keep == self.scope:
            return self.base.sorted()
        columns = {
            variable: np.concatenate([np.empty(0, np.int32), *(chunk[place] for chunk in chunks)])
            for place, variable in enumerate(variables)
        }
        names = dict.fromkeys(name for part in self.parts for name in part.sources)
        return Table.of(Batch(columns, count), variables, self.query.sizes, tuple(names))
