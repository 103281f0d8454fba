"""A baseline that counts something else would make every ratio meaningless."""

import pytest

from benchmarks.speed import baselines
from benchmarks.speed.joins import needed_columns, qualified, read_join
from benchmarks.speed.staged import staged_sql
from benchmarks.speed.timing import median_run

PATH2 = "FROM edge a JOIN edge b ON b.src = a.dst"
PATH3 = f"{PATH2} JOIN edge c ON c.src = b.dst"
PATH4 = f"{PATH3} JOIN edge d ON d.src = c.dst"


@pytest.fixture
def graph(conn):
    conn.execute(
        "CREATE TABLE edge AS SELECT nullif(hash(i) % 23, 0) AS src, nullif(hash(i + 999) % 23, 1) AS dst, "
        "nullif(i % 4, 0) AS label FROM range(70) t(i)"
    )
    return conn


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT DISTINCT a.src, c.dst {PATH3}",
        f"SELECT DISTINCT a.src, b.dst, d.dst {PATH4}",
        f"SELECT DISTINCT a.label, b.label, c.label + 1 {PATH3} WHERE a.src > 5",
        f"SELECT DISTINCT a.src, c.dst {PATH3} WHERE a.src < c.dst AND a.dst <> b.dst",
        f"SELECT DISTINCT a.src, z.label {PATH2}, edge z",
        f"SELECT a.src, b.dst {PATH2} UNION SELECT c.dst, a.src {PATH3}",
        f"SELECT count(*) {PATH4}",
        f"SELECT count(*) {PATH4} WHERE d.dst = a.src",
        f"SELECT count(*) {PATH3} WHERE a.src = a.dst OR a.label = 2",
        f"SELECT count(*) {PATH4} WHERE a.src > 100",
        "SELECT count(*) FROM edge a JOIN edge b USING (src) JOIN edge c USING (src)",
        f"WITH up AS (SELECT * FROM edge WHERE src < dst) SELECT count(*) {PATH4.replace('edge', 'up')}",
    ],
)
def test_staged_sql_counts_the_same(graph, sql):
    expected = baselines.duckdb_count(graph, sql, cap=30, patience=0)["value"]
    assert graph.sql(staged_sql(graph, sql)).fetchall() == [(expected,)]


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT count(*) {PATH3} WHERE c.dst = a.src",
        f"SELECT count(*) {PATH3.replace('JOIN', 'LEFT JOIN')}",
        f"SELECT DISTINCT a.src, c.dst {PATH3} LIMIT 3",
        f"SELECT a.src, c.dst {PATH3}",
    ],
)
def test_no_staged_form(graph, sql):
    assert staged_sql(graph, sql) is None


def test_a_subplan_keeps_implied_equalities(graph):
    star = "SELECT count(*) FROM edge a, edge b, edge c WHERE a.src = b.src AND b.src = c.src AND c.label = 1"
    direct = "SELECT count(*) FROM edge a, edge c WHERE a.src = c.src AND c.label = 1"
    derived = read_join(qualified(graph, star)).count_sql({"a", "c"})
    assert graph.sql(derived).fetchall() == graph.sql(direct).fetchall()


def test_the_floor_reads_each_needed_column_once(graph):
    sql = f"SELECT DISTINCT a.src, c.dst {PATH3}"
    assert needed_columns(graph, sql) == {"edge": {"src", "dst"}}
    assert baselines.floor(graph, sql, cap=30, patience=0)["rows"] == 70


def test_a_stopped_count_is_marked_and_has_no_value(conn):
    endless = "SELECT count(*) FROM range(1000000) a(i), range(1000000) b(j) WHERE hash(i, j) = 1"
    record = baselines.duckdb_count(conn, endless, cap=0.05, patience=0)
    assert record["stopped"] == "cap"
    assert "value" not in record
    assert record["seconds"] <= 0.05


def test_a_run_that_does_not_converge_is_not_hidden_by_others():
    assert median_run(lambda seed: {"converged": seed != 2}, patience=60)["converged"] is False
