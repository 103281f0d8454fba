"""Has DuckDB order the keys whose order or equality Arrow does not know."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum, auto

import numpy as np
import pyarrow as pa
from sqlglot import exp

from cqest.backends.duckdb import export
from cqest.backends.duckdb.dialect import ascending, write
from cqest.backends.duckdb.scans import ScanColumn
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.coded import Codes
from cqest.sql import trees


class Equality(Enum):
    """When two values get the same code."""

    INTEGERS = auto()
    BYTES = auto()
    DUCKDB = auto()
    COLLATED = auto()
    IDENTITY = auto()


def rank(
    snapshot: Snapshot,
    columns: Sequence[ScanColumn],
    equality: Equality,
    parameters: Mapping[str, object],
    part: str,
    values: pa.Table,
) -> Codes:
    """DuckDB's dense rank of each of `values`, which come from `columns`: from 0, and -1 for NULL."""
    type_ = columns[0].type
    place, value = trees.column("place"), trees.column("value")
    keys = [value]
    if equality is Equality.IDENTITY:
        keys.append(export.spelling(value))
    elif equality is Equality.BYTES and type_.id == "varchar":
        keys = [export.spelling(value)]
    window = exp.Window(this=trees.call("dense_rank"), order=exp.Order(expressions=[*map(ascending, keys)]))
    outputs = [place, trees.cast(window, trees.named_type("INTEGER"))]
    numbered = values.rename_columns(["value"]).append_column("place", pa.array(np.arange(len(values))))
    with snapshot.client.lend(numbered) as name:
        parts = [trees.select([place, export.restored(value, type_)], [trees.verbatim(name)])]
        if equality is Equality.COLLATED:
            # Arrow has dropped the collations. These bring them back, and read no row.
            parts += dict.fromkeys(
                trees.select([trees.number(0), column.value], [column.source], exp.false())
                for column in columns
            )
        rows = trees.from_item(trees.union_all(parts), "cq_values", ["place", "value"])
        ranked = snapshot.table(
            write(trees.select(outputs, [rows], trees.is_not_null(value))), parameters, part
        )
    ranks = np.full(len(values), -1, np.int32)
    ranks[ranked.column(0).to_numpy()] = ranked.column(1).to_numpy() - 1
    return ranks
