"""Outer, semi and anti joins on comparisons."""

import pytest

from tests.sql.oracle import difference, fallbacks, translated

CONDITIONS = [
    "a.x BETWEEN b.x AND b.y",
    "a.k = b.k AND a.x <> b.x",
    "a.x <= b.y AND b.x < a.y AND a.k > 0 AND b.k < 2",
    "a.k IS NOT DISTINCT FROM b.k AND a.y IS DISTINCT FROM b.y AND a.k <> b.x AND a.k < b.k + 1",
]
JOINS = [
    "FROM t a LEFT JOIN t b ON {}",
    "FROM t a SEMI JOIN t b ON {}",
    "FROM t a ANTI JOIN t b ON {}",
    "SELECT DISTINCT c.x::DOUBLE FROM t a JOIN t c USING (k) ANTI JOIN t b ON {} AND b.y > c.y",
]


@pytest.mark.parametrize("join", JOINS)
@pytest.mark.parametrize("condition", CONDITIONS)
def test_unmatched_rows_are_found_without_duckdb(conn, join, condition):
    conn.execute(
        "CREATE TABLE t AS SELECT nullif(i % 5, 4)::INT AS k, nullif(i * i % 23, 3) AS x, "
        "nullif(i * i % 23 + i % 4 - 1, 9) / 1 AS y FROM range(40) r(i)"
    )
    sql = join.format(condition)
    query = translated(conn, sql)
    assert query.branches[-1].all_comparisons and not fallbacks(query)
    assert difference(conn, sql, conn.sql(sql).to_arrow_table()) is None
