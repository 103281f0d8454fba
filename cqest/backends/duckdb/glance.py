"""Tells from DuckDB's own parse and plan that it should run an aggregate query, before any translation."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace

from cqest.backends.duckdb.hints import Operator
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
_OFTEN_ESTIMATED = re.compile(r"\b(distinct|union|median|quantile|percentile)", re.IGNORECASE)


def at_a_glance(
    snapshot: Snapshot, text: str, catalog: Catalog, parameters: Mapping[str, object]
) -> AggregateQuery | None:
    """The query as it stands, if it has no join, or large tables whose joins DuckDB expects not to grow.

    The result is then exact even if DuckDB was wrong. So a query that may need an estimate waits for hints.
    """
    skimmed = statement.skim(snapshot.client, text)
    if skimmed is None or (query := as_it_stands(skimmed, catalog)) is None:
        return None
    operators = snapshot.plan(query.text, parameters)
    scans = [one for one in operators if not one["children"] and one["name"] not in _SCANS_OF_RESULTS]
    joins = [one for one in operators if len(one["children"]) > 1]
    if not joins:
        return replace(query, reason="a query without a join")
    rows, timeout = [0, *map(_rows, scans)], snapshot.control.timeout
    patience = _SECONDS_A_ROW * sum(rows)
    if max(rows) < _LARGE_SCAN or max(map(_rows, joins)) > _GROWTH * max(rows):
        return None
    if _OFTEN_ESTIMATED.search(text) or _is_pattern(scans, joins) or (timeout and timeout < 3 * patience):
        return None
    return replace(query, reason="joins that seem not to grow", patience=patience)


def _is_pattern(scans: list[Operator], joins: list[Operator]) -> bool:
    """Whether a large self-join seems to have a cycle or a check. Subqueries are joined by NOT DISTINCT."""
    tables = [(scan["extra_info"].get("Table"), _rows(scan)) for scan in scans]
    large = [(name, rows) for name, rows in tables if rows >= _LARGE_SCAN / 10]
    inner = (join["extra_info"] for join in joins if join["extra_info"].get("Join Type") == "INNER")
    conditions = (join.get("Conditions") for join in inner)
    return len(set(large)) < len(large) and any(
        isinstance(own, list) and "NOT DISTINCT" not in own[0] for own in conditions
    )


def _rows(operator: Operator) -> int:
    """A product has no estimate of its own."""
    estimate, children = operator["extra_info"].get("Estimated Cardinality", ""), operator["children"]
    return int(estimate) if estimate.isdecimal() else math.prod(map(_rows, children))
