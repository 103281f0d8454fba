"""Tells from DuckDB's own parse and plan that it should run an aggregate query, before any translation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cqest.backends.duckdb.reading import statement
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.aggregation import AggregateQuery
from cqest.sql.aggregates.translation import as_it_stands
from cqest.sql.catalog import Catalog

_LARGE_SCAN = 500_000
"""Below this many rows the kernels take a few hundredths of a second, so there is little to gain."""

_SCANS_OF_RESULTS = ("CTE_SCAN", "REC_CTE_SCAN", "DELIM_SCAN", "COLUMN_DATA_SCAN")
_GROWTH = 2
_SECONDS_A_ROW = 250e-9


def at_a_glance(
    snapshot: Snapshot, text: str, catalog: Catalog, parameters: Mapping[str, object]
) -> AggregateQuery | None:
    """The query as it stands, if it has no join, or large tables whose joins DuckDB expects not to grow."""
    skimmed = statement.skim(snapshot.client, text)
    if skimmed is None or (query := as_it_stands(skimmed, catalog)) is None:
        return None
    operators = snapshot.plan(query.text, parameters)
    leaves = [operator for operator in operators if not operator["children"]]
    scans = [0, *(_rows(leaf) for leaf in leaves if leaf["name"] not in _SCANS_OF_RESULTS)]
    joins = [_rows(operator) for operator in operators if len(operator["children"]) > 1]
    if not joins:
        return replace(query, reason="a query without a join")
    patience, remaining = _SECONDS_A_ROW * sum(scans), snapshot.control.remaining
    has_time_to_err = remaining is None or 3 * patience < remaining
    if max(scans) < _LARGE_SCAN or max(joins) > _GROWTH * max(scans) or not has_time_to_err:
        return None
    return replace(query, reason="joins that seem not to grow", patience=patience)


def _rows(operator: dict[str, Any]) -> int:
    """A product has no estimate of its own."""
    estimate, children = operator["extra_info"].get("Estimated Cardinality", ""), operator["children"]
    return int(estimate) if estimate.isdecimal() else math.prod(map(_rows, children))
