"""When a call continues inside DuckDB, and the promises that it keeps there."""

import gc

import pyarrow as pa
import pytest

import cqest
from cqest.api.in_engine import InEngine
from cqest.encoding.columns import IntegerColumn
from tests.backends.in_engine.forcing import in_engine
from tests.graph_queries import PAIRS, PATHS, one, rows_in

ROWS = 3_000_000


@pytest.fixture
def tight(conn):
    """The keys of `big` take more than the limit."""
    columns = "range % 1000 AS k, range % 7 AS x, range % 5 AS y"
    conn.execute(f"CREATE VIEW big AS SELECT {columns} FROM range({ROWS}); SET threads = 1")
    conn.execute("SET memory_limit = '24MB'; SET temp_directory = ''")
    return conn


MANY = "FROM big a JOIN big b ON a.k = b.k AND a.x = b.x AND a.y = b.y"


def test_keys_that_do_not_fit(tight):
    sizes = "SELECT sum(n * n) FROM (SELECT count(*) AS n FROM big GROUP BY k, x, y)"
    found = cqest.estimate_cardinality(MANY, tight)
    assert (found.value, found.exact) == (one(tight, sizes), True)


@pytest.mark.parametrize("call", [cqest.estimate_cardinality, cqest.sample_answers])
def test_the_arrays_that_did_not_fit_are_freed_first(tight, monkeypatch, call):
    def columns_alive(*_):
        # isinstance would raise on a dead weak proxy that another test left.
        return sum(issubclass(type(found), IntegerColumn) for found in gc.get_objects())

    monkeypatch.setattr(InEngine, "count", columns_alive)
    monkeypatch.setattr(InEngine, "sample", columns_alive)
    gc.collect()
    gc.disable()
    try:
        assert columns_alive() == call(MANY, tight)
    finally:
        gc.enable()


def test_a_prepared_query_cannot_go_back_to_the_tables(tight):
    with pytest.raises(cqest.LimitError, match="memory"):
        cqest.prepare(MANY, tight)


def test_the_users_transaction_is_not_put_at_risk(graph):
    graph.execute("BEGIN; INSERT INTO edge VALUES (99, 99)")
    with in_engine(), pytest.raises(cqest.LimitError, match=r"nothing fits\. Outside your transaction"):
        cqest.estimate_cardinality(PATHS, graph)
    graph.execute("COMMIT")
    assert rows_in(graph, "FROM edge WHERE src = 99") == 1


def test_the_fpras_is_not_replaced(graph):
    with in_engine(), pytest.raises(cqest.LimitError, match="other methods"):
        cqest.estimate_cardinality(PAIRS, graph, method="fpras")


def test_nothing_is_written(database, connect):
    with connect(database, read_only=True) as conn, in_engine():
        state = "FROM duckdb_settings() SELECT name, value UNION ALL FROM (SHOW ALL) SELECT name, NULL"
        before = conn.sql(state).fetchall()
        sql = f"{PAIRS} WHERE a.src > ?"
        assert cqest.sample_answers(sql, conn, 5, params=[1], method="walk").num_rows == 5
        assert conn.sql(state).fetchall() == before
        conn.execute("BEGIN; COMMIT")


def test_a_statement_that_fails_leaves_the_query_to_duckdb(conn):
    conn.execute(
        "CREATE TABLE t AS FROM (VALUES (1, '1'), (2, 'x')) v(k, s); CREATE TABLE u AS SELECT 1 AS k"
    )
    sql = "SELECT DISTINCT t.s::INT FROM t JOIN u USING (k)"
    with in_engine():
        assert cqest.estimate_cardinality(sql, conn).value == 1
        with pytest.raises(cqest.QueryError, match="Conversion"):
            cqest.estimate_cardinality("SELECT DISTINCT s::INT FROM t", conn)


def test_what_fits_neither_way(tight):
    with pytest.raises(cqest.LimitError, match="Nor could DuckDB"):
        cqest.estimate_cardinality("SELECT DISTINCT md5(range::VARCHAR) FROM range(100000000)", tight)


def test_a_sample_that_does_not_fit(conn):
    conn.execute("SET memory_limit = '100MiB'; CREATE TABLE t AS SELECT repeat('x', 20000) AS s")
    with in_engine(), pytest.raises(cqest.LimitError, match="the sample needs"):
        cqest.sample_answers("FROM t", conn, 10_000)


def test_the_timeout_holds(conn):
    sql = "FROM range(10000000000000) a JOIN range(10000000000000) b ON a.range % 5 = b.range % 5"
    with in_engine(), pytest.raises(cqest.LimitError, match="raise timeout"):
        cqest.estimate_cardinality(sql, conn, timeout=0.1)


def test_a_reader_is_not_read_on_from_the_middle(tight):
    batch = pa.record_batch({name: pa.array(range(100_000)) for name in "kxy"})
    tight.register("once", pa.RecordBatchReader.from_batches(batch.schema, [batch] * 100))
    with pytest.raises(cqest.QueryError, match=r"memory limit .* Nor could DuckDB .* consumed"):
        cqest.estimate_cardinality(MANY.replace("big", "once"), tight)


def test_explain_says_who_does_the_work(graph):
    graph.execute("CREATE TABLE dense AS SELECT i // 50 AS src, i % 50 AS dst FROM range(2500) r(i)")
    with in_engine():
        summed, walked, run = (
            cqest.explain(sql, graph) for sql in (PATHS, PAIRS.replace("edge", "dense"), PAIRS)
        )
    assert [plan.method for plan in (summed, walked, run)] == ["exact", "walk", "exact"]
    assert all(
        "inside DuckDB" in str(plan) and "nothing fits" in plan.reason for plan in (summed, walked, run)
    )
    assert (summed.fallbacks, walked.fallbacks, len(run.fallbacks)) == ((), (), 1)
    assert (summed.branches[0].root.atoms, summed.branches[0].root.rows) == (("a",), 30)
