"""DuckDB's share of an aggregate query: all of it, or the clauses that follow the grouping."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import pyarrow as pa
from sqlglot import exp

from cqest.backends.aggregates import group_rows
from cqest.backends.coding import Loaded
from cqest.backends.duckdb import export
from cqest.backends.duckdb.client import Parameters
from cqest.backends.duckdb.decoding import refuse_changed
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.evaluation import Evaluator
from cqest.backends.duckdb.glance import at_a_glance
from cqest.backends.duckdb.session import Session
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.backends.duckdb.validation import by_name
from cqest.model.aggregation import AggregateQuery, Aggregation, Groups
from cqest.model.query import POSITION
from cqest.sql import trees
from cqest.sql.aggregates.translation import translate_aggregates, translate_groups
from cqest.sql.catalog import Catalog
from cqest.sql.trees import Tree

_MAY_CHANGE = {exp.DType.UINT128, exp.DType.INTERVAL, exp.DType.TIMETZ}
_PART = "the groups"


class Aggregator:
    """What a session does for aggregates. It is apart, so that counts need not wait for it to load."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def translate(self, sql: Any, params: Parameters, *, glancing: bool = False) -> AggregateQuery:
        """If `glancing`, DuckDB's plan may say that there is no need. An index has its own, quicker way."""

        def unless_obvious(text: str, catalog: Catalog) -> AggregateQuery:
            found = at_a_glance(self._session.snapshot, text, catalog, by_name(params))
            return found or translate_aggregates(text, catalog)

        glancing &= type(self._session) is Session and isinstance(sql, str)
        return self._translated(sql, params, unless_obvious if glancing else translate_aggregates)

    def translate_groups(self, sql: Any, params: Parameters, *, rows: bool) -> Aggregation | None:
        return self._translated(sql, params, partial(translate_groups, rows=rows)).with_parameters

    def _translated(self, sql: Any, params: Parameters, translate: Any) -> AggregateQuery:
        return cast(AggregateQuery, self._session._translated(sql, params, translate))

    def run_whole(self, query: AggregateQuery) -> pa.Table:
        snapshot = self._session.snapshot
        if any(_MAY_CHANGE & trees.kinds_in(type_) for _, type_ in query.columns):
            table = _checked(snapshot, query.text, query.parameters, "the query")
        else:
            table = snapshot.table(query.text, query.parameters, "the query")
        return table.rename_columns([name for name, _ in query.columns])

    def over_groups(
        self, aggregation: Aggregation, loaded: Loaded, groups: Groups, statement: Callable[[Tree], Tree]
    ) -> pa.Table:
        snapshot, (table, typed) = self._session.snapshot, group_rows(aggregation, loaded, groups)
        with snapshot.client.lend(table) as name:
            source = trees.from_item(trees.select(typed, [trees.verbatim(name)]), "cq_groups")
            return _checked(snapshot, write(statement(source)), aggregation.query.parameters, _PART)


def _checked(snapshot: Snapshot, sql: str, parameters: Mapping[str, object], part: str) -> pa.Table:
    """The result, unless Arrow would change one of its values."""
    names, types, _ = snapshot.bind(sql, parameters)
    fragile: Sequence[int] = [at for at, type_ in enumerate(types) if export.may_change(type_)]
    if not fragile:
        return snapshot.table(sql, parameters, part)
    rows = trees.from_item(trees.verbatim(sql), "cq_rows", [POSITION.format(at) for at in range(len(names))])
    spelled = [export.spelling(trees.column(POSITION.format(at))) for at in fragile]
    table = snapshot.table(write(trees.select([exp.Star(), *spelled], [rows])), parameters, part)
    evaluator = Evaluator(snapshot.client.conn, parameters)
    for place, at in enumerate(fragile, len(names)):
        refuse_changed(evaluator, names[at], types[at], table.select([at, place]))
    return table.select(range(len(names))).rename_columns(names)
