"""An engine's share of an aggregate query: all of it, or the clauses that follow the grouping."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from sqlglot import exp

from cqest.backends.coding import Loaded
from cqest.encoding.numbers import DIGITS, as_arrow
from cqest.model.aggregation import (
    EXACT,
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
from cqest.model.errors import QueryError
from cqest.sql import trees
from cqest.sql.trees import Tree

_KEPT_DIGITS = 10**15


class Aggregator(Protocol):
    def translate(self, sql: Any, params: Any, *, glancing: bool = False) -> AggregateQuery: ...

    def translate_groups(self, sql: Any, params: Any, *, rows: bool) -> Aggregation | None: ...

    def run_whole(self, query: AggregateQuery) -> pa.Table: ...

    def over_groups(
        self, aggregation: Aggregation, loaded: Loaded, groups: Groups, statement: Callable[[Tree], Tree]
    ) -> pa.Table:
        """Run what `statement` makes of a FROM item with the columns that a `Finish` reads."""


def group_rows(aggregation: Aggregation, loaded: Loaded, groups: Groups) -> tuple[pa.Table, list[Tree]]:
    """A table with a row for each group, and the outputs that give its columns their types."""
    reported = loaded.reported or {}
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
            add(EXACT.format(at), *_numbers(cell, _points(cell, figures)))
        elif cell.is_number:
            add(VALUE.format(at), *_numbers(cell, figures))
        else:
            add(VALUE.format(at), reported[cell.columns[0]].at(figures.value, figures.null), cell.type)
    return pa.table(arrays, schema=pa.schema(fields)), typed


def _points(cell: Cell, figures: Figures) -> Figures:
    """The exact values of the intervals that are points, as far as floats keep them."""
    null = figures.null | figures.is_open
    if cell.result_scale is None:
        return Figures(figures.value, null)
    null |= ~(np.abs(figures.value) < _KEPT_DIGITS / 10.0**cell.result_scale)
    digits = np.where(null, 0, figures.value) * 10.0**cell.result_scale
    return Figures(np.rint(digits).astype(np.int64), null)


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
