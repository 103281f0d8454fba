"""Counts and samples the rows of a GROUP BY that depend on its aggregates, without running its join.

Each function gives None if the query is no such thing, or the engine should run it after all.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from dataclasses import replace as changed
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from cqest.api.sessions import aggregator_of
from cqest.backends.session import Session
from cqest.model.errors import UnsupportedError, WrongGuess
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.model.query import Query

if TYPE_CHECKING:
    from cqest.model.aggregation import Aggregation

_REASONS = ("HAVING", "an aggregate", "LIMIT or OFFSET")
"""Why a translation may have left such a query to the engine."""


@dataclass(frozen=True)
class GroupedRows:
    """`query` is the usual translation of `sql`. Other queries need not wait for `api.groups` to load."""

    session: Session
    query: Query
    sql: Any
    params: Any

    def count(self, options: Options) -> Estimate | None:
        with suppress(UnsupportedError, WrongGuess):
            if found := self._aggregation(options.method):
                from cqest.api.groups import Grouping

                exact = changed(options, epsilon=0) if options.method == "exact" else options
                return changed(Grouping(self.session, found, exact).count(), epsilon=options.epsilon)
        return None

    def sample(self, n: int, replace: bool, options: Options) -> pa.Table | None:
        with suppress(UnsupportedError, WrongGuess):
            if n and (found := self._aggregation(options.method)):
                from cqest.api.groups import Grouping

                return Grouping(self.session, found, changed(options, epsilon=0)).sample(n, replace)
        return None

    def join(self) -> Query | None:
        """The one that a count would sum over."""
        with suppress(UnsupportedError, WrongGuess):
            if found := self._aggregation("auto"):
                from cqest.api.groups import kernel_routes

                if next(kernel_routes(self.session, found), None):
                    return changed(found.query, counted=f"{self.query.counted}, from the groups of this join")
        return None

    def _aggregation(self, method: str) -> Aggregation | None:
        atoms = [atom for branch in self.query.branches for atom in branch.atoms]
        if method not in ("auto", "exact") or len(atoms) != 1 or atoms[0].fallback not in _REASONS:
            return None
        return aggregator_of(self.session).translate_groups(
            self.sql, self.params, rows=bool(self.query.columns)
        )
