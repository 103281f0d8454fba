"""Expressions that fail on rows which the join drops, and on rows which it keeps."""

import pytest

import cqest
from tests.api.shapes import rows_of, true_count

JOINED = "FROM fact f JOIN attribute a ON a.id = f.attribute"
QUERIES = {
    "output": f"SELECT DISTINCT f.value::INT, a.id {JOINED}",
    "key": f"SELECT f.value, s.n {JOINED} LEFT JOIN small s ON s.n = f.value::INT",
    "inequality": f"SELECT f.value, a.id {JOINED} WHERE f.value::INT > a.id",
    "unused error()": f"SELECT f.value {JOINED} WHERE if(f.attribute + a.id < 0, error('no'), true)",
    "condition": (
        "SELECT x.n, y.n FROM small x JOIN small m ON m.n = x.n JOIN small y ON y.n + 0 = m.n + 0 "
        "WHERE (x.n - y.n)::UTINYINT < 5"
    ),
}


@pytest.fixture(params=["", "BEGIN; INSERT INTO small VALUES (5)"], ids=["alone", "in a transaction"])
def facts(conn, request):
    conn.execute("""
        CREATE TABLE attribute AS SELECT * FROM (VALUES (0), (2)) t(id);
        CREATE TABLE fact AS
        SELECT i % 3 AS attribute, if(i % 3 = 1, 'n/a', (i % 7)::VARCHAR) AS value FROM range(60) t(i);
        CREATE TABLE small AS SELECT i::INT AS n FROM range(5) t(i)""")
    conn.execute(request.param or "SELECT 1").fetchall()
    return conn


@pytest.mark.parametrize("name", QUERIES)
def test_a_failure_on_a_row_that_does_not_join_is_no_error(facts, name):
    sql, rows = QUERIES[name], true_count(facts, "FROM small")
    expected = facts.sql(sql).fetchall()
    assert cqest.estimate_cardinality(sql, facts, epsilon=0).value == len(expected) > 0
    assert sorted(rows_of(cqest.sample_answers(sql, facts, replace=False)), key=repr) == sorted(
        expected, key=repr
    )
    assert true_count(facts, "FROM small") == rows


def test_the_plan_says_why_duckdb_runs_it(facts):
    (fallback,) = cqest.explain(QUERIES["output"], facts).fallbacks
    assert "fails on some rows" in fallback
    assert not cqest.explain(QUERIES["output"].replace("f.value::INT", "length(f.value)"), facts).fallbacks


@pytest.mark.parametrize("name", ["output", "key", "inequality"])
def test_a_failure_on_a_row_that_joins_is_duckdbs_error(facts, name):
    facts.execute("INSERT INTO attribute VALUES (1)")
    with pytest.raises(cqest.QueryError, match="Could not convert string 'n/a'"):
        cqest.estimate_cardinality(QUERIES[name], facts)


def test_a_condition_that_fails_leaves_the_transaction_open(conn):
    conn.execute("CREATE TABLE t AS SELECT i AS n FROM range(8) t(i)")
    prepared = cqest.prepare("FROM t a, t b WHERE (a.n - b.n)::UTINYINT < 2", conn)
    conn.execute("BEGIN; INSERT INTO t VALUES (8)")
    with pytest.raises(cqest.QueryError, match=r"UTINYINT.*CASE"):
        prepared.estimate()
    assert true_count(conn, "FROM t") == 9
