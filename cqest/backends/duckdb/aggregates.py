"""DuckDB's share of an aggregate query: all of it, or the clauses that follow the grouping."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import pyarrow as pa
from sqlglot import exp

from cqest.backends.coding import Loaded
from cqest.backends.duckdb import export
from cqest.backends.duckdb.client import Parameters
from cqest.backends.duckdb.comparisons import kinds_in
from cqest.backends.duckdb.decoding import refuse_changed
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.evaluation import Evaluator
from cqest.backends.duckdb.glance import at_a_glance
from cqest.backends.duckdb.session import Session
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.backends.duckdb.validation import by_name
from cqest.encoding.numbers import DIGITS, as_arrow
from cqest.model.aggregation import (
    GROUP,
    HIGH,
    LOW,
    PLACE,
    VALUE,
    AggregateQuery,
    Aggregation,
    Cell,
    Figures,
    Groups,
)
from cqest.model.errors import QueryError, UnsupportedError
from cqest.model.query import POSITION
from cqest.sql import trees
from cqest.sql.aggregates.translation import translate_aggregates, translate_groups
from cqest.sql.catalog import Catalog
from cqest.sql.trees import Tree

_MAY_CHANGE = {exp.DType.UINT128, exp.DType.INTERVAL, exp.DType.TIMETZ}
_PART = "the groups"


class Aggregator:
    """What a session does for aggregates. It is apart, so that counts need not wait for it to load."""

    def __init__(self, session: object) -> None:
        if not isinstance(session, Session):
            raise UnsupportedError("aggregates need a DuckDB connection or an Index")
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
        if any(_MAY_CHANGE & kinds_in(type_) for _, type_ in query.columns):
            table = _checked(snapshot, query.text, query.parameters, "the query")
        else:
            table = snapshot.table(query.text, query.parameters, "the query")
        return table.rename_columns([name for name, _ in query.columns])

    def over_groups(
        self, aggregation: Aggregation, loaded: Loaded, groups: Groups, statement: Callable[[Tree], Tree]
    ) -> pa.Table:
        """Run what `statement` makes of a FROM item with the columns that a `Finish` reads."""
        snapshot, reported = self._session.snapshot, loaded.reported or {}
        fields, arrays, typed = [], [], []

        def add(name: str, array: pa.Array | pa.ChunkedArray, type_: exp.DataType | None = None) -> None:
            fields.append(pa.field(name, array.type))
            arrays.append(array)
            typed.append(
                trees.aliased(trees.cast(trees.column(name), type_) if type_ else trees.column(name), name)
            )

        add(PLACE, pa.array(np.arange(groups.count)))
        query = aggregation.query
        for key, codes in enumerate(groups.keys):
            add(
                GROUP.format(key),
                reported[key].at(codes),
                query.variables[query.branches[0].reported[key]].type,
            )
        for at, (cell, figures) in enumerate(zip(aggregation.cells, groups.figures, strict=True)):
            if figures.low is not None:
                for name, floats in ((VALUE, figures.value), (LOW, figures.low), (HIGH, figures.high)):
                    add(name.format(at), pa.array(floats, mask=figures.null))
            elif cell.is_number:
                add(VALUE.format(at), *_numbers(cell, figures))
            else:
                add(VALUE.format(at), reported[cell.columns[0]].at(figures.value, figures.null), cell.type)
        with snapshot.client.lend(pa.table(arrays, schema=pa.schema(fields))) as name:
            source = trees.from_item(trees.select(typed, [trees.verbatim(name)]), "cq_groups")
            return _checked(snapshot, write(statement(source)), query.parameters, _PART)


def _numbers(cell: Cell, figures: Figures) -> tuple[pa.Array, exp.DataType | None]:
    """A count that is past BIGINT stays as wide as Arrow has it."""
    values, is_count = figures.value, cell.kind in ("count", "distinct")
    if values.dtype == object and cell.result_scale is not None:
        largest = np.abs(values).max(initial=0)
        if largest >= 10**DIGITS:
            raise QueryError(
                f"overflow: a {'count' if is_count else cell.kind} has more than {DIGITS} digits"
            )
        values = values.astype(np.int64) if largest < 2**63 else values
    elif cell.result_scale is None:
        values = values.astype(np.float64)
    return as_arrow(
        values, cell.result_scale, figures.null
    ), None if is_count and values.dtype == object else cell.type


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
