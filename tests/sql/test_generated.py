"""Seeded random queries over awkward data. `benchmarks/differential.py` runs many more of them."""

import pytest

from tests.forced_routes import ROUTES, forced
from tests.sql.differential import QUERIES_PER_DATABASE, outcomes


@pytest.mark.parametrize("database", [0, 1, 2, 3, 15])
def test_counts_and_answers_equal_duckdbs(conn, database):
    conn.execute("SET threads = 1")
    first = database * QUERIES_PER_DATABASE
    results = list(outcomes(conn, range(first, first + QUERIES_PER_DATABASE)))
    assert [result for result in results if result.verdict == "different"] == []
    assert sum(result.answers > 0 for result in results) >= QUERIES_PER_DATABASE // 5


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_agrees_with_duckdb(conn, route):
    conn.execute("SET threads = 1")
    first = (20 + ROUTES.index(route)) * QUERIES_PER_DATABASE
    with forced(route) as taken:
        results = list(outcomes(conn, range(first, first + 15)))
    assert [result for result in results if result.verdict == "different"] == []
    assert len(taken) >= 3
